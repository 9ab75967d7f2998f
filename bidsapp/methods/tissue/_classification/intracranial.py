"""The intracranial mask: brain tissue, and the CSF up to the dura or the darker bone."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, PURE_CSF
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import closing, connected_to, dilate, fill_holes, opening
from bidsapp.volume.rescale import rescale

# Balls that bridge the sulci, and the cisterns at the base of the brain.
_SULCUS_RADIUS_MM, _CISTERN_RADIUS_MM = 8.0, 18.0
# Such large balls need no fine grid.
_CLOSING_SPACING_MM = 2.0
# This deep in the template, even a cavity that holds no tissue is inside the skull.
_CERTAIN_DEPTH_MM = 10
# Outside the cisterns, CSF is followed this far from the brain and this far out of the template.
# More would suit a shrunken brain, and let the mask leak further into bone.
_WIDEST_CSF_MM, _BEYOND_TEMPLATE_MM = 12, 3
# Bone can be as bright as CSF, so CSF is only followed through openings this wide.
_PASSAGE_RADIUS_MM = 3.0
# On the tissue scale: darker is bone or air, brighter is dura, sinus or marrow.
DARKEST_CSF, _BRIGHTEST_CSF = 0.6, CSF_GM_BORDER
# However bright the bone, the lower limit stays under pure CSF.
_HIGHEST_BONE_BORDER = 0.95
# The skull lies in this shell around the brain, and compact bone is the darkest part of it.
_BONE_FROM_MM, _BONE_TO_MM, _BONE_QUANTILE = 2, 8, 0.1
# Even a tight brain has about one voxel of CSF and arachnoid around it.
_FILM_MM = 1.1
# The inner skull is smooth, and the edge that a threshold leaves in noise is not.
_SKULL_SIGMA_MM = 2.0

# In a whole head, much of this shell around the mask is marrow, muscle or fat.
_SCALP_FROM_MM, _SCALP_TO_MM = 5, 12
# These are brighter than the air's noise. Stripping may leave a few scraps of them.
_DARKEST_SCALP_SHARE_OF_WM, _LEAST_SCALP_SHARE = 0.15, 0.1
# What stripping has blanked is darker than CSF. Blanked sulci are closed by a ball of this radius.
_BLANK_SHARE_OF_WM, _BLANKED_SULCUS_RADIUS_MM = 0.02, 3.0


def intracranial_mask(scaled: Volume, tissue: Mask, depth_mm: Array) -> Mask:
    """`depth_mm` is the depth below the surface at which the template expects the brain to end."""
    grid, spacing_mm = scaled.grid, scaled.grid.spacing_mm
    hull = tissue | _closed(tissue | (depth_mm > _CERTAIN_DEPTH_MM), _SULCUS_RADIUS_MM, grid)
    beyond_mm = distance_mm(hull, spacing_mm)
    reach = (beyond_mm < _WIDEST_CSF_MM) & (depth_mm > -_BEYOND_TEMPLATE_MM)
    reach |= _closed(hull, _CISTERN_RADIUS_MM, grid)
    darkest = _bone_csf_border(scaled.data, beyond_mm)
    fluid = reach & (scaled.data > darkest) & (scaled.data < _BRIGHTEST_CSF)
    grown = connected_to(opening(hull | fluid, _PASSAGE_RADIUS_MM, spacing_mm), hull)
    smooth = gaussian(grown | (beyond_mm <= _FILM_MM), _SKULL_SIGMA_MM, spacing_mm) > 0.5
    return fill_holes(connected_to(smooth | dilate(tissue, _FILM_MM, spacing_mm), tissue))


def is_skull_stripped(corrected: Volume, mask: Mask) -> bool:
    """Whether the scalp is missing from where it should be. WM must be near 1."""
    beyond_mm = distance_mm(mask, corrected.grid.spacing_mm)
    shell = corrected.data[(beyond_mm > _SCALP_FROM_MM) & (beyond_mm < _SCALP_TO_MM)]
    return bool(shell.size and (shell > _DARKEST_SCALP_SHARE_OF_WM).mean() < _LEAST_SCALP_SHARE)


def left_by_stripping(corrected: Volume) -> Mask:
    """The mask with which a scan was skull-stripped. WM must be near 1."""
    kept = corrected.data > _BLANK_SHARE_OF_WM
    return fill_holes(closing(kept, _BLANKED_SULCUS_RADIUS_MM, corrected.grid.spacing_mm))


def _bone_csf_border(scaled: Array, beyond_mm: Array) -> np.float64:
    """The noise floor lifts bone towards CSF, and the threshold must stay between the two."""
    around = scaled[(beyond_mm > _BONE_FROM_MM) & (beyond_mm < _BONE_TO_MM)]
    bone = float(np.quantile(around, _BONE_QUANTILE)) if around.size else 0.0
    return np.float64(np.clip((bone + PURE_CSF) / 2, DARKEST_CSF, _HIGHEST_BONE_BORDER))


def _closed(mask: Mask, radius_mm: float, grid: Grid) -> Mask:
    coarse = grid.with_spacing(_CLOSING_SPACING_MM)
    closed = fill_holes(closing(rescale(mask, coarse.shape) > 0.5, radius_mm, coarse.spacing_mm))
    return np.asarray(rescale(closed, grid.shape) > 0.5)
