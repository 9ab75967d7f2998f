"""Degrade a public head in one way, process it, and keep the raw measures in a file."""

import json
import pickle
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.running import DATA
from bidsapp.atlas.fsaverage import SIDES
from bidsapp.checks.voids import Voids
from bidsapp.dataset import records
from bidsapp.methods import UnusableImageError
from bidsapp.methods.cortex import reconstruct_cortex
from bidsapp.methods.quality import rate_quality
from bidsapp.methods.tissue import TissueResult, segment_tissue
from bidsapp.phantoms import degradations as degrade
from bidsapp.phantoms.motion import KINDS, Motion
from bidsapp.stages.registry import STAGES
from bidsapp.stages.voiding import Voiding
from bidsapp.volume.grid import Grid, Volume

Record = dict[str, Any]

# Only these may set a constant or a threshold. Their licences allow it.
CALIBRATION = ("aomic", "ecog")
# These carry a warning as they are.
WARNED = ("stroke", "stripped", "lesions_ses-1", "lesions_ses-2", "coarse", "pair_ses-3")
# The cases of one tier run before those of the next.
TIERS = ((*CALIBRATION, "adi", "pair_ses-1"), ("child", "brainweb", "pair_ses-2"), WARNED)
HEADS = tuple(head for tier in TIERS for head in tier)
RESCANS = {"real rescans": ("1003", "1018"), "a real rescan in another protocol": ("pair",)}

STRENGTHS: dict[str, tuple[float, ...]] = {
    "noise": (0.1, 0.17, 0.25),  # SD over WM - GM
    "shift": (1, 2, 4),  # mm, as all motion
    "contrast": (0.2, 0.35, 0.5),  # the share of WM - GM that is lost
    "nod": (3, 6, 12),
    "bias": (60, 100, 140),  # % over the brain
    "drift": (3, 6, 12),
    "slices": (1.25, 1.5, 3),  # mm
    "periodic": (1, 2, 4),
    "crop": (3, 8, 20),  # mm of brain
    "restless": (2, 4, 8),
    "strip": (-3, 2),  # mm of brain
    "rescan": (4,),  # degrees
}
MOTIONS = KINDS
_ONSETS = (0.05, -0.2, 0.12)


class Case(NamedTuple):
    head: str
    kind: str = "clean"
    strength: float = 0

    def path(self, work_dir: Path) -> Path:
        return work_dir / f"{self.head}_{self.kind}_{self.strength:g}.json"


def run_case(case: Case, work_dir: Path) -> Record:
    """Or read it, if it has run before. The clean case of its head must come first."""
    path, segmented = case.path(work_dir), work_dir / f"{case.head}.pickle"
    if path.exists():
        return read_case(case, work_dir)
    scan = read_head(case.head)
    if case.kind != "clean":
        scan = degraded(scan, pickle.loads(segmented.read_bytes()), case)
    record: Record = case._asdict()
    try:
        tissue = _add_tissue(record, scan)
        if case.kind == "clean":
            segmented.write_bytes(pickle.dumps(tissue))
        _add_cortex(record, tissue)
    except UnusableImageError as error:
        record["refusal"] = str(error)
    path.with_suffix(".part").write_text(json.dumps(record, default=float))
    path.with_suffix(".part").rename(path)
    return record


def read_case(case: Case, work_dir: Path) -> Record:
    return dict(json.loads(case.path(work_dir).read_text()))


def voids_of(record: Record) -> Voids:
    """By the product's own table, from the records that its stages would have written."""
    common: dict[str, Any] = {"source": "sub-1/anat/sub-1_T1w.nii", "status": "done", "version": ""}
    tissue = records.Record(
        stage="tissue",
        findings=record["tissue_findings"],
        metrics=record["volumes"] | record["ratings"],
        details={
            "checks": record["checks"],
            "voxel_mm": record["voxel_mm"],
            "skull_stripped": any(x["code"] == "skull_stripped" for x in record["tissue_findings"]),
        },
        **common,
    )
    cortex = records.Record(
        stage="cortex",
        built_on=["tissue"],
        findings=record.get("cortex_findings", []),
        metrics={
            f"{SIDES[x]}_defects": summary["defects"]
            for x, summary in record.get("cortex_summary", {}).items()
        },
        details={
            "checks": {SIDES[x]: checks for x, checks in record.get("cortex_checks", {}).items()}
        },
        **common,
    )
    return Voiding([tissue, cortex], STAGES).of(cortex)


def read_head(head: str) -> Volume:
    image = nib.Nifti1Image.from_filename(next(DATA.glob(f"*/**/sub-{head}_T1w.nii.gz")))
    data = np.squeeze(image.get_fdata(dtype=np.float32))
    return Volume(np.ascontiguousarray(data), Grid(data.shape, image.affine))


def degraded(scan: Volume, clean: TissueResult, case: Case) -> Volume:
    """Axes, sides and directions change from series to series, and stay within one."""
    seed = HEADS.index(case.head) + list(STRENGTHS).index(case.kind) // 2
    axis, strength = seed % 3, case.strength
    for kind in MOTIONS:
        if kind == case.kind:
            onset = _ONSETS[(seed + seed // 3) % len(_ONSETS)]
            motion = Motion(kind=kind, size_mm=strength, phase_axis=axis, onset=onset, seed=seed)
            return degrade.with_motion(scan, motion)
    ways: dict[str, Callable[[], Volume]] = {
        "noise": lambda: degrade.with_noise(scan, clean, strength, seed),
        "contrast": lambda: degrade.with_low_contrast(scan, clean, strength),
        "bias": lambda: degrade.with_bias(scan, clean, strength, seed),
        "slices": lambda: degrade.with_thick_slices(scan, strength, axis),
        "crop": lambda: degrade.cropped(scan, clean, strength, seed % 6),
        "strip": lambda: degrade.stripped(scan, clean, strength),
        "rescan": lambda: degrade.rescanned(scan, clean, strength, seed),
    }
    return ways[case.kind]()


def _add_tissue(record: Record, scan: Volume) -> TissueResult:
    tissue = segment_tissue(scan.data, scan.grid.voxel_to_world)
    fractions = {"gm": tissue.gm, "wm": tissue.wm, "csf": tissue.csf}
    quality = rate_quality(
        scan.data, tissue.corrected, **fractions, spacing_mm=scan.grid.spacing_mm
    )

    record |= {
        "volumes": {key: getattr(tissue, key) for key in ("gm_ml", "wm_ml", "csf_ml", "tiv_ml")},
        "regions": {str(region.index): region.volume_ml for region in tissue.region_volumes},
        "ratings": {key: value for key, value in asdict(quality).items() if key != "findings"},
        "checks": tissue.checks,
        "tissue_findings": [asdict(finding) for finding in tissue.findings + quality.findings],
        "voxel_mm": scan.grid.spacing_mm.tolist(),
    }
    return tissue


def _add_cortex(record: Record, tissue: TissueResult) -> None:
    cortex = reconstruct_cortex(
        tissue.gm,
        tissue.wm,
        tissue.regions,
        tissue.voxel_to_world,
        template_to_world=tissue.warp.affine,
    )

    record["cortex_findings"] = [asdict(finding) for finding in cortex.findings]

    record["cortex_checks"] = {hemi: side.checks for hemi, side in cortex.hemispheres.items()}
    record["cortex_summary"] = {hemi: side.summary for hemi, side in cortex.hemispheres.items()}

    record["cortex"] = {
        f"{hemi} {name}": {"name": name}
        | {key: row.get(key) for key in ("thickness_mm", "area_mm2", "volume_mm3")}
        for hemi, side in cortex.hemispheres.items()
        for name, row in side.regions.items()
        if row["area_mm2"]
    }
