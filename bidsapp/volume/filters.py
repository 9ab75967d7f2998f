"""Linear filters and local statistics. Images continue past their edges with the edge value."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.compute.machine import weighted_sums
from bidsapp.compute.threads import by_slabs


def gaussian(
    image: Array,
    sigma_mm: float | Array,
    spacing_mm: Array | float = 1.0,
    out: Array | None = None,
) -> Array:
    """Smooth a 3-D image with a Gaussian that is cut off at three standard deviations.

    `out` is another float32 array of its shape, which takes the result.
    """
    sigmas = np.broadcast_to(np.divide(sigma_mm, spacing_mm), 3)
    return _separable(image, [gaussian_taps(sigma) for sigma in sigmas], out)


def gaussian_taps(sigma: float) -> Array:
    radius = int(3 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return as_float32(weights / weights.sum())


def box_mean(image: Array, radius_voxels: int) -> Array:
    """The mean over a cube of edge ``2 * radius_voxels + 1``."""
    width = 2 * radius_voxels + 1
    return _separable(image, [np.full(width, 1 / width, np.float32)] * 3)


def weighted_gaussian(image: Array, weight: Array, sigma_mm: float, spacing_mm: Array) -> Array:
    """Smooth with voxel weights, such as a mask. The result is 0 where no weight reaches."""
    total = gaussian(weight, sigma_mm, spacing_mm)
    return np.asarray(gaussian(image * weight, sigma_mm, spacing_mm) / np.maximum(total, 1e-12))


def gradient(image: Array, spacing_mm: Array | float = 1.0) -> Array:
    """Central differences (3, X, Y, Z) along the array axes, per millimetre."""
    result = np.empty((3, *image.shape), np.float32)
    _central_differences(
        as_float32(image), as_float32(0.5 / np.broadcast_to(spacing_mm, 3)), result
    )
    return result


def gradient_magnitude(image: Array, spacing_mm: Array) -> Array:
    slopes = gradient(image, spacing_mm)
    return by_slabs(lambda x, y, z: np.sqrt(x * x + y * y + z * z), *slopes)


def _separable(image: Array, taps: list[Array], out: Array | None = None) -> Array:
    result = np.empty(image.shape, np.float32) if out is None else out
    _correlate(as_float32(image), taps[0], taps[1], taps[2], result)
    return result


@serial_kernel
def add_scaled(total: Array, values: Array, weight: float) -> None:
    """Add weighted `values`, which may be the longer array, to `total`. For other kernels."""
    for index in range(total.size):
        total[index] += weight * values[index]


@serial_kernel
def _correlate_plane(
    image: Array, i: int, taps_x: Array, taps_y: Array, taps_z: Array, result: Array
) -> None:
    # All three axes are filtered while the plane is in the cache.
    nx, ny, nz = image.shape
    radius_y, radius_z = taps_y.size // 2, taps_z.size // 2
    width, source, target = nz + 2 * radius_z, image.reshape(-1), result.reshape(-1)
    offsets = np.empty(taps_x.size, np.int64)
    plane = np.empty((ny + 2 * radius_y) * nz, np.float32)
    for tap in range(taps_x.size):
        offsets[tap] = min(max(i + tap - taps_x.size // 2, 0), nx - 1) * ny * nz
    weighted_sums(source, 0, offsets, taps_x, plane, radius_y * nz, ny * nz)
    for j in range(radius_y):
        for k in range(nz):
            plane[j * nz + k] = plane[radius_y * nz + k]
            plane[(radius_y + ny + j) * nz + k] = plane[(radius_y + ny - 1) * nz + k]
    along_y, along_z = np.arange(taps_y.size) * nz, np.arange(taps_z.size)
    rows = np.empty(ny * width, np.float32)
    for j in range(ny):
        start = j * width + radius_z
        weighted_sums(plane, j * nz, along_y, taps_y, rows, start, nz)
        for k in range(radius_z):
            rows[start - 1 - k], rows[start + nz + k] = rows[start], rows[start + nz - 1]
    for j in range(ny):
        weighted_sums(rows, j * width, along_z, taps_z, target, (i * ny + j) * nz, nz)


@parallel_kernel
def _correlate(image: Array, taps_x: Array, taps_y: Array, taps_z: Array, result: Array) -> None:
    for i in prange(image.shape[0]):
        _correlate_plane(image, signed(i), taps_x, taps_y, taps_z, result)


@parallel_kernel
def _central_differences(image: Array, scale: Array, result: Array) -> None:
    nx, ny, nz = image.shape
    for plane in prange(nx):
        i = signed(plane)
        for j in range(ny):
            left, right = image[max(i - 1, 0), j], image[min(i + 1, nx - 1), j]
            back, front = image[i, max(j - 1, 0)], image[i, min(j + 1, ny - 1)]
            row = image[i, j]
            for k in range(nz):
                result[0, i, j, k] = (right[k] - left[k]) * scale[0]
                result[1, i, j, k] = (front[k] - back[k]) * scale[1]
            for k in range(nz):
                result[2, i, j, k] = (row[min(k + 1, nz - 1)] - row[max(k - 1, 0)]) * scale[2]
