"""Estimate the susceptibility field from one source, and keep it only if it fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.distortion import (
    DISTORTION_FROM_T1W,
    FIELD_RESCALED,
    FIELD_UNWRAPPED,
    NO_CLEAR_GAIN,
    PAIR_INFERRED,
    WRONG_AXIS,
)
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import run_parallel
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._anatomy import TissueMaps
from bidsapp.methods.fibres._distortion.acquisition import (
    Encoding,
    EncodingPair,
    FieldMap,
    Unweighted,
)
from bidsapp.methods.fibres._distortion.field_map import Field, continue_field
from bidsapp.methods.fibres._distortion.pair import PairFit, fit_crosswise, fit_pair
from bidsapp.methods.fibres._distortion.placement import place_field, require_cover
from bidsapp.methods.fibres._distortion.t1w_field import fit_to_t1w
from bidsapp.methods.fibres._preprocessing.motion import can_be_registered
from bidsapp.methods.fibres._preprocessing.motion_estimation import MotionEstimator
from bidsapp.methods.fibres._preprocessing.warp import axis_direction, unwarp
from bidsapp.methods.fibres._signal.mask import mask_brain
from bidsapp.registration.contrasts import ContrastMatch
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler

# No head leaves the field so even that 99 % of the brain shift by less than this, once smoothed by
# _NOISE_MM. Noise and motion give images of one polarity nearly as much.
_LEAST_SHIFT_MM = 0.9
_NOISE_MM = 5.0
# Two encodings are opposite if their directions are so to within 10°.
_OPPOSITE = float(np.cos(np.radians(10)))
# The correlation within the brain of a corrected pair.
_LEAST_AGREEMENT = 0.85
# The root mean square difference between repeats of an unweighted image, over its own.
_MOST_UNLIKE = 0.3
# A shift across the phase encoding shows what any registration gains by chance. That along it must
# gain this many times as much.
_OVER_CHANCE = 1.25
# It must also remove this share of the misfit.
_LEAST_GAIN = 0.12
# The same two limits for a warning that the distortion lies across the phase encoding.
_WRONG_AXIS_RATIO = 2.0
# Chance gave up to 0.14.
_WRONG_AXIS_GAIN = 0.2
_CONTRADICTED = "The sidecars do not fit the images."

# Gives the misfit with the T1w that a shift leaves, or None without a T1w. The call takes time.
T1wJudge = Callable[[], Callable[[Array], float] | None]


@dataclass(frozen=True, eq=False)
class Susceptibility:
    """The shift that the field causes. `source` is "pair", "fieldmap", "t1w" or "none".

    `distorted_b0` is the mean unweighted image before the shift is undone. `t1w_match` is there if
    the T1w was needed, and has the pose of the fit if the shift was fitted to the T1w.
    """

    source: str = "none"
    shift_mm: Array | None = None
    findings: tuple[Finding, ...] = ()
    files: tuple[str, ...] = ()
    distorted_b0: Array | None = None
    t1w_match: ContrastMatch | None = None


def from_measurement(
    source: EncodingPair | FieldMap,
    b0: Volume,
    mask: Mask,
    encoding: Encoding,
    judge: T1wJudge = lambda: None,
) -> Susceptibility:
    """Estimate the shift of a series with that `encoding` from a pair or a field map.

    Raises
    ------
    UnusableImageError
        If the source does not fit the series.
    """
    notes, names = [], ", ".join(source.files)
    if isinstance(source, FieldMap):
        kind, field, gaps = "fieldmap", continue_field(source), source.gaps
        has_sign, has_scale = True, not gaps
        if field.period_hz:
            notes.append(FIELD_UNWRAPPED.finding(field.period_hz, name=source.files[0]))
    else:
        first, other = source.first.encoding if source.first else encoding, source.second.encoding
        image = _mean(source.first) if source.first else b0
        brain = mask_brain(image.data, image.data, image.grid.spacing_mm) if source.first else mask
        fit, is_as_declared = _paired(image, brain, first, source.second)
        if gaps := (*first.gaps, *other.gaps) or (() if is_as_declared else (_CONTRADICTED,)):
            notes.append(PAIR_INFERRED.finding(gaps=" ".join(dict.fromkeys(gaps)), names=names))
        if not source.first:
            return Susceptibility("pair", fit.shift_mm, tuple(notes), files=source.files)
        hz = Volume(fit.shift_mm / _along(image.grid, first)[1], image.grid)
        kind, field = "pair", Field(hz, brain, Volume(fit.corrected, image.grid))
        has_sign, has_scale = is_as_declared, first.has_readout
    has_sign, has_scale = has_sign and encoding.has_polarity, has_scale and encoding.has_readout
    t1w_misfit = None if has_sign and has_scale else judge()
    placed = place_field(
        field,
        b0,
        mask,
        *_along(b0.grid, encoding),
        has_sign=has_sign,
        has_scale=has_scale,
        t1w_misfit=t1w_misfit,
    )
    if placed.factor != 1 or not (has_sign and has_scale):
        cause = " ".join((*encoding.gaps, *gaps)) or _CONTRADICTED
        notes.append(FIELD_RESCALED.finding(placed.factor, gaps=cause, names=names))
    return Susceptibility(kind, placed.shift_mm, tuple(notes), files=source.files)


def from_t1w(
    maps: TissueMaps, t1w: Volume, match: ContrastMatch, axis: int, across: int
) -> Susceptibility:
    """Fit a shift along `axis` to the T1w, and keep it if it gains clearly more than by chance.

    `across` is the axis of the readout, along which nothing is distorted.
    """
    pose = match.fixed_to_moving
    fit, chance = run_parallel(
        lambda: fit_to_t1w(maps, t1w, pose, axis), lambda: fit_to_t1w(maps, t1w, pose, across)
    )
    gains = (
        f"removes {max(fit.gain, 0):.0%} of the misfit with the T1w, and one across it "
        f"{max(chance.gain, 0):.0%}"
    )
    if fit.gain > max(_OVER_CHANCE * chance.gain, _LEAST_GAIN):
        note = DISTORTION_FROM_T1W.finding(gains=gains)
        return Susceptibility(
            "t1w", fit.shift_mm, (note,), t1w_match=replace(match, fixed_to_moving=fit.pose)
        )
    is_across = chance.gain > max(_WRONG_AXIS_RATIO * fit.gain, _WRONG_AXIS_GAIN)
    check = WRONG_AXIS if is_across else NO_CLEAR_GAIN
    return Susceptibility(findings=(check.finding(gains=gains),))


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
        poses = MotionEstimator(grid, mask).align([image.data for image in images])
    aligned = (unwarp(image, None, None, pose) for image, pose in zip(images, poses, strict=True))
    return Volume(as_float32(np.asarray(sum(aligned)) / len(images)), grid)


def _along(grid: Grid, encoding: Encoding) -> tuple[int, float]:
    """Find the grid's axis of phase encoding, and the millimetres per hertz along it."""
    parts = [float(axis_direction(grid, axis) @ encoding.mm_per_hz) for axis in range(3)]
    return (axis := int(np.abs(parts).argmax())), parts[axis]


def _paired(
    image: Volume, mask: Mask, encoding: Encoding, other: Unweighted
) -> tuple[PairFit, bool]:
    """Fit the image's shift, and tell whether the polarities are as the sidecars say.

    The shift in mm needs neither polarity, and of the readout times only their ratio. Without
    that, both images are taken to shift equally far.
    """
    grid, theirs, second = image.grid, other.encoding, _mean(other)
    require_cover("The second image", Sampler(grid).inside(other.grid)[mask])
    (axis, per_hz), cosine = _along(grid, encoding), encoding.cosine(theirs)
    has_polarities = encoding.has_polarity and theirs.has_polarity
    # The second image's shift for each millimetre of the first's
    relative = theirs.mm_per_hz / per_hz
    if not (encoding.has_readout and theirs.has_readout):
        relative = relative / np.linalg.norm(relative)
    ratio = float(relative @ axis_direction(grid, axis))
    signs = (1, -1) if encoding.crosses(theirs) else (-int(np.sign(cosine)),)
    fits = {
        sign: fit_pair(image, mask, axis, second, sign * ratio)
        if abs(cosine) > _OPPOSITE
        else fit_crosswise(image, mask, axis, second, sign * relative)
        for sign in signs
    }
    sign = max(fits, key=lambda sign: fits[sign].agreement)
    if not (fit := fits[sign]).agreement >= _LEAST_AGREEMENT:
        raise UnusableImageError(
            f"No field makes the two images alike: they correlate by only {fit.agreement:.2f}. "
            "They may differ in contrast, or in the axis of the encoding."
        )
    is_as_declared = has_polarities and sign == 1
    shifts_mm = gaussian(fit.shift_mm, _NOISE_MM, grid.spacing_mm)[mask]
    if not is_as_declared:
        # Two runs of one polarity may differ by their shims.
        shifts_mm = beside_shim(shifts_mm, grid.points_mm(mask))
    if np.quantile(np.abs(shifts_mm - np.median(shifts_mm)), 0.99) < _LEAST_SHIFT_MM:
        raise UnusableImageError(
            "The two images are distorted alike: their phase encoding is the same, or they are "
            "corrected already."
        )
    return fit, is_as_declared


def beside_shim(values: Array, points_mm: Array) -> Array:
    """Remove from a field at points (N, 3) what shim coils can add: terms up to second order."""
    terms = [np.ones(len(values)), *((points_mm - points_mm.mean(axis=0)).T / 100)]
    design = np.column_stack([a * b for a, b in combinations_with_replacement(terms, 2)])
    return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])
