"""Extract the brain, and find the intracranial mask around it.

Tissue is grown from WM, in competition with the head around it. The mask adds the CSF up to the
dura or the darker bone.
"""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, GM_WM_BORDER, PURE_CSF
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import (
    closing,
    connected_to,
    dilate,
    erode,
    fill_holes,
    largest_component,
    opening,
)
from bidsapp.volume.rescale import rescale

_BRAIN = 1
_HEAD = 2

# Levels are on the tissue scale. Fat, marrow and arteries are brighter than any WM.
_BRIGHTEST_WM = 3.7
# Tissue is brain for certain if it is nearly pure, too thick for dura, well inside the template
# and likely to be GM or WM there.
_BULK_LEVEL = 1.8
_BULK_RADIUS_MM = 2.0
_BULK_DEPTH_MM = 2
_BULK_PRIOR = 0.8
# So is WM that hangs together with the brain's core, deeper than any marrow.
_CORE_DEPTH_MM = 12
# An erosion by about a voxel first cuts the bridges to marrow and fat.
_BRIDGE_RADIUS_MM = 1.2

# A millimetre costs as much as it is darker than this level, within these limits: blades of WM
# are nearly free to follow, and GM costs about its length.
_FREE_LEVEL = 2.9
_LEAST_COST_PER_MM = 0.15
_MOST_COST_PER_MM = 1.3
# That is multiplied by 2.2 where the template expects no tissue, and by 0.6 where it is sure of
# it. So the cortex is at most about 5 mm thick at the sinuses, and may be deep elsewhere.
_UNEXPECTED_FACTOR = 2.2
_DISCOUNT_PER_PRIOR = 1.6
# The WM of the cerebellar folia is too thin to be seen, so paths there run further through GM.
_CEREBELLUM_FACTOR = 0.6
# A path from WM to the pia only descends. Rising by a tenth of a tissue step, as it must
# to cross CSF into the dura, costs as much as this many tenths of a millimetre.
_CLIMB_COST_MM = 12.0
# Above this level, rising is only the noise of WM, and is free.
_PLATEAU_LEVEL = 2.6
_REACH_MM = 10.0
# At a strength of 1, climbing costs this much more and the reach is this much less.
_TIGHTEST = 1.6

# A ball that bridges the sulci
_SULCUS_RADIUS_MM = 8.0
# A ball that bridges the cisterns at the base of the brain
_CISTERN_RADIUS_MM = 18.0
# Such large balls need no fine grid.
_CLOSING_SPACING_MM = 2.0
# This deep in the template, even a cavity that holds no tissue is inside the skull.
_CERTAIN_DEPTH_MM = 10
# Outside the cisterns, CSF is followed this far from the brain and this far out of the template.
# More would suit a shrunken brain, and let the mask leak further into bone.
_WIDEST_CSF_MM = 12
_BEYOND_TEMPLATE_MM = 3
# Bone can be as bright as CSF, so CSF is only followed through openings this wide.
_PASSAGE_RADIUS_MM = 3.0
# On the tissue scale: darker is bone or air.
DARKEST_CSF = 0.6
# Brighter is dura, sinus or marrow.
_BRIGHTEST_CSF = CSF_GM_BORDER
# However bright the bone, the lower limit stays under pure CSF.
_HIGHEST_BONE_BORDER = 0.95
# The skull lies in this shell around the brain.
_BONE_FROM_MM = 2
_BONE_TO_MM = 8
# Compact bone is the darkest part of it.
_BONE_QUANTILE = 0.1
# Even a tight brain has about one voxel of CSF and arachnoid around it.
_FILM_MM = 1.1
# The inner skull is smooth, and the edge that a threshold leaves in noise is not.
_SKULL_SIGMA_MM = 2.0

# In a whole head, much of this shell around the mask is marrow, muscle or fat.
_SCALP_FROM_MM = 5
_SCALP_TO_MM = 12
# These are brighter than the air's noise.
_DARKEST_SCALP_SHARE_OF_WM = 0.15
# Stripping may leave a few scraps of them.
_LEAST_SCALP_SHARE = 0.1
# What stripping has blanked is darker than CSF.
_BLANK_SHARE_OF_WM = 0.02
# Blanked sulci are closed by a ball of this radius.
_BLANKED_SULCUS_RADIUS_MM = 3.0


def extract_tissue(scaled: Array, priors: Priors, slack_mm: float, strength: float) -> Mask:
    """GM and WM, without meninges, vessels or head.

    `scaled` is on the tissue scale, and `slack_mm` is how far the template may be off.
    """
    tightness = _TIGHTEST ** (2 * strength - 1)
    tissue, expected = scaled > CSF_GM_BORDER, priors.gm + priors.wm
    seeds = _seeds(scaled, tissue, expected, priors, slack_mm)
    cost_per_mm = by_slabs(_cost_per_mm, scaled, expected)
    cost_per_mm[aseg.is_in(priors.labels, aseg.CEREBELLUM)] *= _CEREBELLUM_FACTOR
    regions = grow_regions(
        seeds,
        tissue,
        priors.spacing_mm,
        cost_per_mm,
        height=np.minimum(scaled, _PLATEAU_LEVEL),
        climb_cost=_CLIMB_COST_MM * tightness,
        max_cost=_REACH_MM / tightness,
    )
    return largest_component(regions == _BRAIN)


def _seeds(scaled: Array, tissue: Mask, expected: Array, priors: Priors, slack_mm: float) -> Array:
    """What is certainly brain, and what is certainly head."""
    spacing_mm, depth_mm = priors.spacing_mm, priors.depth_mm
    plausible = tissue & (scaled < _BRIGHTEST_WM)
    inner = plausible & (scaled > _BULK_LEVEL) & (depth_mm > slack_mm + _BULK_DEPTH_MM)
    bulk = opening(inner, _BULK_RADIUS_MM, spacing_mm)
    white = plausible & (scaled > GM_WM_BORDER) & (depth_mm > 1 - slack_mm / 2)
    core = bulk & (depth_mm > _CORE_DEPTH_MM)
    thick_white = connected_to(erode(white, _BRIDGE_RADIUS_MM, spacing_mm), core)
    seeds = np.zeros(scaled.shape, np.int16)
    seeds[tissue & ((depth_mm < -slack_mm) | (~plausible & (depth_mm < slack_mm)))] = _HEAD
    seeds[thick_white | (bulk & (expected > _BULK_PRIOR))] = _BRAIN
    return seeds


def _cost_per_mm(scaled: Array, expected: Array) -> Array:
    darkness = np.clip(_FREE_LEVEL - scaled, _LEAST_COST_PER_MM, _MOST_COST_PER_MM)
    return np.asarray(darkness * (_UNEXPECTED_FACTOR - _DISCOUNT_PER_PRIOR * expected))


def intracranial_mask(scaled: Volume, tissue: Mask, depth_mm: Array) -> Mask:
    """Find the intracranial mask: the `tissue`, and the CSF up to the dura or the darker bone.

    `depth_mm` is the depth below the surface at which the template expects the brain to end.
    """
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
    """Choose the threshold between bone and CSF, towards which the noise floor lifts bone."""
    around = scaled[(beyond_mm > _BONE_FROM_MM) & (beyond_mm < _BONE_TO_MM)]
    bone = float(np.quantile(around, _BONE_QUANTILE)) if around.size else 0.0
    return np.float64(np.clip((bone + PURE_CSF) / 2, DARKEST_CSF, _HIGHEST_BONE_BORDER))


def _closed(mask: Mask, radius_mm: float, grid: Grid) -> Mask:
    coarse = grid.with_spacing(_CLOSING_SPACING_MM)
    closed = fill_holes(closing(rescale(mask, coarse.shape) > 0.5, radius_mm, coarse.spacing_mm))
    return np.asarray(rescale(closed, grid.shape) > 0.5)
