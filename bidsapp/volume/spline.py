"""Cubic B-spline interpolation, which blurs too little for the blur to depend on the pose."""

import numpy as np
from numba import prange
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel, serial_kernel
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import Sampler


class Spline:
    """An image that passes through its voxels' values, and is mirrored at its edges."""

    def __init__(self, image: Volume) -> None:
        self.grid = image.grid
        self._coefficients = ndimage.spline_filter(as_float32(image.data), 3, np.float32, "mirror")

    def sampled(self, sampler: Sampler, where: Mask | None = None) -> Array:
        """Interpolate at the places where `Sampler.linear` would, and give 0 outside `where`."""
        result = np.zeros(sampler.target.shape, np.float32)
        to_source = self.grid.world_to_voxel @ sampler.affine
        shift = sampler.displacement_mm
        _tricubic(
            self._coefficients,
            as_float32(to_source @ sampler.target.voxel_to_world),
            as_float32(to_source),
            as_float32(np.zeros((3, 0, 0, 0)) if shift is None else shift),
            np.ones(result.shape, bool) if where is None else np.ascontiguousarray(where),
            result,
        )
        return result


@serial_kernel
def _taps(position: float, size: int, indices: Array, weights: Array) -> None:
    clamped = min(max(np.float32(position), np.float32(0)), np.float32(size - 1))
    low = int(clamped)
    t = clamped - np.float32(low)
    s, sixth = np.float32(1) - t, np.float32(1 / 6)
    weights[0], weights[3] = sixth * s * s * s, sixth * t * t * t
    weights[1] = np.float32(2 / 3) - t * t + np.float32(0.5) * t * t * t
    weights[2] = np.float32(1) - weights[0] - weights[1] - weights[3]
    for n in range(4):
        index = abs(low - 1 + n)
        indices[n] = max(min(index, 2 * (size - 1) - index), 0)


@parallel_kernel
def _tricubic(
    image: Array, index_to_source: Array, to_source: Array, shift: Array, where: Mask, result: Array
) -> None:
    for i in prange(result.shape[0]):
        indices, weights = np.empty((3, 4), np.uint32), np.empty((3, 4), np.float32)
        xs, ys, zs = indices[0], indices[1], indices[2]
        wx, wy, wz = weights[0], weights[1], weights[2]
        place = np.empty(3, np.float32)
        for j in range(result.shape[1]):
            for k in range(result.shape[2]):
                if not where[i, j, k]:
                    continue
                for axis in range(3):
                    place[axis] = (
                        index_to_source[axis, 0] * np.float32(i)
                        + index_to_source[axis, 1] * np.float32(j)
                        + index_to_source[axis, 2] * np.float32(k)
                        + index_to_source[axis, 3]
                    )
                    if shift.size:
                        for c in range(3):
                            place[axis] += to_source[axis, c] * shift[c, i, j, k]
                _taps(place[0], image.shape[0], xs, wx)
                _taps(place[1], image.shape[1], ys, wy)
                _taps(place[2], image.shape[2], zs, wz)
                total = np.float32(0)
                for a in range(4):
                    for b in range(4):
                        x, y = xs[a], ys[b]
                        total += (wx[a] * wy[b]) * (
                            wz[0] * image[x, y, zs[0]]
                            + wz[1] * image[x, y, zs[1]]
                            + wz[2] * image[x, y, zs[2]]
                            + wz[3] * image[x, y, zs[3]]
                        )
                result[i, j, k] = total
