"""The peaks between the voxels, on a grid that is fine enough to be read without interpolation.

Each cell has two rows of bytes: a unit direction times 127, and a grey value from 0 to 127.
"""

from typing import Any

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed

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
    """Find the peak nearest to a heading, turned with it, at a position in cells.

    For other kernels.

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
def _gather(table: Array, i: int, j: int, k: int, near: Array, corners: Array, alike: Array) -> int:
    """The peaks of a cube of voxels, and for each the sign under which another is like it, or 0."""
    count = 0
    for n in range(8):
        a, b, c = i + (n & 1), j + ((n >> 1) & 1), k + (n >> 2)
        for rank in range(2):
            if table[a, b, c, rank, 3] > 0:
                for column in range(4):
                    near[count, column] = table[a, b, c, rank, column]
                corners[count] = n
                count += 1
    for m in range(count):
        for n in range(count):
            along = near[n, 0] * near[m, 0] + near[n, 1] * near[m, 1] + near[n, 2] * near[m, 2]
            alike[m, n] = int(along > _SAME_BUNDLE) - int(along < -_SAME_BUNDLE)
    return count


@serial_kernel
def _interpolate_plane(table: Array, matrix: Array, i: int, field: Array) -> None:
    nx, ny, nz = table.shape[:3]
    near, alike = np.empty((16, 4), np.float32), np.empty((16, 16), np.float32)
    corners, weights, by_corner = np.empty(16, np.uint8), np.empty(16, np.float32), np.empty(8)
    cube, count, zero = (-1, -1, -1), 0, np.float32(0)
    for j in range(field.shape[1]):
        for k in range(field.shape[2]):
            # The table is padded by one voxel.
            x = matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3] + 1
            y = matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3] + 1
            z = matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3] + 1
            if min(x, y, z) < 0.5 or x > nx - 1.5 or y > ny - 1.5 or z > nz - 1.5:
                continue
            if cube != (int(x), int(y), int(z)):
                cube = int(x), int(y), int(z)
                count = _gather(table, cube[0], cube[1], cube[2], near, corners, alike)
            if count == 0:
                continue
            x, y, z = x - cube[0], y - cube[1], z - cube[2]
            for n in range(8):
                by_corner[n] = (
                    (x if n & 1 else 1 - x) * (y if n & 2 else 1 - y) * (z if n & 4 else 1 - z)
                )
            for n in range(count):
                weights[n] = by_corner[corners[n]]
            # Twice: average the strongest peak with those like it, and take them away.
            for rank in range(2):
                lead, most = 0, zero
                for n in range(count):
                    strength = weights[n] * near[n, 3]
                    lead, most = n if strength > most else lead, max(strength, most)
                if most == 0:
                    break
                u, v, w, grey, support = zero, zero, zero, zero, zero
                for n in range(count):
                    taken = weights[n] * abs(alike[lead, n])
                    share = weights[n] * alike[lead, n] * near[n, 3]
                    u, v, w = u + share * near[n, 0], v + share * near[n, 1], w + share * near[n, 2]
                    grey, support = grey + abs(share), support + taken
                    weights[n] -= taken
                if support < _LEAST_SUPPORT:
                    continue
                scale, level = (
                    UNIT / np.sqrt(u * u + v * v + w * w),
                    max(1, int(UNIT * min(float(grey), 1.0) + 0.5)),
                )
                place = rank
                if rank and level > field[i, j, k, 0, 3]:
                    place = 0
                    for n in range(4):
                        field[i, j, k, 1, n] = field[i, j, k, 0, n]
                for n, part in enumerate((u, v, w)):
                    field[i, j, k, place, n] = np.rint(part * scale)
                field[i, j, k, place, 3] = level


@parallel_kernel
def _interpolate(table: Array, matrix: Array, field: Array) -> None:
    for i in prange(field.shape[0]):
        _interpolate_plane(table, matrix, signed(i), field)
