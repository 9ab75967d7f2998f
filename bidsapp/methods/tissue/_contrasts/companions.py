"""Register a FLAIR or a T2w, remove its bias, and check that it is one, of this head."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.companions import BY_COMPANION, LEAST_PEAK_RATIO
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.tissue._intensity.tissue_scale import (
    RANGE_QUANTILES,
    TissueLevels,
    split_label,
)
from bidsapp.methods.tissue._preparation.input import checked_volume
from bidsapp.registration.contrasts import match_companion
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import connected_to, dilate, erode, opening
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen, rescale
from bidsapp.volume.smooth_field import SmoothField

FLAIR, T2W = "FLAIR", "T2w"


# Finer images are averaged to this size, as the T1w is.
_FINEST_MM = 0.85
# The images are compared only this far around the brain, since either may lack its scalp.
_REGISTERED_MM = 4.0
# A region of zeros that holds a ball of this radius is padding, not a dark vessel or bone.
_PADDING_RADIUS_MM = 2.0
# A voxel averages over its width, a variance of a twelfth of its square. Interpolation adds twice
# as much.
_BLUR_VARIANCE_SHARE = 0.25
# A tissue's level is read where it has this share, or else in its purest voxels.
_PURE_SHARE = 0.9
_PUREST_QUANTILE = 0.9
# CSF is read this far from the bone, which would darken it.
_DEEP_MM = 6.0
# With fewer voxels of a tissue, too little of the brain is seen to tell the contrast.
_LEAST_VOXELS = 20
# The field holds no shorter wave, or confluent lesions would pass for bias.
_SHORTEST_WAVE_MM = 70.0
_STIFFNESS_MM = 15.0
_FIELD_VOXEL_MM = 6.0
# Each round leaves out the voxels whose logarithm is further off than this: lesions and vessels.
_LARGEST_RESIDUALS = (1.0, 0.35, 0.2, 0.15)
# Levels and field are smooth, so every second voxel is enough.
_SAMPLE = (slice(None, None, 2),) * 3
_TINY = 1e-6


@dataclass(frozen=True, eq=False)
class Companion:
    """A FLAIR or a T2w that is registered to the T1w and free of bias.

    `given` lies on its own grid, and the arrays on the working `grid`.

    `image` is `given` over the `field`, with WM at 1. `blur_mm` is its blur along the working
    grid's axes, as a standard deviation.
    """

    given: Volume
    t1w_to_own: Array
    grid: Grid
    image: Array
    field: Array
    seen: Mask
    levels: TissueLevels
    blur_mm: Array


class CompanionFit(NamedTuple):
    """The outcome of registering and checking a FLAIR or a T2w.

    There is a `companion` if it could be registered, and a `refusal` if it is not to be used.
    """

    companion: Companion | None
    checks: dict[str, float]
    refusal: Finding | None


def as_companion(name: str, image: Array, voxel_to_world: Array) -> Volume:
    """Check a FLAIR or a T2w, put its background at 0, and average voxels that are too fine."""
    grid = checked_volume(image, voxel_to_world, name.lower()).grid
    data = np.nan_to_num(as_float32(image), posinf=0, neginf=0)
    # Beside zeros, what is negative is the undershoot of an interpolation, and no offset.
    has_zeros = (data[_SAMPLE] == 0).mean() > RANGE_QUANTILES[0]
    data -= np.float32(0 if has_zeros else np.quantile(data[_SAMPLE], RANGE_QUANTILES[0]))
    return coarsen(Volume(np.maximum(data, 0, out=data), grid), _FINEST_MM)


def fit_companion(name: str, given: Volume, t1w: Volume, label: Array) -> CompanionFit:
    """Register a FLAIR or a T2w, remove its bias, and judge whether it may be used.

    `label` is the label map on the grid of `t1w`.
    """
    key, mask, spacing_mm = name.lower(), label > 0, t1w.grid.spacing_mm
    declared = BY_COMPANION[name]
    mismatch = declared.mismatch.finding()
    if np.quantile(given.data[_SAMPLE], RANGE_QUANTILES[1]) <= 0:
        return CompanionFit(None, {f"{key}_sharpness": 0.0}, mismatch)
    region = dilate(mask, _REGISTERED_MM, spacing_mm)
    match = match_companion(t1w, region, mask, given, least_peak_ratio=LEAST_PEAK_RATIO)
    checks, refusal = match.measures(key), match.refusal(declared.mismatch, declared.mirrored)
    companion = _corrected(given, match.fixed_to_moving, Volume(label, t1w.grid))
    if refusal or not companion:
        return CompanionFit(companion, checks, refusal or mismatch)

    csf, gm = float(companion.levels.csf), float(companion.levels.gm)
    checks |= {f"{key}_csf_over_wm": csf, f"{key}_gm_over_wm": gm}
    contrast = declared.wrong_contrast
    if contrast.low < csf < contrast.high and gm > contrast.limits["gm"]:
        return CompanionFit(companion, checks, None)
    return CompanionFit(companion, checks, contrast.finding(csf, grey=gm))


def _corrected(given: Volume, t1w_to_own: Array, label: Volume) -> Companion | None:
    """Resample a companion and remove its bias. None if too little of the brain is seen.

    The field is the smooth part of the ratio to the image that the T1w's tissues predict.
    """
    grid, mask = label.grid, label.data > 0
    sampler = Sampler(grid, t1w_to_own)
    aligned = sampler.linear(given)
    axes_mm = np.linalg.inv(t1w_to_own @ grid.voxel_to_world) @ given.grid.voxel_to_world
    widths_mm = np.linalg.norm(axes_mm[:3, :3], axis=1) * grid.spacing_mm
    blur_mm = np.sqrt(_BLUR_VARIANCE_SHARE) * widths_mm
    seen = sampler.inside(given.grid) & ~_padding(aligned, mask, widths_mm, grid)

    gm, wm = split_label(label.data)
    csf = (mask - gm - wm) * erode(mask, _DEEP_MM, grid.spacing_mm)
    shares = [
        (gaussian(share, blur_mm, grid.spacing_mm) * seen)[_SAMPLE] for share in (csf, gm, wm)
    ]
    values = aligned[_SAMPLE]
    if min(int((share > 0.5).sum()) for share in shares) < _LEAST_VOXELS:
        return None
    pure = [
        share >= min(_PURE_SHARE, np.quantile(share[share > 0.5], _PUREST_QUANTILE))
        for share in shares
    ]
    solid = (shares[1] + shares[2] > _PURE_SHARE) & (values > 0)
    coarse = grid.with_spacing(_FIELD_VOXEL_MM)
    smooth, field = SmoothField(coarse, _SHORTEST_WAVE_MM), np.ones_like(values)
    for largest in _LARGEST_RESIDUALS:
        levels = [float(np.median(values[voxels] / field[voxels])) for voxels in pure]
        predicted = sum(level * share for level, share in zip(levels, shares, strict=True))
        ratio = np.log(np.maximum(values, _TINY) / np.maximum(predicted, _TINY))
        weight = as_float32(solid & (np.abs(ratio - np.log(field)) < largest))
        if not weight.any():
            return None
        mass = rescale(weight, coarse.shape)
        mean = rescale(weight * ratio, coarse.shape) / np.maximum(mass, _TINY)
        smooth.fit(mean, mass, _STIFFNESS_MM)
        field = np.exp(smooth.evaluate(values.shape))
    csf_level, gm_level, wm_level = (
        float(np.median(values[voxels] / field[voxels])) for voxels in pure
    )
    if wm_level <= 0:
        return None
    # Beyond the tissue that is seen, the field is a guess, and keeps within its range.
    field = np.float32(wm_level) * np.clip(
        np.exp(smooth.evaluate(grid.shape)), field[solid].min(), field[solid].max()
    )
    scale = TissueLevels(csf_level / wm_level, gm_level / wm_level, 1.0)
    return Companion(given, t1w_to_own, grid, aligned / field * seen, field, seen, scale, blur_mm)


def _padding(aligned: Array, mask: Mask, widths_mm: Array, grid: Grid) -> Mask:
    """Zeros around a slab or a stripped brain, with the rim that they darken."""
    zeros = opening(aligned == 0, _PADDING_RADIUS_MM, grid.spacing_mm)
    # A FLAIR's ventricles may be rounded to 0, but do not reach out of the brain.
    return dilate(connected_to(zeros, ~mask), float(widths_mm.max()), grid.spacing_mm)
