"""Change the voxel size while keeping the axes and the field of view."""

from typing import Literal

import numpy as np
from scipy import sparse

from bidsapp.volume.arrays import Array, as_float32
from bidsapp.volume.grid import Volume

Interpolation = Literal["nearest", "linear", "cubic"]


def rescale(image: Array, shape: tuple[int, ...], interpolation: Interpolation = "linear") -> Array:
    """Divide an image's field of view into `shape` voxels (see `Grid.with_shape`).

    Axes that shrink are averaged by overlap, which keeps the integral. Axes that grow are
    interpolated. ``"nearest"`` does neither and keeps the data type, for labels.
    """
    if interpolation == "nearest":
        picks = [
            ((np.arange(new) + 0.5) * old / new).astype(int)
            for old, new in zip(image.shape, shape, strict=True)
        ]
        return image[np.ix_(*picks)]
    result = as_float32(image)
    # The last axis needs a transposed copy, so it is done while the array is smallest.
    axes = (0, 1, 2) if np.prod(shape) < image.size else (2, 1, 0)
    for axis in axes:
        old, new = result.shape[axis], shape[axis]
        if old != new:
            weights = _overlaps(old, new) if new < old else _interpolant(old, new, interpolation)
            moved = np.moveaxis(result, axis, 0)
            flat = sparse.csr_array(as_float32(weights)) @ moved.reshape(old, -1)
            result = np.moveaxis(flat.reshape(new, *moved.shape[1:]), 0, axis)
    return as_float32(result)


def coarsen(volume: Volume, spacing_mm: float) -> Volume:
    """Average into voxels of about `spacing_mm`; axes that are already coarser stay."""
    grid = volume.grid.with_spacing(np.maximum(volume.grid.spacing_mm, spacing_mm))
    return Volume(rescale(volume.data, grid.shape), grid)


def _overlaps(old: int, new: int) -> Array:
    edges = np.arange(new + 1)[:, None] * old / new
    covered = np.clip(edges - np.arange(old), 0, 1)
    return np.asarray(np.diff(covered, axis=0) * new / old)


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
