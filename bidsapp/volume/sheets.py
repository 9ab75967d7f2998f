"""Find thin sheets that are brighter or darker than what lies on both sides of them."""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.volume.filters import gaussian
from bidsapp.volume.resample import value_at

_Vector = tuple[float, float, float]

# In acquired voxels. A sheet's direction is read at this scale.
_SIGMA_VOXELS = 0.7
# Its sides lie beyond its blur.
_SIDE_VOXELS = 1.8
# In a sheet one curvature far exceeds the others, so a few steps find its direction.
_POWER_STEPS = 5
_LEAST_CURVATURE = 1e-20


def sheet_contrast(image: Array, level: float, where: Mask, voxel_size: Array) -> Array:
    """By how much a voxel exceeds (positive) or falls short of `level` and both of its sides.

    The sides lie along the strongest curvature. The result is 0 on a step, and outside `where`.
    Bright tubes and spots count less, the rounder they are. `voxel_size` (3,) is the size of an
    acquired voxel in the image's voxels.
    """
    image = as_float32(image)
    contrast, smooth = np.zeros_like(image), gaussian(image, _SIGMA_VOXELS * voxel_size)
    reach = _SIDE_VOXELS * np.asarray(voxel_size, float)
    _contrast(image, smooth, float(level), np.ascontiguousarray(where), reach, contrast)
    return contrast


@serial_kernel
def _hessian(f: Array, i: int, j: int, k: int) -> tuple[_Vector, _Vector, _Vector]:
    twice = 2.0 * f[i, j, k]
    xx = f[i + 1, j, k] + f[i - 1, j, k] - twice
    yy = f[i, j + 1, k] + f[i, j - 1, k] - twice
    zz = f[i, j, k + 1] + f[i, j, k - 1] - twice
    xy = (f[i + 1, j + 1, k] + f[i - 1, j - 1, k] - f[i + 1, j - 1, k] - f[i - 1, j + 1, k]) / 4.0
    xz = (f[i + 1, j, k + 1] + f[i - 1, j, k - 1] - f[i + 1, j, k - 1] - f[i - 1, j, k + 1]) / 4.0
    yz = (f[i, j + 1, k + 1] + f[i, j - 1, k - 1] - f[i, j + 1, k - 1] - f[i, j - 1, k + 1]) / 4.0
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)


@serial_kernel
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@serial_kernel
def _across(a: _Vector, b: _Vector, c: _Vector) -> tuple[_Vector, float]:
    # The main eigenvector of the matrix with these rows, and 1 for a sheet down to 0 for a tube.
    aa, bb, cc = _dot(a, a), _dot(b, b), _dot(c, c)
    normal, size = a if aa >= max(bb, cc) else b if bb >= cc else c, 0.0
    for _ in range(_POWER_STEPS):
        normal = _dot(a, normal), _dot(b, normal), _dot(c, normal)
        size = math.sqrt(_dot(normal, normal)) + _LEAST_CURVATURE
        normal = normal[0] / size, normal[1] / size, normal[2] / size
    return normal, max(1 - math.sqrt(max(aa + bb + cc - size * size, 0.0)) / size, 0.0)


@parallel_kernel
def _contrast(
    image: Array, smooth: Array, level: float, where: Array, reach: Array, contrast: Array
) -> None:
    nx, ny, nz = image.shape
    for plane in prange(1, nx - 1):
        i = signed(plane)
        for j in range(1, ny - 1):
            for k in range(1, nz - 1):
                if not where[i, j, k]:
                    continue
                a, b, c = _hessian(smooth, i, j, k)
                normal, flatness = _across(a, b, c)
                x, y, z = normal[0] * reach[0], normal[1] * reach[1], normal[2] * reach[2]
                ahead = value_at(image, i + x, j + y, k + z)
                behind = value_at(image, i - x, j - y, k - z)
                above = max(image[i, j, k] - max(ahead, behind, level), 0.0)
                below = max(min(ahead, behind, level) - image[i, j, k], 0.0)
                contrast[i, j, k] = flatness * above - below
