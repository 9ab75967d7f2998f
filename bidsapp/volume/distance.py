"""The exact Euclidean distance transform (Felzenszwalb and Huttenlocher 2012)."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, in_c_order, parallel_kernel, serial_kernel
from bidsapp.compute.threads import by_slabs

_FAR_MM2 = 1e12


def distance_mm(mask: Mask, spacing_mm: Array) -> Array:
    """The distance from each voxel centre to the nearest one in `mask`; 1e6 if it is empty."""
    return _transform(mask, spacing_mm, None)


def nearest_label(labels: Array, spacing_mm: Array) -> Array:
    """Replace every 0 by the nearest other label."""
    filled = np.array(labels, np.int16, order="C")
    _transform(labels != 0, spacing_mm, filled)
    return filled


def _transform(mask: Mask, spacing_mm: Array, labels: Array | None) -> Array:
    squared = by_slabs(lambda inside: ~inside * np.float32(_FAR_MM2), in_c_order(mask))
    for axes in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        rows = squared.transpose(axes)
        carried = (
            np.empty((len(rows), 0, 0), np.int16) if labels is None else labels.transpose(axes)
        )
        _sweep(rows, carried, float(spacing_mm[axes[2]]) ** 2)
    np.sqrt(squared, out=squared)
    return squared


@serial_kernel
def _sweep_plane(squared: Array, labels: Array, step_mm2: float) -> None:
    # Along each row, keep the lower envelope of the parabolas that stand on its voxels.
    size = squared.shape[1]
    apex, height = np.empty(size, np.int64), np.empty(size, np.float64)
    start, label = np.empty(size, np.float64), np.empty(size, np.int16)
    line = np.empty(size, np.float32)
    for row in range(squared.shape[0]):
        top = -1
        for q in range(size):
            line[q] = squared[row, q]
        for q in range(size):
            value = line[q]
            # Within a run of the mask, a voxel is nobody's nearest but its own.
            is_within = value == 0 and 0 < q < size - 1 and line[q - 1] + line[q + 1] == 0
            if is_within or value >= 0.5 * _FAR_MM2:
                continue
            crossing = -1.0
            while top >= 0:
                p = apex[top]
                crossing = (value - height[top] + step_mm2 * (q * q - p * p)) / (
                    2 * step_mm2 * (q - p)
                )
                if crossing > start[top]:
                    break
                top -= 1
            top += 1
            apex[top], height[top], start[top] = q, value, crossing if top else -1.0
            if labels.size:
                label[top] = labels[row, q]
        if top < 0:
            continue
        for q in range(size - 1, -1, -1):
            if line[q] == 0:
                continue
            while start[top] > q:
                top -= 1
            squared[row, q] = height[top] + step_mm2 * (q - apex[top]) ** 2
            if labels.size:
                labels[row, q] = label[top]


@parallel_kernel
def _sweep(squared: Array, labels: Array, step_mm2: float) -> None:
    for index in prange(squared.shape[0]):
        _sweep_plane(squared[index], labels[index], step_mm2)
