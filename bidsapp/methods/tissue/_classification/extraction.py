"""Brain extraction: tissue is grown from WM, in competition with the head around it."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.tissue._intensity.tissue_scale import CSF_GM_BORDER, GM_WM_BORDER
from bidsapp.methods.tissue._spaces.priors import Priors
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import (
    connected_to,
    erode,
    largest_component,
    opening,
)

_BRAIN, _HEAD = 1, 2

# Levels are on the tissue scale. Fat, marrow and arteries are brighter than any WM.
_BRIGHTEST_WM = 3.7
# Tissue is brain for certain if it is nearly pure, too thick for dura, well inside the template
# and likely to be GM or WM there.
_BULK_LEVEL, _BULK_RADIUS_MM, _BULK_DEPTH_MM, _BULK_PRIOR = 1.8, 2.0, 2, 0.8
# So is WM that hangs together with the brain's core, deeper than any marrow. An erosion by about
# a voxel first cuts the bridges to marrow and fat.
_CORE_DEPTH_MM, _BRIDGE_RADIUS_MM = 12, 1.2

# A millimetre costs as much as it is darker than this level, within these limits: blades of WM
# are nearly free to follow, and GM costs about its length.
_FREE_LEVEL, _LEAST_COST_PER_MM, _MOST_COST_PER_MM = 2.9, 0.15, 1.3
# That is multiplied by 2.2 where the template expects no tissue, and by 0.6 where it is sure of
# it. So the cortex is at most about 5 mm thick at the sinuses, and may be deep elsewhere.
_UNEXPECTED_FACTOR, _DISCOUNT_PER_PRIOR = 2.2, 1.6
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
