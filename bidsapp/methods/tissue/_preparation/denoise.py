"""Spatially adaptive non-local means (Manjón et al. 2010), with Gaussian noise."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_CSF, PURE_GM, PURE_WM
from bidsapp.volume.filters import box_mean, gaussian
from bidsapp.volume.sheets import sheet_contrast

_SEARCH_RADIUS = 3
_PATCH_VOXELS = 27
# A tile with its halo stays in the cache while all offsets of the search window are tried.
_TILE = 24
# Patches reach one voxel, and so does the averaging of the weights of overlapping patches.
_HALO = _SEARCH_RADIUS + 2
# (1 - d / 8) ** 8 stands in for exp(-d), and ends at a finite distance.
_FALL_PER_DISTANCE = 0.125
# A patch counts at least as much as a match of this weight. With no good one, it keeps its values.
_LEAST_CENTRE_WEIGHT = 0.3

# One patch gives a noisy estimate of the noise, which itself changes only slowly over the image.
_NOISE_SIGMA_VOXELS = 1.5
# In white noise of variance 1, the smallest distance to nine neighbouring patches averages this.
_SMALLEST_DISTANCE_PER_VARIANCE = 1.30
# Against dividing by 0 in a blanked region: an SD, as a share of the mean.
_LEAST_NOISE_SHARE = 1e-4
# The same for an image that is 0 throughout.
_LEAST_VARIANCE = 1e-30

# A wide, weak filter deepens sulci and brightens gyral WM without raising the noise much.
_SHARPENING_SIGMA_VOXELS = 1.6
_WM_SHARPENING = 0.35
_CSF_SHARPENING = 0.35
# Blur leaves a step at half its height, but a sheet thinner than itself never reaches its own
# intensity. Such sheets get this share of their contrast again.
_SHEET_GAIN = 0.25


def denoise(image: Array, strength: float = 1.0) -> Array:
    """Average each 3 x 3 x 3 patch with the similar ones in a 7 x 7 x 7 window.

    Similarity is judged against the local noise variance times `strength`, so noise may vary
    over the image, as it does with parallel imaging. A strength of 0 returns the image.
    """
    image = as_float32(image)
    if strength == 0:
        return image
    bandwidth = strength * local_noise_variance(image)
    floor = (_LEAST_NOISE_SHARE * float(np.abs(image).mean())) ** 2 + _LEAST_VARIANCE
    pads = [(_HALO, _HALO + -size % _TILE) for size in image.shape[:2]] + [(_HALO, _HALO)]
    padded = np.pad(image, pads, mode="reflect")
    # The kernel sums over a patch where the method takes the mean.
    precision = np.pad(as_float32(1 / (_PATCH_VOXELS * (bandwidth + floor))), pads, mode="edge")
    result = np.empty_like(padded)
    _filter_tiles(padded, precision, result)
    return np.ascontiguousarray(result[tuple(slice(_HALO, _HALO + n) for n in image.shape)])


def sharpen(scaled: Array, voxel_size: Array) -> Array:
    """Undo some of the blur of scanner and filter, which fills narrow sulci and thins gyral WM.

    `scaled` is on the tissue scale, and `voxel_size` the size of an acquired voxel in its voxels.
    Each boundary is sharpened by itself, or the step from CSF would leave a rim as bright as WM.
    """
    mixed = (scaled > PURE_CSF) & (scaled < PURE_WM)
    sheets = _SHEET_GAIN * sheet_contrast(scaled, PURE_GM, mixed, voxel_size)
    inner, outer = np.maximum(scaled, PURE_GM), np.minimum(scaled, PURE_GM)
    for side, strength in ((inner, _WM_SHARPENING), (outer, _CSF_SHARPENING)):
        side += strength * (side - gaussian(side, _SHARPENING_SIGMA_VOXELS * voxel_size))
    return np.asarray(np.maximum(inner, PURE_GM) + np.minimum(outer, PURE_GM) - PURE_GM + sheets)


def local_noise_variance(image: Array) -> Array:
    """Estimate the noise variance from the most similar neighbouring patch.

    Patches of the image minus its local mean differ least along an edge, and there by noise only.
    """
    detail = np.pad(image - box_mean(image, 1), 2, mode="reflect")
    nx, ny, nz = image.shape
    centre = detail[2:-2, 2:-2, 2:-2]
    smallest = np.full(image.shape, np.inf, np.float32)
    # Two voxels along an axis or one along a diagonal: noise is often correlated over one voxel.
    for x, y, z in (
        (2, 0, 0), (0, 2, 0), (0, 0, 2),
        (1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1),
    ):  # fmt: skip
        other = detail[2 + x : 2 + x + nx, 2 + y : 2 + y + ny, 2 + z : 2 + z + nz]
        squares = by_slabs(lambda first, second: (first - second) ** 2, centre, other)
        np.minimum(smallest, box_mean(squares, 1), out=smallest)
    smooth = gaussian(smallest, _NOISE_SIGMA_VOXELS)
    return np.asarray(smooth / np.float32(_SMALLEST_DISTANCE_PER_VARIANCE))


@serial_kernel
def _sum_three(values: Array, stride: int, result: Array) -> None:
    count = values.size - 2 * stride
    before, at, after, out = values[:count], values[stride:], values[2 * stride :], result[stride:]
    for n in range(count):
        out[n] = before[n] + at[n] + after[n]


@serial_kernel
def _sum_patches(values: Array, row: int, plane: int, result: Array) -> None:
    _sum_three(values, 1, result)
    _sum_three(result, row, values)
    _sum_three(values, plane, result)


@serial_kernel
def _filter_tile(image: Array, precision: Array, x0: int, y0: int, result: Array) -> None:
    # The tile is flattened, so that every step is one long loop that vectorises. Values that
    # wrap around a row or plane only ever reach the halo.
    edge, row = _TILE + 2 * _HALO, image.shape[2]
    plane = edge * row
    tile = image[x0 : x0 + edge, y0 : y0 + edge].copy().ravel()
    first = _SEARCH_RADIUS * (plane + row + 1)
    count = tile.size - 2 * first
    centre = tile[first : first + count]
    scale = precision[x0 : x0 + edge, y0 : y0 + edge].copy().ravel()[first:]
    scratch, sums = np.zeros(count, np.float32), np.zeros(count, np.float32)
    total, weights = np.zeros(count, np.float32), np.zeros(count, np.float32)
    largest = np.zeros(count, np.float32)
    for x in range(-_SEARCH_RADIUS, _SEARCH_RADIUS + 1):
        for y in range(-_SEARCH_RADIUS, _SEARCH_RADIUS + 1):
            for z in range(-_SEARCH_RADIUS, _SEARCH_RADIUS + 1):
                # The corners of the window cost much and seldom hold a similar patch.
                if not 0 < x * x + y * y + z * z <= _SEARCH_RADIUS**2 + 1:
                    continue
                other = tile[first + x * plane + y * row + z :]
                for n in range(count):
                    scratch[n] = (centre[n] - other[n]) ** 2
                _sum_patches(scratch, row, plane, sums)
                for n in range(count):
                    fall = np.float32(_FALL_PER_DISTANCE) * sums[n] * scale[n]
                    weight = max(np.float32(1) - fall, np.float32(0))
                    weight *= weight
                    weight *= weight
                    scratch[n] = weight * weight
                _sum_patches(scratch, row, plane, sums)
                for n in range(count):
                    total[n] += sums[n] * other[n]
                    weights[n] += sums[n]
                    largest[n] = max(largest[n], sums[n])
    for i in range(_HALO, _HALO + _TILE):
        for j in range(_HALO, _HALO + _TILE):
            for k in range(_HALO, row - _HALO):
                n = i * plane + j * row + k - first
                centre_weight = max(largest[n], np.float32(_PATCH_VOXELS * _LEAST_CENTRE_WEIGHT))
                result[x0 + i, y0 + j, k] = (total[n] + centre_weight * centre[n]) / (
                    weights[n] + centre_weight
                )


@parallel_kernel
def _filter_tiles(image: Array, precision: Array, result: Array) -> None:
    across = (image.shape[1] - 2 * _HALO) // _TILE
    for tile in prange((image.shape[0] - 2 * _HALO) // _TILE * across):
        index = signed(tile)
        _filter_tile(image, precision, index // across * _TILE, index % across * _TILE, result)
