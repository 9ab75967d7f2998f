"""Estimate the smooth, multiplicative bias field."""

import math

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._intensity import Levels, csf_level, flatness, parenchyma_levels
from bidsapp.methods.tissue._priors import Priors
from bidsapp.volume.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.rescale import coarsen, rescale
from bidsapp.volume.smooth_field import SmoothField
from bidsapp.volume.threads import by_slabs

_ROUGH_WAVE_MM, _SHORTEST_WAVE_MM = 90.0, 38.0
_FIT_SPACING_MM = 4.0
# The spread of pure tissue as a share of the GM-WM difference. Cortex varies more than WM.
_WM_SPREAD, _GM_SPREAD = 0.2, 0.3
# As a share of WM. Cortex is brighter, at about 0.6 even in high-contrast scans.
_DARKEST_TISSUE = 0.45


def rough_bias(image: Volume, priors: Priors) -> Array:
    """A stiff field from the ratio to the template, which holds however strong the bias is.

    Dividing by it brings WM near 1.
    """
    coarse = coarsen(image, _FIT_SPACING_MM)
    shape = coarse.grid.shape
    expected = rescale(by_slabs(_brightness, priors.t1), shape)
    weight = rescale(priors.depth_mm > 4, shape) * expected**4 * (coarse.data > 0)
    log_ratio = np.log(np.maximum(coarse.data, 1e-6) / expected)
    field, trust = SmoothField(coarse.grid, _ROUGH_WAVE_MM), np.ones(shape)
    for _ in range(6):
        residual = log_ratio - field.fit(log_ratio, weight * trust, stiffness_mm=15)
        # Wide ventricles and lesions are darker than the template, and must not count.
        trust = 1 / (1 + (residual / np.where(residual < 0, 0.1, 0.25)) ** 2)
    return np.asarray(np.exp(field.evaluate(image.grid.shape)))


def refine_bias(
    image: Volume, bias: Array, brain: Mask, priors: Priors, stiffness_mm: float
) -> tuple[Array, Levels]:
    """Alternate between picking pure GM and WM and fitting the field that levels both.

    Returns the field, and the tissue levels of the image divided by it, with WM at 1.
    """
    grid = image.grid
    corrected = image.data / bias
    # Single voxels are picked, not averaged, since averaging would mix the tissues.
    sparse = grid.with_spacing(2.0).shape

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
    dark = gaussian(gather(start < _DARKEST_TISSUE), 4.0, fit_grid.spacing_mm)
    cavity = np.clip(5 * (dark - 0.5), 0, 1)
    values, log_start = start, np.log(start)
    maybe_wm = flat * (wm_prior + np.float32(0.1) * plain)
    maybe_gm = flat * gm_prior * np.clip(1.5 - 3 * wm_prior, 0, 1)
    for _ in range(10):
        gm, wm = parenchyma_levels(values, flat, gm_prior, wm_prior)
        contrast = max(wm - gm, 0.02)
        as_wm = maybe_wm * _near(values, wm, _WM_SPREAD * contrast)
        as_gm = maybe_gm * _near(values, gm, _GM_SPREAD * contrast) * gm**2
        # Dark patches in WM are lesions. The field must neither lift them nor take them for GM.
        as_wm *= np.exp(-np.square((np.minimum(values - wm, 0) / (0.5 * contrast)) ** 2))
        offset = as_wm * (log_start - math.log(wm)) + as_gm * (log_start - math.log(gm))
        weight = gather(as_wm + as_gm)
        weight += 4 * cavity * weight.mean() + 1e-9
        field.fit(gather(offset) / weight, weight, stiffness_mm)
        values = start / np.exp(field.evaluate(sparse)[inside])
    gm, wm = parenchyma_levels(values, flat, gm_prior, wm_prior)
    csf = csf_level(values[pick(priors.near(aseg.LATERAL_VENTRICLE, 3.0))[inside]], gm)
    log_field, level = field.evaluate(grid.shape), np.float32(wm)
    refined = by_slabs(lambda old, log_new: old * np.exp(log_new) * level, bias, log_field)
    return refined, Levels(csf / wm, gm / wm, 1.0)


def _brightness(scaled: Array) -> Array:
    return as_float32(np.interp(scaled, (1, 2, 3), (0.25, 0.68, 1)))


def _near(values: Array, level: float | Array, spread: float | Array) -> Array:
    """The weight of a robust fit; its long tails let a badly biased region find its way back."""
    return np.asarray(1 / (spread * (1 + ((values - level) / (2 * spread)) ** 2)) ** 2)
