"""Tell whether a measured field wraps, unwrap it, and continue it beyond the brain."""

from dataclasses import dataclass

import numpy as np
from skimage.restoration import unwrap_phase

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._distortion.acquisition import FieldMap
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.histogram import isodata
from bidsapp.volume.morphology import dilate, erode, fill_holes, largest_component, opening
from bidsapp.volume.resample import Sampler

# Thinner than twice this, what is bright in the magnitude is scalp, orbit or noise. Their fat
# has another frequency, and the bone before them breaks the unwrapping.
_THINNEST_MM = 7.0
# The field's slope scales the signal, so a rough field gives bright specks.
_SMOOTHING_VOXELS = 0.7
# The field is continued beyond the brain at these reaches.
_REACHES_MM = (40.0, 12.0, 4.0)
# Echoes are at most 20 ms apart, so a map of a smaller range has not wrapped.
_LEAST_PERIOD_HZ = 50.0
# A background with a range up to this many times the brain's shows the same wrap more exactly.
_SAME_RANGE = 1.1
# The scanner tunes its frequency to the head. A median beyond this is the offset of a scale.
_MOST_OFFSET_HZ = 40.0
# Jumps by over three quarters of the range, against those by a half to three quarters. A wrap
# gives far more than 1, noise that takes every phase 1/3, and Gaussian noise nearly 0.
_LEAST_JUMP_RATIO = 0.2
_FEWEST_JUMPS = 5
# Of the image. No measured value is so common.
_LEAST_PADDED = 0.1


@dataclass(frozen=True, eq=False)
class Field:
    """A field that is unwrapped and continued beyond the brain.

    `hz` has no gaps, and was measured in the `brain`. `magnitude` is undistorted.

    `period_hz` is that of a wrap which no sidecar had stated.
    """

    hz: Volume
    brain: Mask
    magnitude: Volume
    period_hz: float | None = None


def continue_field(field: FieldMap) -> Field:
    """Unwrap and smooth the map in the brain, and continue it from there."""
    grid, hz = field.hz.grid, field.hz.data
    measured = _measured(field)
    period_hz = field.wraps_at_hz or _period_hz(hz, measured)
    hz, unstated_hz = np.where(measured, hz, 0).astype(float), None
    if period_hz:
        phase = np.angle(np.exp(2j * np.pi * hz / period_hz))
        turns = unwrap_phase(np.ma.masked_array(phase, ~measured), rng=0).filled(0) / (2 * np.pi)
        if field.wraps_at_hz or np.ptp((turns - hz / period_hz)[measured]) > 0.5:
            hz = (turns - np.round(np.median(turns[measured]))) * period_hz
            unstated_hz = None if field.wraps_at_hz else period_hz
    if abs(offset_hz := np.median(hz[measured])) > _MOST_OFFSET_HZ:
        hz -= offset_hz
    result = np.zeros(grid.shape, np.float32)
    for reach_mm in (*_REACHES_MM, _SMOOTHING_VOXELS * float(np.median(grid.spacing_mm))):
        trust = np.minimum(10 * gaussian(measured, reach_mm, grid.spacing_mm), 1)
        result += trust * (weighted_gaussian(hz, measured, reach_mm, grid.spacing_mm) - result)
    return Field(Volume(result, grid), measured, field.magnitude, unstated_hz)


def to_one(image: Volume) -> Volume:
    """Scale an image so that its brightest parts are about 1."""
    data = np.nan_to_num(image.data)
    return Volume(as_float32(data / max(np.quantile(data, 0.995), 1e-30)), image.grid)


def _measured(field: FieldMap) -> Mask:
    """Find the brain in the magnitude, as far as the map has values there."""
    grid, spacing_mm = field.hz.grid, field.hz.grid.spacing_mm
    root = np.sqrt(Sampler(grid).linear(to_one(field.magnitude)).clip(0))
    bright = root > isodata(root, 2).mean() if np.ptp(root) else root > 0
    # Single voxels of the brain hold the padding's value by chance.
    padded = opening(padding_of(field.hz.data), float(spacing_mm.max()), spacing_mm)
    bright &= np.isfinite(field.hz.data) & ~padded
    if not (core := erode(fill_holes(bright), _THINNEST_MM, spacing_mm)).any():
        raise UnusableImageError("The field map and its magnitude image show no head.")
    # Apart from the brain, a piece could be unwrapped by another number of turns.
    return largest_component(bright & dilate(largest_component(core), _THINNEST_MM, spacing_mm))


def _period_hz(hz: Array, brain: Mask) -> float | None:
    """Find the period of a map that the scanner has scaled to hertz, but not unwrapped."""
    everywhere = brain | ~padding_of(hz)
    within_hz, everywhere_hz = (float(np.ptp(hz[where])) for where in (brain, everywhere))
    is_same = everywhere_hz < _SAME_RANGE * within_hz
    has_jumps = is_circular(hz, brain) or (is_same and is_circular(hz, everywhere))
    if within_hz < _LEAST_PERIOD_HZ or not has_jumps:
        return None
    return everywhere_hz if is_same else within_hz


def is_circular(values: Array, region: Mask) -> bool:
    """Tell whether neighbours within the region jump from one end of its range to the other."""
    if not region.any() or not (span := np.ptp(values[region])):
        return False
    shares = np.where(region, values / span, np.nan)
    steps = [np.abs(np.diff(shares, axis=axis)) for axis in range(3)]
    far, half = (sum(int((step > least).sum()) for step in steps) for least in (0.75, 0.5))
    return far >= max(_LEAST_JUMP_RATIO * (half - far), _FEWEST_JUMPS)


def padding_of(values: Array) -> Mask:
    """Find the voxels that are missing, or hold the value with which the map was masked."""
    levels, counts = np.unique(values, return_counts=True, equal_nan=False)
    is_masked = len(levels) > 1 and counts.max() >= _LEAST_PADDED * values.size
    return np.asarray(~np.isfinite(values) | (is_masked & (values == levels[counts.argmax()])))
