"""Find motion in a FLAIR or a T2w, with the T1w's tissues as the still reference.

A head that moves spreads each edge along its path. So the companion keeps less of the edges that
the tissues predict in that direction than in the others, whatever its contrast and noise.
"""

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._contrasts.companions import Companion
from bidsapp.volume.cones import cones, windowed_spectrum
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import bounding_box
from bidsapp.volume.morphology import dilate, erode

# In cycles per mm. The first band is the yardstick. In the others, half a wave is as wide as a
# small lesion, and a move may spare either.
_BAND_EDGES = (0.05, 0.09, 0.14, 0.2)
# Cones of 26° overlap, and hold enough waves for a steady estimate.
_CONE_COSINE = 0.9
# The window keeps clear of the skull and of lesions, which the tissues do not predict.
_RIM_MM, _LESION_RIM_MM, _FADE_SIGMA_MM = 6.0, 3.0, 1.5


def lost_edges(companion: Companion, gm: Array, wm: Array, mask: Mask, lesions: Mask) -> float:
    """Measure the share of the edges' contrast that the worst direction lacks, against the median.

    All arrays lie on the companion's grid. It is 0 if too little of the brain is seen.
    """
    spacing_mm, box = companion.grid.spacing_mm, bounding_box(mask)
    core = erode((mask & companion.seen)[box], _RIM_MM, spacing_mm)
    core &= ~dilate(lesions[box], _LESION_RIM_MM, spacing_mm)
    if not core.any():
        return 0.0
    csf_level, gm_level, wm_level = companion.levels
    tissues = csf_level + (gm_level - csf_level) * gm[box] + (wm_level - csf_level) * wm[box]
    window = gaussian(core, _FADE_SIGMA_MM, spacing_mm)
    predicted, measured = (
        windowed_spectrum(image, window)
        for image in (gaussian(tissues, companion.blur_mm, spacing_mm), companion.image[box])
    )
    coarse, *fine = (
        (weights * (measured[band] * predicted[band].conj()).real).sum(axis=1)
        / (weights * np.abs(predicted[band]) ** 2).sum(axis=1)
        for band, weights in cones(core.shape, spacing_mm, _BAND_EDGES, _CONE_COSINE)
    )
    kept = np.array(fine) / coarse
    # More than all is kept only where the T1w is the blurrier of the two.
    return float(1 - (kept.min(axis=1) / np.minimum(np.median(kept, axis=1), 1)).min())
