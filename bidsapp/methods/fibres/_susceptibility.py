"""Estimate the susceptibility field from what there is, and keep it only if it fits."""

from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.distortion import DISTORTION_FROM_T1W, FIELD_REJECTED, NO_CLEAR_GAIN, WRONG_AXIS
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._acquisition import FieldMap, Pair, Unweighted
from bidsapp.methods.fibres._anatomy import TissueMaps
from bidsapp.methods.fibres._field_map import place_field
from bidsapp.methods.fibres._mask import mask_brain
from bidsapp.methods.fibres._motion import can_be_registered
from bidsapp.methods.fibres._pair import PairFit, fit_pair
from bidsapp.methods.fibres._t1w_field import fit_to_t1w
from bidsapp.methods.fibres._tracker import Tracker
from bidsapp.methods.fibres._warp import axis_direction, unwarp
from bidsapp.volume.arrays import Array, Mask, as_float32
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler
from bidsapp.volume.threads import together

# No head leaves the field so even that 99 % of the brain shift by less.
_LEAST_SHIFT_MM = 0.5
# The correlation within the brain of a corrected pair.
_LEAST_AGREEMENT = 0.85
# The root mean square difference between repeats of an unweighted image, over its own.
_MOST_UNLIKE = 0.3
# Of the brain, which a pair or a field map must show.
_LEAST_COVERED = 0.8
# A field may lose this share of the mutual information to resampling.
_TOLERATED_LOSS = 0.03
# A shift across the phase encoding shows what any registration gains by chance. That along it
# must gain this many times as much, and at least this share of the misfit.
_OVER_CHANCE, _LEAST_GAIN = 1.25, 0.12
# The same for a warning that the distortion lies across it. Chance gave up to 0.14.
_WRONG_AXIS_RATIO, _WRONG_AXIS_GAIN = 2.0, 0.2


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """`source` is "pair", "fieldmap", "t1w" or "none". A fit to the T1w brings its own pose."""

    source: str = "none"
    shift_mm: Array | None = None
    findings: tuple[Finding, ...] = ()
    series_to_t1w: Array | None = None


def from_measurement(
    field: Pair | FieldMap, b0: Volume, mask: Mask, axis: int, mm_per_hz: Array
) -> Susceptibility:
    try:
        if isinstance(field, FieldMap):
            return Susceptibility("fieldmap", _placed(field, b0, mask, axis, mm_per_hz))
        if field.first is None:
            return Susceptibility("pair", _paired(b0, mask, mm_per_hz, field.second)[0].shift_mm)
        first = _mean(field.first)
        brain = mask_brain(first.data, first.data, first.grid.spacing_mm)
        found, per_hz = _paired(first, brain, field.first.mm_per_hz, field.second)
        hz, magnitude = (Volume(x, first.grid) for x in (found.shift_mm / per_hz, found.corrected))
        return Susceptibility("pair", _placed(FieldMap(hz, magnitude), b0, mask, axis, mm_per_hz))
    except UnusableImageError as error:
        return Susceptibility(findings=(FIELD_REJECTED.found(error=error),))


def from_t1w(maps: TissueMaps, t1w: Volume, pose: Array, axis: int, across: int) -> Susceptibility:
    """`across` is the axis of the readout, along which nothing is distorted."""
    found, chance = together(
        lambda: fit_to_t1w(maps, t1w, pose, axis), lambda: fit_to_t1w(maps, t1w, pose, across)
    )
    gains = (
        f"removes {max(found.gain, 0):.0%} of the misfit with the T1w, and one across it "
        f"{max(chance.gain, 0):.0%}"
    )
    if found.gain > max(_OVER_CHANCE * chance.gain, _LEAST_GAIN):
        note = DISTORTION_FROM_T1W.found(gains=gains)
        return Susceptibility("t1w", found.shift_mm, (note,), found.pose)
    is_across = chance.gain > max(_WRONG_AXIS_RATIO * found.gain, _WRONG_AXIS_GAIN)
    check = WRONG_AXIS if is_across else NO_CLEAR_GAIN
    return Susceptibility(findings=(check.found(gains=gains),))


def _mean(scans: Unweighted) -> Volume:
    images = [to_ras_order(Volume(np.nan_to_num(x), scans.grid)) for x in scans.images]
    first, grid = images[0].data, images[0].grid
    # A trace or a map may be stored among them.
    images = [
        x for x in images if np.linalg.norm(x.data - first) <= _MOST_UNLIKE * np.linalg.norm(first)
    ]
    mask, poses = mask_brain(first, first, grid.spacing_mm), np.tile(np.eye(4), (len(images), 1, 1))
    if len(images) == 1:
        return images[0]
    if can_be_registered(mask, grid):
        poses = Tracker(grid, mask).align([one.data for one in images])
    aligned = (unwarp(one, None, None, pose) for one, pose in zip(images, poses, strict=True))
    return Volume(as_float32(np.asarray(sum(aligned)) / len(images)), grid)


def _along(grid: Grid, mm_per_hz: Array) -> tuple[int, float]:
    parts = [float(axis_direction(grid, axis) @ mm_per_hz) for axis in range(3)]
    return (axis := int(np.abs(parts).argmax())), parts[axis]


def _paired(own: Volume, mask: Mask, mm_per_hz: Array, other: Unweighted) -> tuple[PairFit, float]:
    axis, per_hz = _along(own.grid, mm_per_hz)
    _require_cover("The reversed image", float(Sampler(own.grid).inside(other.grid)[mask].mean()))
    ratio = float(axis_direction(own.grid, axis) @ other.mm_per_hz) / per_hz
    found = fit_pair(own, mask, axis, _mean(other), ratio)
    if not found.agreement >= _LEAST_AGREEMENT:
        raise UnusableImageError(
            "No field makes the images of opposite phase encoding alike: they correlate by only "
            f"{found.agreement:.2f}. They may differ in contrast, or in the axis of the encoding."
        )
    shifts_mm = found.shift_mm[mask]
    if np.quantile(np.abs(shifts_mm - np.median(shifts_mm)), 0.99) < _LEAST_SHIFT_MM:
        raise UnusableImageError(
            "The images that are declared to have opposite phase encoding are distorted alike. "
            "Compare their PhaseEncodingDirection with the protocol."
        )
    return found, per_hz


def _placed(field: FieldMap, b0: Volume, mask: Mask, axis: int, mm_per_hz: Array) -> Array:
    found = place_field(field, b0, mask, axis, _along(b0.grid, mm_per_hz)[1])
    _require_cover("The field map", found.covered)
    own, none, opposite = found.information
    if own < (1 - _TOLERATED_LOSS) * max(none, opposite):
        cause = (
            "The opposite sign fits better: check the sign of PhaseEncodingDirection."
            if opposite > none
            else "Check its units or echo times, and TotalReadoutTime."
        )
        raise UnusableImageError(
            f"The field makes the series fit the field map's anatomy worse. {cause}"
        )
    return found.shift_mm


def _require_cover(name: str, share: float) -> None:
    if share < _LEAST_COVERED:
        raise UnusableImageError(f"{name} shows only {share:.0%} of the brain in the series.")
