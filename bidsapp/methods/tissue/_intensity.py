"""Tissue intensities, and the tissue scale: background 0, CSF 1, GM 2, WM 3."""

from typing import NamedTuple

import numpy as np

from bidsapp.volume.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import gradient_magnitude
from bidsapp.volume.threads import by_slabs


class Levels(NamedTuple):
    """The intensities of pure tissue, as numbers or as maps."""

    csf: float | Array
    gm: float | Array
    wm: float | Array


def to_tissue_scale(image: Array, levels: Levels) -> Array:
    """Map piecewise linearly. The GM-WM slope continues above WM, so vessels stay bright."""
    return by_slabs(_piecewise, image, *(np.float32(level) for level in levels))


def _piecewise(image: Array, csf: Array, gm: Array, wm: Array) -> Array:
    below = np.clip(image / np.maximum(csf, 1e-3 * wm), 0, 1)
    return as_float32(
        below + np.clip((image - csf) / (gm - csf), 0, 1) + np.maximum(image - gm, 0) / (wm - gm)
    )


def flatness(image: Array, mask: Mask, spacing_mm: Array) -> Array:
    """Near 1 on plateaus of pure tissue and near 0 on edges, where tissues mix."""
    slope = gradient_magnitude(image, spacing_mm)
    typical = float(np.median(slope[mask][::7])) + 1e-9
    return by_slabs(lambda one: 1 / (1 + (one / np.float32(0.7 * typical)) ** 2) ** 2, slope)


def weighted_quantile(values: Array, weights: Array, quantile: float = 0.5) -> float:
    """For intensities between 0 and 4, from a histogram with steps of 0.002."""
    bins = (np.clip(values, 0, 4) * 500).astype(np.intp)
    cumulative = np.cumsum(np.bincount(bins.ravel(), weights.ravel(), 2001))
    return float(np.interp(quantile * cumulative[-1], cumulative, np.arange(1, 2002) / 500))


def csf_level(values: Array, gm_level: float) -> float:
    """Pure CSF among the intensities in and around the ventricles.

    Partial volume only ever brightens CSF, so the level is the median of the darkest cluster.
    """
    level = float(np.quantile(values, 0.02))
    for _ in range(3):
        level = float(np.median(values[values <= level + 0.15 * abs(gm_level - level)]))
    return level


def parenchyma_levels(
    values: Array, flat: Array, gm_prior: Array, wm_prior: Array
) -> tuple[float, float]:
    """GM and WM by weighted k-medians, started from the template. WM must be near 1."""
    wm = weighted_quantile(values, flat * (wm_prior**2) ** 2)
    gm = weighted_quantile(values, flat * (gm_prior**2) ** 2)
    if gm >= wm:
        return gm, wm
    for _ in range(3):
        is_wm = values > (gm + wm) / 2
        is_gm = ~is_wm & (values > 0.65 * gm)
        gm = weighted_quantile(values, flat * gm_prior * is_gm)
        wm = weighted_quantile(values, flat * wm_prior * is_wm)
    return gm, wm
