"""The intracranial mask: brain tissue, and the CSF up to the dura or the darker bone."""

import numpy as np

from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import closing, connected_to, dilate, fill_holes, opening
from bidsapp.volume.rescale import rescale

# Balls that bridge the sulci, and the cisterns at the base of the brain.
_SULCUS_RADIUS_MM, _CISTERN_RADIUS_MM = 8.0, 18.0
# Bone can be as bright as CSF, so CSF is only followed through openings this wide.
_PASSAGE_RADIUS_MM = 3.0
# On the tissue scale: darker is bone or air, brighter is dura, sinus or marrow.
_DARKEST_CSF, _BRIGHTEST_CSF = 0.6, 1.5
# Even a tight brain has about one voxel of CSF and arachnoid around it.
_FILM_MM = 1.1


def intracranial_mask(scaled: Volume, tissue: Mask, depth_mm: Array) -> Mask:
    """`depth_mm` is the depth below the surface at which the template expects the brain to end."""
    grid, spacing_mm = scaled.grid, scaled.grid.spacing_mm
    hull = tissue | _closed(tissue | (depth_mm > 10), _SULCUS_RADIUS_MM, grid)
    beyond_mm = distance_mm(hull, spacing_mm)
    reach = ((beyond_mm < 12) & (depth_mm > -3)) | _closed(hull, _CISTERN_RADIUS_MM, grid)
    # The noise floor lifts bone towards CSF, and the threshold must stay between the two.
    around = scaled.data[(beyond_mm > 2) & (beyond_mm < 8)]
    bone = float(np.quantile(around, 0.1)) if around.size else 0.0
    darkest = np.clip((bone + 1) / 2, _DARKEST_CSF, 0.95)
    fluid = reach & (scaled.data > darkest) & (scaled.data < _BRIGHTEST_CSF)
    grown = connected_to(opening(hull | fluid, _PASSAGE_RADIUS_MM, spacing_mm), hull)
    smooth = gaussian(grown | (beyond_mm <= _FILM_MM), 2.0, spacing_mm) > 0.5
    return fill_holes(connected_to(smooth | dilate(tissue, _FILM_MM, spacing_mm), tissue))


def is_skull_stripped(corrected: Volume, mask: Mask) -> bool:
    """Whether the scalp is missing from where it should be. WM must be near 1."""
    beyond_mm = distance_mm(mask, corrected.grid.spacing_mm)
    shell = corrected.data[(beyond_mm > 5) & (beyond_mm < 12)]
    # In a whole head, much of this shell is marrow, muscle or fat.
    return bool(shell.size and (shell > 0.15).mean() < 0.1)


def _closed(mask: Mask, radius_mm: float, grid: Grid) -> Mask:
    coarse = grid.with_spacing(2.0)
    closed = fill_holes(closing(rescale(mask, coarse.shape) > 0.5, radius_mm, coarse.spacing_mm))
    return np.asarray(rescale(closed, grid.shape) > 0.5)
