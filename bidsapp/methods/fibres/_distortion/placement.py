"""Bring a field that was measured apart from the series onto it, with the right sign and scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._distortion.field_map import Field, to_one
from bidsapp.methods.fibres._preprocessing.motion import can_be_registered
from bidsapp.methods.fibres._preprocessing.motion_estimation import draw_points
from bidsapp.methods.fibres._preprocessing.warp import unwarp
from bidsapp.registration.pyramid import blurred_for
from bidsapp.registration.rigid import refine_rigid
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler, sample_points

_LEVELS_MM = (8.0, 4.0, 2.0)
_MARGIN_MM = 4.0
# Of the brain, which a pair or a field map must show.
_LEAST_COVERED = 0.8
# The share by which mutual information must differ to be more than the effect of resampling.
_CLEAR = 0.025
# A field changes the misfit with the T1w by this many times the share of the mutual information.
_T1W_RANGE = 3.0
# The images tell the scale to within this factor, so a sidecar's stays within it.
_SAME_SCALE = 1.3
# Scales are tried in steps of this factor, up to 8 times either way: radians for turns is 6.3.
_STEP = 2**0.5
_MOST_STEPS = 6


@dataclass(frozen=True, eq=False)
class PlacedField:
    """A field's `shift_mm` on the series, which is `factor` times what the sidecars give."""

    shift_mm: Array
    factor: float


def place_field(
    field: Field,
    b0: Volume,
    mask: Mask,
    axis: int,
    mm_per_hz: float,
    *,
    has_sign: bool,
    has_scale: bool,
    t1w_misfit: Callable[[Array], float] | None,
) -> PlacedField:
    """Register the magnitude to the unweighted image as that is corrected, and check the field.

    The sign and scale are those under which the series best fits the magnitude and the T1w.
    Those that the sidecars have stay, unless others are clearly better.
    """
    grid = b0.grid
    points_mm = draw_points(grid, dilate(mask, _MARGIN_MM, grid.spacing_mm))
    magnitudes = [blurred_for(to_one(field.magnitude), level_mm) for level_mm in _LEVELS_MM]

    def shift_mm(factor: float, pose: Array) -> Array:
        return np.float32(factor * mm_per_hz) * Sampler(grid, pose).linear(field.hz, None)

    @cache
    def register(factor: float) -> tuple[Array, float]:
        pose = np.eye(4)
        for level_mm, magnitude in zip(_LEVELS_MM, magnitudes, strict=True):
            image = to_one(Volume(unwarp(b0, axis, shift_mm(factor, pose), np.eye(4)), grid))
            values = sample_points(blurred_for(image, level_mm), points_mm)
            fit = refine_rigid(points_mm, values, magnitude, pose)
            # A thin slab would slide, and keeps the headers' pose.
            pose = fit.fixed_to_moving if can_be_registered(mask, grid) else pose
        return pose, fit.similarity

    @cache
    def quality(factor: float) -> float:
        pose, information = register(factor)
        votes = [np.log(max(information, 1e-30))]
        if t1w_misfit:
            votes.append(-np.log(max(t1w_misfit(shift_mm(factor, pose)), 1e-30)) / _T1W_RANGE)
        return float(np.mean(votes))

    near = Volume(dilate(field.brain, 2 * _MARGIN_MM, field.hz.grid.spacing_mm), field.hz.grid)
    require_cover("The field map", Sampler(grid, register(0)[0]).linear(near)[mask] > 0.5)
    factor = _best_factor(quality, has_sign, has_scale)
    is_as_stated = has_sign and has_scale and factor == 1
    if quality(factor) - quality(0) < (-_CLEAR if is_as_stated else _CLEAR):
        raise UnusableImageError(
            "With no sign or scale does the field make the series fit the anatomy better. The "
            "series may be corrected already, or its phase encoding may lie along another axis."
        )
    return PlacedField(shift_mm(factor, register(factor)[0]), factor)


def require_cover(name: str, is_seen: Mask) -> None:
    """Raise UnusableImageError if the image `name` shows too few of the brain's voxels."""
    if (share := is_seen.mean()) < _LEAST_COVERED:
        raise UnusableImageError(f"{name} shows only {share:.0%} of the brain in the series.")


def _best_factor(quality: Callable[[float], float], has_sign: bool, has_scale: bool) -> float:
    """Choose the sign, climb to the best scale, and refine that by a parabola."""
    # A field that is several times too strong fits badly with either sign.
    start = 0
    while start > -_MOST_STEPS and max(quality(x * _STEP**start) for x in (1, -1)) < quality(0):
        start -= 2
    sign = -1 if quality(-(_STEP**start)) - quality(_STEP**start) > _CLEAR * has_sign else 1

    def at(step: int) -> float:
        return quality(sign * _STEP**step)

    step = start
    while abs(step) <= _MOST_STEPS and at(better := max(step - 1, step + 1, key=at)) > at(step):
        step = better
    if has_scale and at(step) - at(0) < _CLEAR:
        return sign
    if abs(step) > _MOST_STEPS:
        return 0
    steps = step - 1, step, step + 1
    bend, slope, _ = np.polyfit([_STEP**n for n in steps], list(map(at, steps)), 2)
    scale = float(-slope / (2 * bend) if bend < 0 else _STEP**step)
    return sign if has_scale and 1 / _SAME_SCALE < scale < _SAME_SCALE else sign * scale
