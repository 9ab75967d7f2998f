"""The peaks between the voxels, on a grid that is fine enough to be read without interpolation.

Each cell has two rows of bytes: a unit direction times 127, and a grey value from 0 to 127.
"""

from typing import Any

import numpy as np
from numba import prange

from bidsapp.volume.arrays import Array, as_float32, parallel_kernel, serial_kernel

UNIT = 127
# Neighbouring voxels' peaks within this angle belong to one bundle.
_SAME_BUNDLE = float(np.cos(np.radians(33)))
# A bundle ends where the voxels that hold it have less than this weight.
_LEAST_SUPPORT = 0.3


def interpolate_peaks(peaks: Array, shape: tuple[int, ...], cell_to_voxel: Array) -> Array:
    """The field (X, Y, Z, 2, 4) of `peaks` (I, J, K, 2, 3), whose length of 1 is white.

    Peaks are axes, and their rank swaps between voxels, so they are matched by angle first.
    """
    lengths = np.linalg.norm(peaks, axis=-1, keepdims=True)
    table = np.concatenate([peaks / np.maximum(lengths, 1e-12), np.minimum(lengths, 1)], axis=-1)
    padded = np.pad(table, [(1, 1)] * 3 + [(0, 0)] * 2, mode="edge")
    field = np.zeros((*shape, 2, 4), np.int8)
    _interpolate(as_float32(padded), np.ascontiguousarray(cell_to_voxel), field)
    return field


@serial_kernel
def follow(
    field: Array, x: float, y: float, z: float, u: Any, v: Any, w: Any, kernels: int
) -> tuple[Any, Any, Any, Any]:
    """For other kernels: at a position in cells, the peak nearest to a heading, turned with it.

    The last value is the cosine between them, and 0 where there is no peak.
    """
    nx, ny, nz = field.shape[:3]
    zero, scale = np.float32(0), np.float32(1 / UNIT)
    if not (0 <= x < nx and 0 <= y < ny and 0 <= z < nz):
        return zero, zero, zero, zero
    i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
    a = (
        np.float32(field[i, j, k, 0, 0]),
        np.float32(field[i, j, k, 0, 1]),
        np.float32(field[i, j, k, 0, 2]),
    )
    b = (
        np.float32(field[i, j, k, 1, 0]),
        np.float32(field[i, j, k, 1, 1]),
        np.float32(field[i, j, k, 1, 2]),
    )
    along, other = a[0] * u + a[1] * v + a[2] * w, b[0] * u + b[1] * v + b[2] * w
    if kernels > 1 and abs(other) > abs(along):
        a, along = b, other
    if along < 0:
        scale = -scale
    return a[0] * scale, a[1] * scale, a[2] * scale, along * scale


@serial_kernel
def _gather(table: Array, x: float, y: float, z: float, near: Array) -> int:
    """Fill `near` with direction, weighted amplitude and weight of the peaks around a point."""
    i, j, k, count = int(x), int(y), int(z), 0
    for n in range(8):
        di, dj, dk = n & 1, (n >> 1) & 1, n >> 2
        weight = (1 - abs(x - i - di)) * (1 - abs(y - j - dj)) * (1 - abs(z - k - dk))
        for rank in range(2):
            amplitude = table[i + di, j + dj, k + dk, rank, 3]
            if amplitude > 0:
                for axis in range(3):
                    near[count, axis] = table[i + di, j + dj, k + dk, rank, axis]
                near[count, 3], near[count, 4] = weight * amplitude, weight
                count += 1
    return count


@serial_kernel
def _take_bundle(near: Array, count: int, cell: Array) -> None:
    """Average the strongest peak with those like it, and remove them from `near`."""
    lead = 0
    for n in range(count):
        if near[n, 3] > near[lead, 3]:
            lead = n
    x, y, z, grey, support = 0.0, 0.0, 0.0, 0.0, 0.0
    for n in range(count):
        along = near[n, 0] * near[lead, 0] + near[n, 1] * near[lead, 1] + near[n, 2] * near[lead, 2]
        if abs(along) > _SAME_BUNDLE:
            share = near[n, 3] if along > 0 else -near[n, 3]
            x, y, z = x + share * near[n, 0], y + share * near[n, 1], z + share * near[n, 2]
            grey, support = grey + near[n, 3], support + near[n, 4]
            near[n, 3], near[n, 4] = 0, 0
    if support >= _LEAST_SUPPORT and grey > 0:
        scale = UNIT / np.sqrt(x * x + y * y + z * z)
        cell[0], cell[1], cell[2] = round(x * scale), round(y * scale), round(z * scale)
        cell[3] = max(1, round(UNIT * min(grey, 1.0)))


@parallel_kernel
def _interpolate(table: Array, matrix: Array, field: Array) -> None:
    nx, ny, nz = table.shape[:3]
    for i in prange(field.shape[0]):
        near = np.empty((16, 5), np.float32)
        for j in range(field.shape[1]):
            for k in range(field.shape[2]):
                # The table is padded by one voxel.
                x = matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3] + 1
                y = matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3] + 1
                z = matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3] + 1
                if min(x, y, z) < 0.5 or x > nx - 1.5 or y > ny - 1.5 or z > nz - 1.5:
                    continue
                count = _gather(table, x, y, z, near)
                if count == 0:
                    continue
                cell = field[i, j, k]
                _take_bundle(near, count, cell[0])
                _take_bundle(near, count, cell[1])
                if cell[1, 3] > cell[0, 3]:
                    for n in range(4):
                        cell[0, n], cell[1, n] = cell[1, n], cell[0, n]
