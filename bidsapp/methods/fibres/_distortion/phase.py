"""Tell from a map's values whether they wrap around, and where it was masked."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask

# Jumps by over three quarters of the range, against those by a half to three quarters. A wrap
# gives far more than 1, noise that takes every phase 1/3, and Gaussian noise nearly 0.
_LEAST_JUMP_RATIO, _FEWEST_JUMPS = 0.2, 5
# Of the image. No measured value is so common.
_LEAST_PADDED = 0.1


def is_circular(values: Array, region: Mask) -> bool:
    """Tell whether neighbours within the region jump from one end of its range to the other."""
    if not region.any() or not (span := np.ptp(values[region])):
        return False
    shares = np.where(region, values / span, np.nan)
    steps = [np.abs(np.diff(shares, axis=axis)) for axis in range(3)]
    far, half = (sum(int((step > least).sum()) for step in steps) for least in (0.75, 0.5))
    return far >= max(_LEAST_JUMP_RATIO * (half - far), _FEWEST_JUMPS)


def padding_of(values: Array) -> Mask:
    """Find the voxels that are missing, or hold the value with which the map was masked."""
    levels, counts = np.unique(values, return_counts=True, equal_nan=False)
    is_masked = len(levels) > 1 and counts.max() >= _LEAST_PADDED * values.size
    return np.asarray(~np.isfinite(values) | (is_masked & (values == levels[counts.argmax()])))
