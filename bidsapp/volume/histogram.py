"""What a histogram shows: its classes, its robust spread, and where it was cut off."""

import numpy as np

from bidsapp.compute.arrays import Array

# A normal distribution's standard deviation, over its median absolute deviation
SD_PER_MAD = 1.4826
# A few stray voxels may lie above the ceiling, as after padding or burnt-in lettering.
_STRAY_SHARE = 1e-4
# Of the image's range. A plateau that was interpolated keeps its level to within rounding.
_ROUNDING = 1e-5


def isodata(values: Array, count: int) -> Array:
    """The ascending centres of one-dimensional k-means."""
    counts, edges = np.histogram(values, 512)
    levels = (edges[1:] + edges[:-1]) / 2
    low, high = np.quantile(values, (0.01, 0.99))
    centres: Array = np.linspace(low, high, 2 * count + 1)[1::2]
    for _ in range(100):
        nearest = np.digitize(levels, (centres[1:] + centres[:-1]) / 2)
        sizes = np.bincount(nearest, counts, count)
        centres = np.where(
            sizes > 0, np.bincount(nearest, counts * levels, count) / np.maximum(sizes, 1), centres
        )
    return centres


def ceiling_of(image: Array) -> float:
    """Voxels from this value up are as bright as the image gets. Infinite if it has no range."""
    values = image[np.isfinite(image)]
    if not values.size:
        return np.inf
    low, high = float(values.min()), float(np.quantile(values, 1 - _STRAY_SHARE, method="higher"))
    return high - _ROUNDING * (high - low) if high > low else np.inf
