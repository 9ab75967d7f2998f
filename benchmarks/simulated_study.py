"""The participant level's outputs for a made-up study, as far as the group level reads them."""

from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bidsapp import __version__
from bidsapp.atlas import SPACE
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.template import coarse_grid, load_template
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.records import Record, write_record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import tsv_text
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.nifti_writer import MNI_CODE, nifti_bytes
from bidsapp.report.slices import Cut, View, draw_slices
from bidsapp.volume.grid import Volume, uncrop
from bidsapp.volume.rescale import average_into

_VARIANTS = 16


def write_heads(folder: Path, count: int, sessions: tuple[str, ...] = ("",)) -> None:
    """In `folder`/bids and `folder`/out. GM and thickness fall with age, and in the session "b"."""
    rng, output = np.random.default_rng(0), folder / "out"
    ages, lines = rng.uniform(20, 80, count).round(1), ["participant_id\tage\tsex\tgroup"]
    maps, thumbnail = _maps(rng, min(count, _VARIANTS))
    regions = [
        (hemi, name) for hemi in SIDES for name in list(load_average(hemi).names.values())[1:]
    ]
    spectrum = tsv_text(
        ["degree", "cycles_per_cm", "radius", "convexity", "curvature"],
        [
            {
                "degree": n,
                "cycles_per_cm": n / 50,
                **dict.fromkeys(("radius", "convexity", "curvature"), 1 / (n + 1)),
            }
            for n in range(512)
        ],
    )
    for number, age in enumerate(ages):
        label, by_region = f"sub-{number:04d}", rng.normal(size=len(regions))
        lines.append(
            f"{label}\t{age}\t{'FM'[number % 2]}\t{('control', 'patient')[number // 2 % 2]}"
        )
        for session in sessions:
            visit = [label, f"ses-{session}"] if session else [label]
            scan = Scan(output, PurePosixPath(*visit, "anat", "_".join([*visit, "T1w.nii.gz"])))
            thickness = (
                2.9
                - 0.006 * age
                - 0.05 * (session == "b")
                + 0.1 * by_region
                + rng.normal(0, 0.02, len(by_region))
            )
            gm, wm, csf, noise = np.array([750 - 2 * age, 500, 250, 88]) + rng.normal(
                0, (15, 30, 30, 0.5)
            )
            cortex = [
                {
                    "hemi": hemi,
                    "name": name,
                    "thickness_mm": value,
                    **dict.fromkeys(("area_mm2", "volume_mm3", "gyrification"), rng.uniform(1, 2)),
                }
                for (hemi, name), value in zip(regions, thickness, strict=True)
            ]
            files: dict[str, str | bytes] = {
                **maps[number % len(maps)],
                "atlas-aseg_morph.tsv": tsv_text(
                    ["name", "volume_ml"],
                    [{"name": f"region{n}", "volume_ml": rng.uniform(5, 6)} for n in range(33)],
                ),
                "atlas-DK_morph.tsv": tsv_text(list(cortex[0]), cortex),
                **{f"hemi-{hemi}_spectrum.tsv": spectrum for hemi in SIDES},
                **dict.fromkeys(
                    ("atlas-aseg_morph.json", "atlas-DK_morph.json", "hemi-L_spectrum.json"), "{}"
                ),
                "desc-thumbnail_T1w.webp": thumbnail,
            }
            _store(scan, files)
            ratings = {
                "res_mm": 1.0,
                "noise_rps": noise,
                "bias_rps": 80.0,
                "iqr_rps": noise - 2,
                "grade": "B",
            }
            volumes = {"gm_ml": gm, "wm_ml": wm, "csf_ml": csf, "tiv_ml": gm + wm + csf}
            figures = {"thumbnail": str(scan.beside("desc-thumbnail_T1w.webp"))}
            _record(scan, "tissue", metrics=volumes | ratings, figures=figures)
            details = {"settings": {"smoothing_fwhm_mm": 15.0}}
            _record(scan, "cortex", metrics={"thickness_mm": thickness.mean()}, details=details)
            outputs = [str(scan.beside(name)) for name in files]
            _record(
                scan,
                "spectrum",
                metrics={"left_radius_power_1_7": rng.uniform(1, 2)},
                outputs=outputs,
            )
    (folder / "bids").mkdir(exist_ok=True)
    (folder / "bids/participants.tsv").write_text("\n".join(lines) + "\n")


def _maps(rng: np.random.Generator, count: int) -> tuple[list[dict[str, bytes | str]], bytes]:
    template, maps = load_template(), []
    gm = Volume(uncrop(template.gm, template.box, template.full_grid.shape), template.full_grid)
    grids = {
        "res-4_label-GM_probseg": gm.grid.with_spacing(4),
        "res-2_label-GM_desc-modulated_probseg": coarse_grid(2),
    }
    coarse = {name: Volume(average_into(gm, grid), grid) for name, grid in grids.items()}
    for _ in range(count):
        files: dict[str, bytes | str] = {}
        for name, volume in coarse.items():
            frame = Frame(volume.grid.voxel_to_world, MNI_CODE, tuple(volume.grid.spacing_mm))
            files[f"space-{SPACE}_{name}.nii.gz"] = nifti_bytes(
                volume.data * rng.uniform(0.7, 1, volume.grid.shape), frame
            )
        for hemi in SIDES:
            name = f"hemi-{hemi}_space-fsaverage5_desc-smoothed_thickness.shape.gii"
            files[name] = gifti.shape_xml(rng.normal(2.5, 0.1, 10242), hemi, "thickness")
        maps.append(files)
    corners_mm, cuts = template.grid.corners_mm(), [Cut("axial", 0.5), Cut("coronal", 0.5)]
    view = View(np.eye(4), corners_mm.min(axis=0), corners_mm.max(axis=0))
    return maps, draw_slices(template.volume(template.t1), (1, 3.5), view, cuts, width_px=300)


def _store(scan: Scan, files: dict[str, str | bytes]) -> None:
    scan.path.parent.mkdir(parents=True)
    for name, content in files.items():
        (scan.bids_dir / scan.beside(name)).write_bytes(
            content.encode() if isinstance(content, str) else content
        )


def _record(scan: Scan, stage: str, **fields: Any) -> None:
    write_record(
        scan.bids_dir,
        Record(
            stage=stage, source=str(scan.relative), status="done", version=__version__, **fields
        ),
    )
