"""Lesions against experts' masks and planted ones, and what a companion costs."""

import json
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.head_measures import read_image
from benchmarks.measures import dice
from benchmarks.running import DATA, Row, at_least, at_most, derivative, read_array, run_kopfwerk
from bidsapp.atlas import aseg
from bidsapp.checks import measures
from bidsapp.checks.tissue import CHECKS
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cortex import reconstruct_cortex
from bidsapp.methods.tissue import TissueResult, segment_tissue
from bidsapp.phantoms.companions import draw_lesions, simulate_companion, with_lesions
from bidsapp.phantoms.motion import KINDS, Motion, add_motion
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import components

PATIENTS = ("sub-ms07", "sub-ms26", "sub-ms19")
# The patients' voxels are of 1 mm.
_VOXELS_PER_ML, _COUNTED_VOXELS, _SCORED_ML = 1000, 50, 5
_PLANTED_ML = 20
_MOVES_MM = (3, 7)


def against_experts(work_dir: Path) -> list[Row]:
    run_kopfwerk(DATA / "sclerosis", work_dir)
    rows = list(patient_rows(work_dir))
    for stem in PATIENTS:
        t1w = read_image(derivative(DATA / "sclerosis", stem, "T1w.nii.gz"))
        alone = _segment(t1w)
        measured = f"{dice(alone.wmh > 0.5, experts_mask(stem)):.2f}; {alone.wmh_ml:.1f}"
        rows.append(Row(f"{stem[4:]}, T1w alone: Dice; ml", measured))
    return rows


def patient_rows(output: Path) -> Iterator[Row]:
    scored, counts = [], np.zeros((2, 2))
    for stem in PATIENTS:
        ours = read_array(derivative(output, stem, "label-WMH_probseg.nii.gz")) > 0.5
        metrics = json.loads(derivative(output, stem, "desc-tissue_metrics.json").read_text())
        theirs = experts_mask(stem)
        their_ml = theirs.sum() / _VOXELS_PER_ML
        counts += touched(theirs, ours), touched(ours, theirs)
        measured = f"{dice(ours, theirs):.2f}; {metrics['wmh_ml']:.1f}, {their_ml:.1f}"
        yield Row(f"{stem[4:]}: Dice; ml, ours and theirs", measured)
        if their_ml > _SCORED_ML:
            scored.append(dice(ours, theirs))
            ratio = metrics["wmh_ml"] / their_ml
            yield Row(f"{stem[4:]}: their ratio", f"{ratio:.2f}", "0.7 to 1.3", 0.7 <= ratio <= 1.3)
    yield at_least("Patients with over 5 ml: mean Dice", float(np.mean(scored)), 0.65)
    for text, (hit, count) in zip(("theirs are found", "ours are real"), counts, strict=True):
        measure = f"Lesions of 0.05 ml or more: how many of {text}"
        yield Row(measure, f"{hit:.0f} of {count:.0f}", "≥ 65 %", bool(hit >= 0.65 * count))


def experts_mask(stem: str) -> Mask:
    return read_array(DATA / "reference" / stem / "lesions.nii.gz") > 0


def touched(lesions: Mask, others: Mask) -> tuple[int, int]:
    """How many of the `lesions` that are large enough overlap the `others`, and their number."""
    numbers, sizes = components(lesions, np.ones((3, 3, 3), bool))
    counted = sizes >= _COUNTED_VOXELS
    return int(counted[np.unique(numbers[others])].sum()), int(counted.sum())


def planted(work_dir: Path) -> list[Row]:
    return [*planted_rows("aomic", 1.0), *planted_rows("ecog", 3.0)]


def planted_rows(name: str, slice_mm: float) -> Iterator[Row]:
    """The FLAIR is painted from FreeSurfer's labels, so it shares no error with our own."""
    t1w = read_image(derivative(DATA / "heads", f"sub-{name}", "T1w.nii.gz"))
    aparc = read_array(DATA / "reference" / f"sub-{name}" / "aparc+aseg.nii.gz")
    labels = aseg.simplify(aparc, t1w.grid.coordinate_mm(0) < t1w.grid.centre_mm[0])
    lesions = draw_lesions(Volume(labels, t1w.grid), _PLANTED_ML, np.random.default_rng(0))
    healthy, ill = (
        _segment(image, flair=simulate_companion("FLAIR", t1w, labels, mask, slice_mm=slice_mm)[0])
        for image, mask in ((t1w, None), (with_lesions(t1w, lesions), lesions))
    )
    title = f"{name}, FLAIR in slices of {slice_mm:g} mm"
    yield at_most(f"{title}: ml found without lesions", healthy.wmh_ml, 0.5)
    yield Row(
        f"{title}: Dice of 20 ml; ml", f"{dice(ill.wmh > 0.5, lesions):.2f}; {ill.wmh_ml:.1f}"
    )
    yield at_most(f"{title}: change of GM, %", 100 * abs(ill.gm_ml / healthy.gm_ml - 1), 0.5)
    change_mm = abs(_thickness_mm(ill) - _thickness_mm(healthy))
    yield at_most(f"{title}: change of the mean thickness, mm", change_mm, 0.02)


def moved_flairs(work_dir: Path) -> list[Row]:
    rows = []
    for number, stem in enumerate(PATIENTS):
        t1w, flair = (
            read_image(derivative(DATA / "sclerosis", stem, f"{x}.nii.gz"))
            for x in ("T1w", "FLAIR")
        )
        still, changes = _segment(t1w, flair=flair), []
        for n, (kind, size_mm) in enumerate(product(KINDS, _MOVES_MM)):
            motion = Motion(kind=kind, size_mm=size_mm, phase_axis=(n + number) % 3, seed=n)
            data = add_motion(flair.data, flair.grid.spacing_mm, motion) * (flair.data != 0)
            moved = _segment(t1w, flair=Volume(data, flair.grid))
            if _has_load(moved):
                changes.append(100 * (moved.wmh_ml / still.wmh_ml - 1))
        name, count = stem[4:], len(KINDS) * len(_MOVES_MM)
        rows += [
            Row(f"{name}, still: a load is given", str(_has_load(still)), "True", _has_load(still)),
            Row(f"{name}, {count} moved FLAIRs: n/a", str(count - len(changes))),
            at_most(f"{name}, the others: largest change, %", max(map(abs, [0, *changes])), 20),
        ]
    return rows


def _has_load(tissue: TissueResult) -> bool:
    voided = (scope for finding in tissue.findings for scope in CHECKS.voiding(finding))
    return "FLAIR" in tissue.contrasts and measures.LESIONS not in voided


def companion_cost(work_dir: Path) -> list[Row]:
    """Processor time of the whole stage, with files and report. The first run fills the caches."""
    rows = []
    for dataset, label, name in (("heads", "adi", "T2w"), ("sclerosis", "ms26", "FLAIR")):
        seconds = []
        for number, kept in enumerate((name, "", name)):
            ignored = [name.lower() for name in ("FLAIR", "T2w") if name != kept]
            started = _children_seconds()
            run_kopfwerk(
                DATA / dataset, work_dir / f"{label}{number}", label, ignored=ignored, cores=1
            )
            seconds.append(_children_seconds() - started)
        measure = f"{label}: share of processor time that the {name} adds"
        rows.append(at_most(measure, seconds[2] / seconds[1] - 1, 0.33))
    return rows


def _children_seconds() -> float:
    return sum(os.times()[2:4])


def _segment(t1w: Volume, **companions: Volume) -> TissueResult:
    given: dict[str, Any] = {key: _pair(volume) for key, volume in companions.items()}
    return segment_tissue(*_pair(t1w), **given)


def _pair(image: Volume) -> tuple[Array, Array]:
    return image.data, image.grid.voxel_to_world


def _thickness_mm(tissue: TissueResult) -> float:
    maps = tissue.gm, tissue.wm, tissue.regions, tissue.voxel_to_world
    cortex = reconstruct_cortex(*maps, template_to_world=tissue.warp.affine)
    return float(
        np.mean([hemisphere.summary["thickness_mm"] for hemisphere in cortex.hemispheres.values()])
    )
