"""Where in the scan the tissue stage's warnings apply, for the report's slices."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue import TissueResult
from bidsapp.surface.vectors import row_lengths
from bidsapp.volume.grid import Grid
from bidsapp.volume.morphology import largest_component

_MOST_LESIONS = 5


def warned_places(tissue: TissueResult) -> dict[str, list[float]]:
    """Find a point in each doubtful region, the cut and the largest lesions, in scanner RAS."""
    grid = Grid(tissue.gm.shape, tissue.voxel_to_world)
    masks: dict[str, Mask] = {
        aseg.NAMES[number]: tissue.regions == number for number in tissue.doubtful_regions
    }
    if tissue.cut is not None and tissue.cut.any():
        masks["The cut"] = largest_component(tissue.cut)
    places = {
        name: central_point(grid.points_mm(mask)) for name, mask in masks.items() if mask.any()
    }
    for number, lesion in enumerate(tissue.lesions[:_MOST_LESIONS], 1):
        places[f"Lesion {number}"] = np.round(lesion.centre_mm, 1).tolist()
    return places


def central_point(points_mm: Array) -> list[float]:
    """Pick the point nearest to their mean, which itself may lie outside a curved structure."""
    nearest = row_lengths(points_mm - points_mm.mean(axis=0)).argmin()
    return [round(float(mm), 1) for mm in points_mm[nearest]]
