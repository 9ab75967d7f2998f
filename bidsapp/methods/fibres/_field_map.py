"""Bring a field that was measured apart from the series onto it."""

from dataclasses import dataclass

import numpy as np
from skimage.restoration import unwrap_phase

from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._acquisition import FieldMap
from bidsapp.methods.fibres._motion import can_be_registered
from bidsapp.methods.fibres._tracker import draw_points
from bidsapp.methods.fibres._warp import unwarp
from bidsapp.volume.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.histogram import isodata
from bidsapp.volume.morphology import dilate, largest_component, opening
from bidsapp.volume.registration.pyramid import blurred_for
from bidsapp.volume.registration.rigid import refine_rigid
from bidsapp.volume.resample import Sampler, sample_points

# Thinner than this, what is bright in the magnitude is scalp or noise.
_THINNEST_MM = 3.0
# The field is smoothed by the first, and continued beyond the head by the others.
_REACHES_MM = (1.5, 4.0, 12.0, 40.0)
_LEVELS_MM, _MARGIN_MM = (8.0, 4.0, 2.0), 4.0


@dataclass(frozen=True, eq=False)
class PlacedField:
    """`information` is what the series shares with the magnitude under this shift, under none and
    under the opposite one. `covered` is the share of the brain in which the field was measured."""

    shift_mm: Array
    information: tuple[float, float, float]
    covered: float


def place_field(
    field: FieldMap, b0: Volume, mask: Mask, axis: int, mm_per_hz: float
) -> PlacedField:
    """The magnitude is registered to the unweighted image, as that is corrected."""
    hz, measured = _continued(field)
    grid, magnitude = b0.grid, _to_one(field.magnitude)
    points_mm = draw_points(grid, dilate(mask, _MARGIN_MM, grid.spacing_mm))

    def fit(factor: float) -> tuple[Array, float]:
        pose = np.eye(4)
        for level_mm in _LEVELS_MM:
            shift_mm = np.float32(factor) * Sampler(grid, pose).linear(hz, None)
            image = _to_one(Volume(unwarp(b0, axis, shift_mm, np.eye(4)), grid))
            values = sample_points(blurred_for(image, level_mm), points_mm)
            found = refine_rigid(points_mm, values, blurred_for(magnitude, level_mm), pose)
            # A thin slab would slide, and keeps the headers' pose.
            pose = found.fixed_to_moving if can_be_registered(mask, grid) else pose
        return pose, found.similarity

    (pose, own), (_, none), (_, opposite) = (fit(sign * mm_per_hz) for sign in (1, 0, -1))
    near = Volume(dilate(measured, 2 * _MARGIN_MM, hz.grid.spacing_mm), hz.grid)
    seen = Sampler(grid, pose).linear(near)[mask] > 0.5
    shift_mm = np.float32(mm_per_hz) * Sampler(grid, pose).linear(hz, None)
    return PlacedField(shift_mm, (own, none, opposite), float(seen.mean()))


def _continued(field: FieldMap) -> tuple[Volume, Mask]:
    """The unwrapped field without gaps, and where it was measured."""
    grid = field.hz.grid
    root = np.sqrt(Sampler(grid).linear(_to_one(field.magnitude)).clip(0))
    bright = root > isodata(root, 2).mean() if np.ptp(root) else root > 0
    measured = opening(bright & np.isfinite(field.hz.data), _THINNEST_MM, grid.spacing_mm)
    if not measured.any():
        raise UnusableImageError("The field map's magnitude image shows no head.")
    # Apart from the brain, a piece could be unwrapped by another number of turns.
    measured = largest_component(measured)
    hz = np.where(measured, field.hz.data, 0).astype(float)
    if field.wraps_at_hz:
        phase = np.angle(np.exp(2j * np.pi * hz / field.wraps_at_hz))
        turns = unwrap_phase(np.ma.masked_array(phase, ~measured), rng=0).filled(0) / (2 * np.pi)
        # The scanner tunes its frequency to the head.
        hz = (turns - np.round(np.median(turns[measured]))) * field.wraps_at_hz
    result = np.zeros(grid.shape, np.float32)
    for reach_mm in _REACHES_MM[::-1]:
        trust = np.minimum(10 * gaussian(measured, reach_mm, grid.spacing_mm), 1)
        result += trust * (weighted_gaussian(hz, measured, reach_mm, grid.spacing_mm) - result)
    return Volume(result, grid), measured


def _to_one(image: Volume) -> Volume:
    data = np.nan_to_num(image.data)
    return Volume(as_float32(data / max(np.quantile(data, 0.995), 1e-30)), image.grid)
