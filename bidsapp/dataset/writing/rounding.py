"""Round values before they are stored: digits that carry only noise do not compress.

The results stay float32. Every step is a power of two, which leaves the lowest bits at zero.
"""

import math

import numpy as np

from bidsapp.compute.arrays import Array

_FLOAT32_BITS = 24


def to_bits(values: Array, bits: int) -> Array:
    """Keep so many significant bits. The error is at most ``2**-bits`` of each value."""
    dropped = _FLOAT32_BITS - bits
    raised = np.asarray(values, np.float32).view(np.uint32) + (1 << dropped - 1)
    raised &= 2**32 - 2**dropped
    return np.asarray(raised.view(np.float32))


def to_step(values: Array, largest_step: float) -> Array:
    """Round to multiples of a power of two. The error is at most half of `largest_step`."""
    step = np.float32(2.0 ** math.floor(math.log2(largest_step)))
    counts = np.asarray(values, np.float32) / step
    np.rint(counts, out=counts)
    counts *= step
    return np.asarray(counts)
