"""The level at which an image's values were cut off, if they were."""

import numpy as np

from bidsapp.compute.arrays import Array

# A few stray voxels may lie above the ceiling, as after padding or burnt-in lettering.
_STRAY_SHARE = 1e-4
# Of the image's range. A plateau that was interpolated keeps its level to within rounding.
_ROUNDING = 1e-5


def ceiling_of(image: Array) -> float:
    """Voxels from this value up are as bright as the image gets. Infinite if it has no range."""
    values = image[np.isfinite(image)]
    if not values.size:
        return np.inf
    low, high = float(values.min()), float(np.quantile(values, 1 - _STRAY_SHARE, method="higher"))
    return high - _ROUNDING * (high - low) if high > low else np.inf
