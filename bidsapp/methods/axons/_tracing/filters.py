"""Filters on the last two axes of a tile, with Broser's sizes in micrometres."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32, serial_kernel
from bidsapp.volume.filters import gaussian_taps

SMOOTHING_UM = 0.3
_LEAST_SMOOTHING_PIXELS = 0.6
_MEAN_UM = 4.2
# About an axon's width: what is finer than this is in focus.
_FOCUS_UM = 2.0
# The rim of a wide spot survives the top-hat, but this far beside it the background rises.
BESIDE_UM = 1.5
# On a rim, it rises by more than this share of the height.
RIM = 0.6
_ABOVE_ALL = np.float32(1e30)
_BINOMIAL = np.array([1, 4, 6, 4, 1]) / 16


def grey_dilation(values: Array, radius: int) -> Array:
    """Take the maximum within a square, of floats without NaN or of a mask."""
    return _extreme(values, radius, True)


def grey_erosion(values: Array, radius: int) -> Array:
    """Take the minimum within a square, of floats without NaN or of a mask."""
    return _extreme(values, radius, False)


def smooth(planes: Array, pixel_um: float, sigma_um: float = SMOOTHING_UM) -> Array:
    """Smooth each plane with a Gaussian."""
    return _correlate(planes, gaussian_taps(max(sigma_um / pixel_um, _LEAST_SMOOTHING_PIXELS)))


def smooth_further(planes: Array, sigma_pixels: float) -> Array:
    """Smooth further what is smooth already, for which five taps far apart are enough."""
    if sigma_pixels < 1:
        return _correlate(planes, gaussian_taps(sigma_pixels))
    return _correlate(planes, _BINOMIAL, round(sigma_pixels))


def fuse(planes: Array, pixel_um: float, grey_step: float | None) -> Array:
    """Fuse a stack with bright axons by the maximum, or with `grey_step`, by Broser's mean.

    That weights each plane by the exponential of its sharpness, counted in grey steps.
    """
    if len(planes) == 1 or grey_step is None:
        return np.asarray(planes.max(axis=0) if len(planes) > 1 else planes[0])
    sharpness = planes - smooth(planes, pixel_um, _FOCUS_UM)
    weights = np.exp((sharpness - sharpness.max(axis=0)) / np.float32(grey_step))
    return np.asarray((planes * weights).sum(axis=0) / weights.sum(axis=0))


def top_hat(image: Array, radius: int) -> tuple[Array, Array]:
    """Give the white top-hat by a square of this radius, 0 at NaN, and the opening below it."""
    if not np.isnan(image.min()):
        background = grey_dilation(grey_erosion(image, radius), radius)
        return image - background, background
    background = grey_dilation(grey_erosion(np.fmin(image, _ABOVE_ALL), radius), radius)
    return np.fmax(image - background, np.float32(0)), background


@dataclass(frozen=True, eq=False)
class Ridges:
    """The bright lines of an image: `height` is the top-hat, and `mean` its local mean."""

    height: Array
    mean: Array
    background: Array


def find_ridges(fused: Array, pixel_um: float, widest_um: float) -> Ridges:
    """Part what is narrower than `widest_um` from the background."""
    height, background = top_hat(fused, max(1, round(widest_um / 2 / pixel_um)))
    width = 1 + 2 * max(2, round((_MEAN_UM / pixel_um - 1) / 2))
    return Ridges(height, _correlate(height, np.full(width, 1 / width)), background)


def _correlate(values: Array, taps: Array, stride: int = 1) -> Array:
    """Correlate the rows and the columns with symmetric taps that lie `stride` pixels apart.

    It goes row by row, as a tile's planes are too large for the cache, unlike those of a head. With
    the separable filter of `bidsapp.volume.filters`, which also rounds otherwise, a confocal stack
    took 15 % longer to trace.
    """
    planes = as_float32(values).reshape(-1, *values.shape[-2:])
    result = np.empty_like(planes)
    _slide(planes, as_float32(taps), stride, result)
    return result.reshape(values.shape)


def _extreme(values: Array, radius: int, is_dilation: bool) -> Array:
    planes = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
    planes = planes.view(np.uint8) if planes.dtype == bool else as_float32(planes)
    result = np.empty_like(planes)
    _slide_extreme(planes, radius, is_dilation, result)
    return (result.view(bool) if values.dtype == bool else result).reshape(values.shape)


@serial_kernel
def _repeat_ends(line: Array, radius: int) -> None:
    for n in range(radius):
        line[n], line[-1 - n] = line[radius], line[-1 - radius]


@serial_kernel
def _add_pair(total: Array, line: Array, other: Array, weight: float, is_first: bool) -> None:
    if is_first:
        for n in range(total.size):
            total[n] = weight * (line[n] + other[n])
    else:
        for n in range(total.size):
            total[n] += weight * (line[n] + other[n])


@serial_kernel
def _slide(planes: Array, taps: Array, stride: int, result: Array) -> None:
    """Correlate down the columns, then along the rows. Each pass adds two symmetric taps."""
    rows, columns, count = planes.shape[1], planes.shape[2], taps.size // 2
    radius, weights = count * stride, taps[count:].copy()
    weights[0] /= 2
    line = np.empty(columns + 2 * radius, planes.dtype)
    inner = line[radius : radius + columns]
    for plane in range(len(planes)):
        image = planes[plane]
        for row in range(rows):
            for tap in range(count + 1):
                above, below = max(row - tap * stride, 0), min(row + tap * stride, rows - 1)
                _add_pair(inner, image[above], image[below], weights[tap], tap == 0)
            _repeat_ends(line, radius)
            for tap in range(count + 1):
                left, right = line[radius - tap * stride :], line[radius + tap * stride :]
                _add_pair(result[plane, row], left, right, weights[tap], tap == 0)


@serial_kernel
def _pick(line: Array, other: Array, is_dilation: bool, result: Array) -> None:
    # `result` is a third array, since a loop that may keep a value is not vectorised well.
    if is_dilation:
        for n in range(result.size):
            result[n] = line[n] if line[n] > other[n] else other[n]
    else:
        for n in range(result.size):
            result[n] = line[n] if line[n] < other[n] else other[n]


@serial_kernel
def _slide_extreme(planes: Array, radius: int, is_dilation: bool, result: Array) -> None:
    """Dilate or erode: columns by van Herk's (1992) blocks, rows by doubling the window."""
    rows, columns, width = planes.shape[1], planes.shape[2], 2 * radius + 1
    above, below = np.empty((width, columns), planes.dtype), np.empty((2, columns), planes.dtype)
    lines = np.empty((2, columns + 2 * radius), planes.dtype)
    for plane in range(len(planes)):
        image = planes[plane]
        for row in range(rows):
            place, newest = row % width, image[min(row + radius, rows - 1)]
            if place == 0:
                for n in range(width - 1, -1, -1):
                    source = image[min(max(row - radius + n, 0), rows - 1)]
                    _pick(source, above[n + 1] if n < width - 1 else source, is_dilation, above[n])
            _pick(newest, below[1 - row % 2] if place else newest, is_dilation, below[row % 2])
            _pick(above[place], below[row % 2], is_dilation, lines[0, radius : radius + columns])
            _repeat_ends(lines[0], radius)
            span, now = 1, 0
            while 2 * span < width:
                shorter = lines[1 - now, : lines.shape[1] - 2 * span + 1]
                _pick(lines[now], lines[now, span:], is_dilation, shorter)
                span, now = 2 * span, 1 - now
            _pick(lines[now], lines[now, width - span :], is_dilation, result[plane, row])
