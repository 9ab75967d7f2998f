"""Brain extraction: tissue is grown from WM, in competition with the head around it."""

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.growing import grow_regions
from bidsapp.volume.morphology import (
    connected_to,
    erode,
    largest_component,
    opening,
)
from bidsapp.volume.threads import by_slabs

_BRAIN, _HEAD = 1, 2
# On the tissue scale. Fat, marrow and arteries are brighter than any WM.
_BRIGHTEST_WM = 3.7
# A path from WM to the pia only descends. Rising by a tenth of a tissue step, as it must
# to cross CSF into the dura, costs as much as this many tenths of a millimetre.
_CLIMB_COST_MM = 12.0
_REACH_MM = 10.0


def extract_tissue(scaled: Array, priors: Priors, slack_mm: float) -> Mask:
    """GM and WM, without meninges, vessels or head.

    `scaled` is on the tissue scale, and `slack_mm` is how far the template may be off.
    """
    spacing_mm, depth_mm = priors.spacing_mm, priors.depth_mm
    tissue = scaled > 1.5
    plausible = tissue & (scaled < _BRIGHTEST_WM)
    # Thick tissue well inside the template is brain for certain.
    bulk = opening(plausible & (scaled > 1.8) & (depth_mm > slack_mm + 2), 2.0, spacing_mm)
    white = plausible & (scaled > 2.5) & (depth_mm > 1 - slack_mm / 2)
    thick_white = connected_to(erode(white, 1.2, spacing_mm), bulk & (depth_mm > 12))
    expected = priors.gm + priors.wm
    seeds = np.zeros(scaled.shape, np.int16)
    seeds[tissue & ((depth_mm < -slack_mm) | (~plausible & (depth_mm < slack_mm)))] = _HEAD
    seeds[thick_white | (bulk & (expected > 0.8))] = _BRAIN
    # Blades of WM are nearly free to follow, and GM costs its length. That limits the cortex to
    # about 5 mm where the template expects none, as at the sinuses, and lets it be deep elsewhere.
    cost_per_mm = by_slabs(
        lambda level, prior: np.clip(2.9 - level, 0.15, 1.3) * (2.2 - 1.6 * prior), scaled, expected
    )
    # The WM of the cerebellar folia is too thin to be seen.
    cost_per_mm[aseg.is_in(priors.labels, aseg.CEREBELLUM)] *= 0.6
    regions = grow_regions(
        seeds,
        tissue,
        spacing_mm,
        cost_per_mm,
        height=np.minimum(scaled, 2.6),
        climb_cost=_CLIMB_COST_MM,
        max_cost=_REACH_MM,
    )
    return largest_component(regions == _BRAIN)
