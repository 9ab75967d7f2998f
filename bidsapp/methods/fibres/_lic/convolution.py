"""Line integral convolution along each peak, of which the brighter one is kept."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.methods.fibres._lic.field import UNIT, follow
from bidsapp.methods.fibres._lic.glyphs import SHARPEST_TURN
from bidsapp.volume.grid import Box

_STEPS = 14
# Directions are rounded to bytes, so a step can be a little longer than one voxel.
HALO = _STEPS + 1


def with_halo(box: Box) -> Box:
    """Grow a box by the reach of the convolution."""
    return tuple(slice(part.start - HALO, part.stop + HALO) for part in box)


def convolve(
    field: Array, cells_per_voxel: Array, texture: Array, box: Box, kernels: int
) -> tuple[Array, Array]:
    """Convolve the texture in `box`, and return its fine voxels' bytes and their winning cells'
    rows of the field.

    `texture` covers the box with its halo.
    """
    shape = tuple(part.stop - part.start for part in box)
    values, directions = np.zeros(shape, np.uint8), np.zeros((*shape, 4), np.int8)
    cells = [
        ((np.arange(part.start, part.stop) + 0.5) * ratio).astype(int)
        for part, ratio in zip(box, cells_per_voxel, strict=True)
    ]
    # Each axis has its cells' numbers, and the voxels at which they begin and the last one ends.
    x, y, z = (
        np.stack([np.r_[numbers, 0], np.r_[starts, len(along_axis)]])
        for along_axis in cells
        for numbers, starts in [np.unique(along_axis, return_index=True)]
    )
    _convolve(field, as_float32(cells_per_voxel), texture, (x, y, z), kernels, values, directions)
    return values, directions


@serial_kernel
def _trace(
    field: Array,
    ratio: Array,
    cell: tuple[int, int, int],
    rank: int,
    kernels: int,
    strides: tuple[int, int],
    path: Array,
) -> int:
    """Fill `path` with the texture's offsets along a cell's peak, and return their number."""
    (i, j, k), half = cell, np.float32(0.5)
    ci, cj, ck = np.float32(i) + half, np.float32(j) + half, np.float32(k) + half
    # From so far within, no step becomes negative, and `int` rounds it.
    path[0], count, start = HALO * (strides[0] + strides[1] + 1), 1, np.float32(HALO + 0.5)
    for sign in (np.float32(1 / UNIT), np.float32(-1 / UNIT)):
        x, y, z = np.float32(0), np.float32(0), np.float32(0)
        u = sign * np.float32(field[i, j, k, rank, 0])
        v = sign * np.float32(field[i, j, k, rank, 1])
        w = sign * np.float32(field[i, j, k, rank, 2])
        for step in range(_STEPS):
            x, y, z = x + u, y + v, z + w
            # A cell is wider than two steps, as a rule.
            if step % 2 or ratio[0] > half:
                u, v, w, along = follow(
                    field, ci + x * ratio[0], cj + y * ratio[1], ck + z * ratio[2], u, v, w, kernels
                )
                if along < SHARPEST_TURN:
                    break
            path[count] = int(start + x) * strides[0] + int(start + y) * strides[1] + int(start + z)
            count += 1
    return count


@parallel_kernel
def _convolve(
    field: Array,
    ratio: Array,
    texture: Array,
    cells: tuple[Array, Array, Array],
    kernels: int,
    values: Array,
    directions: Array,
) -> None:
    xs, ys, zs = cells
    flat, strides = texture.ravel(), (texture.shape[1] * texture.shape[2], texture.shape[2])
    nx, ny = xs.shape[1] - 1, ys.shape[1] - 1
    for task in prange(nx * ny):
        a, b, path = signed(task) // ny, signed(task) % ny, np.empty(2 * _STEPS + 1, np.uint64)
        for c in range(zs.shape[1] - 1):
            cell = xs[0, a], ys[0, b], zs[0, c]
            for rank in range(kernels):
                if field[cell[0], cell[1], cell[2], rank, 3] == 0:
                    break
                # The voxels of a cell have its peaks, and share its path.
                count = _trace(field, ratio, cell, rank, kernels, strides, path)
                for i in range(xs[1, a], xs[1, a + 1]):
                    for j in range(ys[1, b], ys[1, b + 1]):
                        for k in range(zs[1, c], zs[1, c + 1]):
                            origin, total = np.uint64(i * strides[0] + j * strides[1] + k), 0
                            for n in range(count):
                                total += flat[origin + path[n]]
                            # A fibre that ends early fades. Dividing by the samples taken would
                            # make bright specks of it.
                            value = (total + _STEPS) // (2 * _STEPS + 1)
                            if value > values[i, j, k]:
                                values[i, j, k] = value
                                for axis in range(4):
                                    directions[i, j, k, axis] = field[
                                        cell[0], cell[1], cell[2], rank, axis
                                    ]
