"""Sessions with a known change, made from one real head that has been through the cortex stage."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import load_average
from bidsapp.compute.arrays import Array
from bidsapp.phantoms import follow_up
from bidsapp.phantoms.atrophy import shrunk
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume

LOSSES_PERCENT = (0.5, 1, 2, 4)
HIPPOCAMPAL_LOSS, THINNING_MM = 0.05, 0.2
# In each local case: the side of the hippocampus, and the left region that is thinned.
LOCAL = {"local1": (0, "middletemporal"), "local2": (1, "superiorparietal")}
SCANNER_SCALE = 1.005
# Of the contrast between WM and GM, as in a good scan.
_NOISE = 0.07
# Sulci that are this wide open further.
_RETREAT_MM = 2.0


class Case(NamedTuple):
    session: str
    scan: Volume


def planted_cases(scan: Volume, stem: Path) -> Iterator[Case]:
    """`stem` begins the names of the scan's derivatives. The first case has no change."""

    def image(name: str) -> Array:
        return np.ascontiguousarray(
            nib.nifti1.load(f"{stem}_{name}.nii.gz").get_fdata(dtype=np.float32)
        )

    gm, wm, csf = (image(f"label-{name}_probseg") for name in ("GM", "WM", "CSF"))
    corrected, regions, tissue, grid = (
        image("desc-preproc_T1w"),
        image("atlas-aseg_dseg"),
        gm + wm,
        scan.grid,
    )
    csf_level, gm_level, wm_level = (
        np.median(corrected[fraction > 0.95]) for fraction in (csf, gm, wm)
    )
    seeds = iter(range(100))

    def case(session: str, source: Volume = scan, **change: Any) -> Case:
        noise_sd = _NOISE * (wm_level - gm_level)
        again = follow_up.scanned_again(
            source, tissue > 0.5, next(seeds), noise_sd=noise_sd, **change
        )
        return Case(session, again)

    yield case("base")
    pulls = {
        "even": follow_up.contraction(tissue > 0.5, grid),
        "sulcal": follow_up.retreat(tissue, grid, _RETREAT_MM),
    }
    for percent in LOSSES_PERCENT[::-1]:
        for kind, pull_mm in pulls.items():
            scaled_mm = follow_up.scaled_to_loss(pull_mm, tissue, grid, percent / 100)
            yield case(atrophy_session(kind, percent), pull_mm=scaled_mm)
    yield case("scaled", scale=SCANNER_SCALE)

    pial = Mesh(
        *(x.data for x in nib.GiftiImage.from_filename(f"{stem}_hemi-L_pial.surf.gii").darrays)
    )
    labels = nib.GiftiImage.from_filename(f"{stem}_hemi-L_atlas-DK_dseg.label.gii").darrays[0].data
    numbers = {name: number for number, name in load_average("L").names.items()}
    for session, (side, name) in LOCAL.items():
        source = Volume(corrected, grid)
        source = follow_up.thinned(
            source, pial, labels == numbers[name], THINNING_MM, gm_level - csf_level
        )
        yield case(session, _with_smaller(source, regions == aseg.HIPPOCAMPUS[side], grid, side))


def atrophy_session(kind: str, percent: float) -> str:
    return f"{kind}{round(10 * percent):02d}"


def _with_smaller(scan: Volume, structure: Array, grid: Grid, is_from_surface: int) -> Volume:
    if is_from_surface:
        return shrunk(scan, structure, HIPPOCAMPAL_LOSS)
    pull_mm = follow_up.contraction(structure, grid)
    return follow_up.pulled(
        scan, follow_up.scaled_to_loss(pull_mm, structure, grid, HIPPOCAMPAL_LOSS)
    )
