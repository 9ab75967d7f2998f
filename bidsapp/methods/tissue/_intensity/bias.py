"""Estimate the smooth, multiplicative bias field."""

import math

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.tissue._intensity.tissue_scale import (
    PURE_CSF,
    PURE_GM,
    PURE_WM,
    TissueLevels,
    csf_level,
    flatness,
    parenchyma_levels,
)
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.rescale import coarsen, rescale
from bidsapp.volume.smooth_field import SmoothField

# The field. A softer one follows a coil more closely, and takes more anatomy for bias.
_ROUGH_WAVE_MM = 90.0
_SHORTEST_WAVE_MM = 38.0
STIFFEST_MM = 15.0
_SOFTEST_SHARE = 0.12
_PICK_SPACING_MM = 2.0
_FIT_SPACING_MM = 4.0
# Each round weighs the voxels anew, so a badly biased region comes back step by step.
_ROUGH_ROUNDS = 6
_REFINING_ROUNDS = 10
# Nearer to the template's surface, as the affine or the warp places it, a voxel may be no brain.
AFFINE_RIM_MM = 4.0
WARPED_RIM_MM = 2.0

# The rough fit expects CSF, GM and WM at these shares of WM, as in an ordinary T1w.
_USUAL_BRIGHTNESS = (0.25, 0.68, 1)
# Voxels count by this power of that brightness, GM a fifth as much as WM: WM is thick, so it
# depends least on the template's fit, and it is 1 in any protocol.
_BRIGHTNESS_POWER = 4
# A voxel this far off the field, in natural logarithms, counts half. Wide ventricles and lesions
# are darker than the template and must not count, so the dark side is the stricter.
_DARKER_LOG_RATIO = 0.1
_BRIGHTER_LOG_RATIO = 0.25

# The spread of pure tissue as a share of the GM-WM difference. Cortex varies more than WM.
_WM_SPREAD = 0.2
_GM_SPREAD = 0.3
# As a share of WM. It keeps the spreads above 0 in a scan without contrast, which is refused later.
_LEAST_CONTRAST = 0.02
# Gyri differ from the template's, so any plain voxel has this much added to its prior of WM.
_WM_PRIOR_FLOOR = 0.1
# Where the template's WM is likelier than 1 / 6, a grey voxel may be a lesion. It counts less as
# GM, by this line over the prior, and not at all from 1 / 2.
_GM_TRUST_INTERCEPT = 1.5
_GM_TRUST_SLOPE = 3
# The level of CSF is sought this far around the atlas's ventricles, which may miss the scan's.
_VENTRICLE_SLACK_MM = 3.0

# As a share of WM. Cortex is brighter, at about 0.6 even in high-contrast scans.
_DARKEST_TISSUE = 0.45
# A voxel's surroundings are wider than a sulcus.
_CAVITY_SIGMA_MM = 4.0
# A cavity begins where half of them are darker than any tissue, and is certain at 70 %.
_CAVITY_PER_DARK_SHARE = 5
# Times the mean weight: enough to hold the field against the cavity's rim.
_CAVITY_WEIGHT = 4

# Against the logarithm of 0
_LEAST_INTENSITY = 1e-6
# Against dividing by 0
_LEAST_WEIGHT = 1e-9


def stiffness_mm_for(strength: float) -> float:
    """Turn the strength of the bias correction into the field's regularisation length.

    From 15 mm at a strength of 0, through 5.2 mm, to 1.8 mm at 1.
    """
    return float(STIFFEST_MM * _SOFTEST_SHARE**strength)


def rough_bias(image: Volume, priors: Priors) -> Array:
    """A stiff field from the ratio to the template, which holds however strong the bias is.

    Dividing by it brings WM near 1.
    """
    coarse = coarsen(image, _FIT_SPACING_MM)
    shape = coarse.grid.shape
    expected = rescale(by_slabs(_brightness, priors.t1), shape)
    inside = rescale(priors.depth_mm > AFFINE_RIM_MM, shape)
    weight = inside * expected**_BRIGHTNESS_POWER * (coarse.data > 0)
    log_ratio = np.log(np.maximum(coarse.data, _LEAST_INTENSITY) / expected)
    field, trust = SmoothField(coarse.grid, _ROUGH_WAVE_MM), np.ones(shape)
    for _ in range(_ROUGH_ROUNDS):
        residual = log_ratio - field.fit(log_ratio, weight * trust, STIFFEST_MM)
        tolerance = np.where(residual < 0, _DARKER_LOG_RATIO, _BRIGHTER_LOG_RATIO)
        trust = 1 / (1 + (residual / tolerance) ** 2)
    return np.asarray(np.exp(field.evaluate(image.grid.shape)))


def refine_bias(
    image: Volume, bias: Array, brain: Mask, priors: Priors, stiffness_mm: float
) -> tuple[Array, TissueLevels]:
    """Alternate between picking pure GM and WM and fitting the field that levels both.

    Returns the field, and the tissue levels of the image divided by it, with WM at 1.
    """
    grid = image.grid
    corrected = image.data / bias
    # Single voxels are picked, not averaged, since averaging would mix the tissues.
    sparse = grid.with_spacing(_PICK_SPACING_MM).shape

    def pick(data: Array) -> Array:
        return rescale(data, sparse, "nearest")

    inside = pick(brain & (corrected > 0))
    flat = pick(flatness(corrected, brain, grid.spacing_mm))[inside]
    start, plain = pick(corrected)[inside], ~pick(priors.mixed_tissue)[inside]
    gm_prior, wm_prior = pick(priors.gm)[inside] * plain, pick(priors.wm)[inside] * plain
    fit_grid = grid.with_spacing(_FIT_SPACING_MM)
    field = SmoothField(fit_grid, _SHORTEST_WAVE_MM)

    def gather(per_voxel: Array) -> Array:
        dense = np.zeros(sparse, np.float32)
        dense[inside] = per_voxel
        return rescale(dense, fit_grid.shape)

    # In a wide cavity, as after a stroke, the start is kept: its scarred rim would mislead the fit.
    cavity = _wide_cavities(gather(start < _DARKEST_TISSUE), fit_grid)
    values, log_start = start, np.log(start)
    maybe_wm = flat * (wm_prior + np.float32(_WM_PRIOR_FLOOR) * plain)
    maybe_gm = flat * gm_prior * np.clip(_GM_TRUST_INTERCEPT - _GM_TRUST_SLOPE * wm_prior, 0, 1)
    for _ in range(_REFINING_ROUNDS):
        gm, wm = parenchyma_levels(values, flat, gm_prior, wm_prior)
        contrast = max(wm - gm, _LEAST_CONTRAST)
        as_wm = maybe_wm * _near(values, wm, _WM_SPREAD * contrast)
        as_gm = maybe_gm * _near(values, gm, _GM_SPREAD * contrast) * gm**2
        as_wm *= _not_lesion(values, wm, contrast)
        offset = as_wm * (log_start - math.log(wm)) + as_gm * (log_start - math.log(gm))
        weight = gather(as_wm + as_gm)
        weight += _CAVITY_WEIGHT * cavity * weight.mean() + _LEAST_WEIGHT
        field.fit(gather(offset) / weight, weight, stiffness_mm)
        values = start / np.exp(field.evaluate(sparse)[inside])
    gm, wm = parenchyma_levels(values, flat, gm_prior, wm_prior)
    at_ventricles = pick(priors.near(aseg.LATERAL_VENTRICLE, _VENTRICLE_SLACK_MM))[inside]
    csf = csf_level(values[at_ventricles], gm)
    log_field, level = field.evaluate(grid.shape), np.float32(wm)
    refined = by_slabs(lambda old, log_new: old * np.exp(log_new) * level, bias, log_field)
    return refined, TissueLevels(csf / wm, gm / wm, 1.0)


def _brightness(scaled: Array) -> Array:
    return as_float32(np.interp(scaled, (PURE_CSF, PURE_GM, PURE_WM), _USUAL_BRIGHTNESS))


def _wide_cavities(dark_share: Array, grid: Grid) -> Array:
    """Mark where most of the surroundings are darker than any tissue, as they are in no sulcus."""
    around = gaussian(dark_share, _CAVITY_SIGMA_MM, grid.spacing_mm)
    return np.asarray(np.clip(_CAVITY_PER_DARK_SHARE * (around - 0.5), 0, 1))


def _not_lesion(values: Array, wm: float, contrast: float) -> Array:
    """Weigh voxels as healthy WM, so that the field does not lift lesions.

    The weight falls steeply from 1 to 0 halfway from WM down to GM.
    """
    return np.asarray(np.exp(-np.square((np.minimum(values - wm, 0) / (0.5 * contrast)) ** 2)))


def _near(values: Array, level: float | Array, spread: float | Array) -> Array:
    """The weight of a robust fit; its long tails let a badly biased region find its way back."""
    return np.asarray(1 / (spread * (1 + ((values - level) / (2 * spread)) ** 2)) ** 2)
