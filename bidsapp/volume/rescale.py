"""Change the voxel size while keeping the axes and the field of view."""

from typing import Literal

import numpy as np
from numba import prange

from bidsapp.compute.arrays import (
    Array,
    as_float32,
    in_c_order,
    parallel_kernel,
    serial_kernel,
    signed,
)
from bidsapp.volume.filters import add_scaled
from bidsapp.volume.grid import Grid, Volume

Interpolation = Literal["nearest", "linear", "cubic"]


def rescale(image: Array, shape: tuple[int, ...], interpolation: Interpolation = "linear") -> Array:
    """Divide an image's field of view into `shape` voxels (see `Grid.with_shape`).

    Axes that shrink are averaged by overlap, which keeps the integral. Axes that grow are
    interpolated. ``"nearest"`` does neither and keeps the data type, for labels.
    """
    if interpolation == "nearest":
        image = in_c_order(image)
        picks = [
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for old, new in zip(image.shape, shape, strict=True)
        ]
        for axis, pick in enumerate(picks):
            if pick.size != image.shape[axis]:
                image = image.take(pick, axis)
        return image.copy()
    result = as_float32(image)
    # The last axis does not vectorise, so it is done while the array is smallest.
    axes = (0, 1, 2) if np.prod(shape) < image.size else (2, 1, 0)
    for axis in axes:
        old, new = result.shape[axis], shape[axis]
        if old != new:
            edges = np.arange(new + 1) * old / new
            weights = _overlaps(old, edges) if new < old else _interpolant(old, new, interpolation)
            result = _along(axis, as_float32(weights), result)
    return result


def coarsen(volume: Volume, spacing_mm: float) -> Volume:
    """Average into voxels of about `spacing_mm`; axes that are already coarser stay."""
    grid = volume.grid.with_spacing(np.maximum(volume.grid.spacing_mm, spacing_mm))
    return Volume(rescale(volume.data, grid.shape), grid)


def average_into(volume: Volume, grid: Grid) -> Array:
    """Average by overlap into a grid whose axes are those of the volume. Outside it lies 0."""
    to_source = volume.grid.world_to_voxel @ grid.voxel_to_world
    result = as_float32(volume.data)
    for axis, size in enumerate(grid.shape):
        edges = to_source[axis, axis] * (np.arange(size + 1) - 0.5) + to_source[axis, 3] + 0.5
        # A header's rounding must not mix in the neighbours.
        result = _along(axis, as_float32(_overlaps(result.shape[axis], edges.round(4))), result)
    return result


def _along(axis: int, weights: Array, image: Array) -> Array:
    """Multiply one axis by a matrix that is mostly zero."""
    rows, columns = np.nonzero(weights)
    starts = np.searchsorted(rows, np.arange(len(weights) + 1))
    result = np.empty((*image.shape[:axis], len(weights), *image.shape[axis + 1 :]), np.float32)
    # The parallel loop must be long, so for the first axis it runs over the rows of the matrix.
    source, target = (
        array.reshape(int(np.prod(array.shape[:axis])), array.shape[axis], -1)
        for array in (image, result)
    )
    _combine(source, starts, np.ascontiguousarray(columns), weights[rows, columns], target)
    return result


@serial_kernel
def _combine_rows(
    source: Array,
    starts: Array,
    columns: Array,
    weights: Array,
    rows: tuple[int, int],
    target: Array,
) -> None:
    for row in range(*rows):
        if source.shape[1] == 1:
            total = np.float32(0)
            for n in range(starts[row], starts[row + 1]):
                total += weights[n] * source[columns[n], 0]
            target[row, 0] = total
            continue
        for k in range(source.shape[1]):
            target[row, k] = 0
        for n in range(starts[row], starts[row + 1]):
            add_scaled(target[row], source[columns[n]], weights[n])


@parallel_kernel
def _combine(source: Array, starts: Array, columns: Array, weights: Array, target: Array) -> None:
    blocks, count = target.shape[:2]
    # numba does not recognise a prange whose argument holds a branch.
    length = count if blocks == 1 else blocks
    for index in prange(length):
        n = signed(index)
        block, rows = (0, (n, n + 1)) if blocks == 1 else (n, (0, count))
        _combine_rows(source[block], starts, columns, weights, rows, target[block])


def _overlaps(old: int, edges: Array) -> Array:
    """The share that each of `old` voxels has in each interval between the `edges`."""
    covered = np.clip(edges[:, None] - np.arange(old), 0, 1)
    return np.asarray(np.diff(covered, axis=0) / np.diff(edges)[:, None])


def _interpolant(old: int, new: int, interpolation: Interpolation) -> Array:
    centres = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
    d = np.abs(centres[:, None] - np.arange(old))
    if interpolation == "linear":
        weights = np.maximum(1 - d, 0)
    else:  # Keys' cubic convolution with a = -0.5
        near = (1.5 * d - 2.5) * d * d + 1
        far = -0.5 * (d - 1) * (d - 2) ** 2
        weights = np.where(d <= 1, near, np.where(d < 2, far, 0))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
