"""Where in the scan the tissue stage's warnings apply, for the report's slices."""

from dataclasses import replace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks import Finding
from bidsapp.checks.tissue import BRAIN_CUT_OFF
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue import TissueResult
from bidsapp.methods.tissue._checks import BLANK_RADIUS_MM
from bidsapp.surface.vectors import row_lengths
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import edge_voxels, grow_one_voxel, largest_component, opening

_MOST_LESIONS = 5
# These are so large that a cut harms them no sooner than it harms the totals.
_AS_THE_TOTALS = {0, aseg.CSF, *aseg.CORTEX, *aseg.CEREBRAL_WM}


def warned_places(tissue: TissueResult, image: Array) -> dict[str, list[float]]:
    """By their names, in scanner RAS. `image` is the scan as it is stored."""
    grid = Grid(tissue.gm.shape, tissue.voxel_to_world)
    masks: dict[str, Mask] = {
        aseg.NAMES[number]: tissue.regions == number for number in tissue.doubtful_regions
    }
    if any(one.code == BRAIN_CUT_OFF.code for one in tissue.findings):
        cut = _cut(tissue, image)
        masks["The cut"] = largest_component(cut) if cut.any() else cut
    places = {name: central_point(grid.points_mm(one)) for name, one in masks.items() if one.any()}
    lesions = enumerate(tissue.lesions[:_MOST_LESIONS], 1)
    return places | {f"Lesion {n}": np.round(one.centre_mm, 1).tolist() for n, one in lesions}


def with_cut_structures(tissue: TissueResult, image: Array) -> list[Finding]:
    """The result's findings, in which that of a cut names the structures that it runs through."""

    def named(finding: Finding) -> Finding:
        if finding.code != BRAIN_CUT_OFF.code:
            return finding
        numbers = set(np.unique(tissue.regions[_cut(tissue, image)]).tolist()) - _AS_THE_TOTALS
        return replace(finding, parts=tuple(aseg.NAMES[n] for n in sorted(numbers)))

    return list(map(named, tissue.findings))


def ends_of_the_data(image: Volume) -> Mask:
    """The voxels at the image's edge, and those in or beside a blanked region."""
    blank = opening(~(np.abs(image.data) > 0), BLANK_RADIUS_MM, image.grid.spacing_mm)
    return np.asarray(edge_voxels(image.grid.shape) | grow_one_voxel(blank))


def _cut(tissue: TissueResult, image: Array) -> Mask:
    """Stripping may follow the cortex, so then only WM counts."""
    share = tissue.wm if tissue.skull_stripped else tissue.gm + tissue.wm
    ends = ends_of_the_data(Volume(image, Grid(image.shape, tissue.voxel_to_world)))
    return np.asarray(ends & (share > 0.5) & (tissue.regions != aseg.BRAINSTEM))


def central_point(points_mm: Array) -> list[float]:
    """The one nearest to their mean, which itself may lie outside a curved structure."""
    nearest = row_lengths(points_mm - points_mm.mean(axis=0)).argmin()
    return [round(float(mm), 1) for mm in points_mm[nearest]]
