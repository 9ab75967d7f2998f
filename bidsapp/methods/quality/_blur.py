"""Find blur in one direction, which a head that drifts leaves in place of ghosts.

The folds of the cortex run every way, so a still scan's spectrum falls alike in all directions.
"""

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.volume.cones import cones, windowed_spectrum
from bidsapp.volume.filters import gaussian
from bidsapp.volume.morphology import erode
from bidsapp.volume.rescale import rescale

# In cycles per mm. The first band is the yardstick, with waves as long as a gyrus is wide. A drift
# wipes out one of the finer bands and may spare the next.
_BAND_EDGES = (0.12, 0.17, 0.205, 0.245, 0.30)
# The window fades out inside the brain, so the skull and any stripping do not count.
_RIM_MM, _FADE_SIGMA_MM = 6.0, 2.0
# Cones of 18° around a cube's 13 axes nearly touch.
_CONE_COSINE = 0.95


def lost_detail(corrected: Array, brain: Mask, spacing_mm: Array) -> float:
    """The share of a fine band's amplitude that the worst direction lacks, against the median.

    NaN if the voxels are too large to hold all bands.
    """
    if 2 * spacing_mm.max() * _BAND_EDGES[-1] > 1:
        return np.nan
    core = erode(np.ascontiguousarray(brain[::2, ::2, ::2]), _RIM_MM, 2 * spacing_mm)
    if not core.any():
        return np.nan
    window = rescale(gaussian(core, _FADE_SIGMA_MM, 2 * spacing_mm), brain.shape)
    spectrum = windowed_spectrum(corrected / np.abs(corrected).max(), window)
    coarse, *fine = (
        (weights * np.abs(spectrum[band]) ** 2).sum(axis=1)
        for band, weights in cones(brain.shape, spacing_mm, _BAND_EDGES, _CONE_COSINE)
    )
    kept = np.array(fine) / coarse
    return float(1 - np.sqrt((kept.min(axis=1) / np.median(kept, axis=1)).min()))
