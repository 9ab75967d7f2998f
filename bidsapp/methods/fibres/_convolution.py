"""Line integral convolution along each peak, of which the brighter one is kept."""

import numpy as np
from numba import prange

from bidsapp.methods.fibres._field import UNIT, follow
from bidsapp.methods.fibres._glyphs import SHARPEST_TURN
from bidsapp.volume.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.volume.grid import Box

_STEPS = 14
# Directions are rounded to bytes, so a step can be a little longer than one voxel.
HALO = _STEPS + 1


def with_halo(box: Box) -> Box:
    return tuple(slice(part.start - HALO, part.stop + HALO) for part in box)


def convolve(
    field: Array, cells_per_voxel: Array, texture: Array, box: Box, kernels: int
) -> tuple[Array, Array]:
    """For the fine voxels of `box`, their bytes and their winning directions times 127.

    `texture` covers the box with its halo.
    """
    shape = tuple(part.stop - part.start for part in box)
    values, directions = np.zeros(shape, np.uint8), np.zeros((*shape, 3), np.int8)
    low = np.array([part.start for part in box])
    _convolve(field, as_float32(cells_per_voxel), texture, low, kernels, values, directions)
    return values, directions


@serial_kernel
def _integrate(
    field: Array,
    ratio: Array,
    texture: Array,
    low: Array,
    voxel: tuple[int, int, int],
    peak: Array,
    kernels: int,
) -> float:
    # Positions are in the grid's own coordinates, so that rounding is the same in every box.
    total = np.int64(texture[voxel[0] + HALO, voxel[1] + HALO, voxel[2] + HALO])
    di, dj, dk = HALO - low[0], HALO - low[1], HALO - low[2]
    for sign in (np.float32(1 / UNIT), np.float32(-1 / UNIT)):
        x = np.float32(voxel[0] + low[0] + 0.5)
        y = np.float32(voxel[1] + low[1] + 0.5)
        z = np.float32(voxel[2] + low[2] + 0.5)
        u, v, w = sign * np.float32(peak[0]), sign * np.float32(peak[1]), sign * np.float32(peak[2])
        for _ in range(_STEPS):
            x, y, z = x + u, y + v, z + w
            u, v, w, along = follow(
                field, x * ratio[0], y * ratio[1], z * ratio[2], u, v, w, kernels
            )
            if along < SHARPEST_TURN:
                break
            total += texture[np.uint32(int(x) + di), np.uint32(int(y) + dj), np.uint32(int(z) + dk)]
    # A fibre that ends early fades. Dividing by the samples taken would make bright specks of it.
    return float(total) / (2 * _STEPS + 1)


@parallel_kernel
def _convolve(
    field: Array,
    ratio: Array,
    texture: Array,
    low: Array,
    kernels: int,
    values: Array,
    directions: Array,
) -> None:
    nx, ny, nz = values.shape
    for task in prange(nx * ny):
        i, j = signed(task) % nx, signed(task) // nx
        for k in range(nz):
            cell = field[
                int((i + low[0] + 0.5) * ratio[0]),
                int((j + low[1] + 0.5) * ratio[1]),
                int((k + low[2] + 0.5) * ratio[2]),
            ]
            best = 0.0
            for rank in range(kernels):
                if cell[rank, 3] == 0:
                    break
                value = _integrate(field, ratio, texture, low, (i, j, k), cell[rank], kernels)
                if value > best:
                    best, values[i, j, k] = value, np.uint8(value + 0.5)
                    for axis in range(3):
                        directions[i, j, k, axis] = cell[rank, axis]
