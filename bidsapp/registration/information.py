"""Mutual information, which matches images of different contrast."""

import numpy as np

from bidsapp.compute.arrays import Array

_BINS = 32


def mutual_information(fixed: Array, moving: Array) -> tuple[float, Array]:
    """Measure the bits that samples from 0 to 1 share, and the derivative by each of `moving`.

    A moving sample is spread over three bins by a quadratic spline, so the value is smooth.
    """
    rows = (np.clip(fixed, 0, 1) * (_BINS - 1) + 0.5).astype(np.intp)
    position = 1 + np.clip(moving, 0, 1) * (_BINS - 3)
    nearest = np.round(position)
    cells, off = rows * _BINS + nearest.astype(np.intp), position - nearest
    share = 1 / fixed.size
    spread = {-1: (0.5 - off) ** 2 / 2, 0: 0.75 - off**2, 1: (0.5 + off) ** 2 / 2}
    joint = np.zeros((_BINS, _BINS)) + 1e-12
    for step, part in spread.items():
        joint += np.bincount(cells + step, share * part, joint.size).reshape(joint.shape)
    ratio = np.log2(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True)).ravel()
    slope = (off - 0.5) * ratio[cells - 1] - 2 * off * ratio[cells] + (off + 0.5) * ratio[cells + 1]
    return float(joint.ravel() @ ratio), slope * share * (_BINS - 3) * ((moving > 0) & (moving < 1))
