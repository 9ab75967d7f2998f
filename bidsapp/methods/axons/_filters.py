"""Filters on the last two axes of a tile, with Broser's sizes in micrometres."""

from dataclasses import dataclass

import numpy as np

from bidsapp.volume.arrays import Array, as_float32, serial_kernel
from bidsapp.volume.filters import gaussian_taps

_SMOOTHING_UM, _LEAST_SMOOTHING_PIXELS = 0.3, 0.6
_MEAN_UM = 4.2
# About an axon's width: what is finer than this is in focus.
_FOCUS_UM = 2.0
_ABOVE_ALL = np.float32(1e30)
_SUM, _MINIMUM, _MAXIMUM = range(3)


def highest(values: Array, radius: int) -> Array:
    """The maximum within a square, of floats without NaN or of a mask."""
    return _filtered(values, np.ones(2 * radius + 1), _MAXIMUM)


def lowest(values: Array, radius: int) -> Array:
    return _filtered(values, np.ones(2 * radius + 1), _MINIMUM)


def smooth(planes: Array, pixel_um: float, sigma_um: float = _SMOOTHING_UM) -> Array:
    return _filtered(planes, gaussian_taps(max(sigma_um / pixel_um, _LEAST_SMOOTHING_PIXELS)), _SUM)


def fuse(planes: Array, pixel_um: float, grey_step: float | None) -> Array:
    """One plane from a stack with bright axons: the maximum, or with `grey_step`, Broser's mean.

    That weights each plane by the exponential of its sharpness, counted in grey steps.
    """
    if len(planes) == 1 or grey_step is None:
        return np.asarray(planes.max(axis=0))
    sharpness = planes - smooth(planes, pixel_um, _FOCUS_UM)
    weights = np.exp((sharpness - sharpness.max(axis=0)) / np.float32(grey_step))
    return np.asarray((planes * weights).sum(axis=0) / weights.sum(axis=0))


def top_hat(image: Array, radius: int) -> tuple[Array, Array]:
    """What a square of this radius does not fit under, 0 at NaN, and the background below it."""
    background = highest(lowest(np.fmin(image, _ABOVE_ALL), radius), radius)
    return np.fmax(image - background, np.float32(0)), background


@dataclass(frozen=True, eq=False)
class Ridges:
    """`height` is the top-hat, and `mean` its local mean."""

    height: Array
    mean: Array
    background: Array


def find_ridges(fused: Array, pixel_um: float, widest_um: float) -> Ridges:
    height, background = top_hat(fused, max(1, round(widest_um / 2 / pixel_um)))
    width = 1 + 2 * max(2, round((_MEAN_UM / pixel_um - 1) / 2))
    return Ridges(height, _filtered(height, np.full(width, 1 / width), _SUM), background)


def _filtered(values: Array, taps: Array, kind: int) -> Array:
    """Row by row: a tile's planes are too large for the cache, unlike those of a head."""
    planes = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
    planes = planes.view(np.uint8) if planes.dtype == bool else as_float32(planes)
    result = np.empty_like(planes)
    _slide(planes, as_float32(taps), kind, result)
    return (result.view(bool) if values.dtype == bool else result).reshape(values.shape)


@serial_kernel
def _combine(total: Array, values: Array, weight: float, kind: int, is_first: bool) -> None:
    if is_first:
        for n in range(total.size):
            total[n] = weight * values[n]
    elif kind == _SUM:
        for n in range(total.size):
            total[n] += weight * values[n]
    elif kind == _MINIMUM:
        for n in range(total.size):
            total[n] = values[n] if values[n] < total[n] else total[n]
    else:
        for n in range(total.size):
            total[n] = values[n] if values[n] > total[n] else total[n]


@serial_kernel
def _slide(planes: Array, taps: Array, kind: int, result: Array) -> None:
    rows, columns, radius = planes.shape[1], planes.shape[2], taps.size // 2
    line = np.empty(columns + 2 * radius, planes.dtype)
    inner = line[radius : radius + columns]
    for plane in range(len(planes)):
        for row in range(rows):
            for tap in range(taps.size):
                source = min(max(row + tap - radius, 0), rows - 1)
                _combine(inner, planes[plane, source], taps[tap], kind, tap == 0)
            for n in range(radius):
                line[n], line[radius + columns + n] = inner[0], inner[-1]
            for tap in range(taps.size):
                _combine(result[plane, row], line[tap:], taps[tap], kind, tap == 0)
