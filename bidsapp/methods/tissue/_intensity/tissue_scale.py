"""Tissue intensities, and the tissue scale: background 0, CSF 1, GM 2, WM 3."""

from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import by_slabs
from bidsapp.volume.filters import gradient_magnitude

# An image's range runs from its background to its bright tissue, whatever single voxels hold.
RANGE_QUANTILES = (0.01, 0.995)

# The tissue scale, which the label map shares. At a border, a voxel holds half of each tissue.
PURE_CSF, PURE_GM, PURE_WM = 1, 2, 3
CSF_GM_BORDER = 1.5
GM_WM_BORDER = 2.5
# CSF may be as black as the background, and the scale divides by its level.
_DARKEST_CSF_SHARE_OF_WM = 1e-3

# Flatness is a quarter at this share of the median slope. A lower share picks purer tissue, but
# fewer voxels of it.
_EDGE_SLOPE_SHARE = 0.7
# A sample is enough for a median.
_SAMPLE_STEP_VOXELS = 7
# This keeps an image without any slope from dividing by 0.
_LEAST_SLOPE_PER_MM = 1e-9

# With WM near 1, the histogram has room for any tissue, in steps far finer than the noise.
_HISTOGRAM_TOP = 4
_BINS_PER_UNIT = 500
_BINS = _HISTOGRAM_TOP * _BINS_PER_UNIT + 1

# Narrow ventricles hold few pure voxels, so the search for CSF starts among the very darkest.
_CSF_START_QUANTILE = 0.02
# The darkest cluster ends this share of the way to GM: wide enough for noise, but not for mixtures.
_CSF_CLUSTER_SHARE = 0.15
# Darker voxels are mostly CSF, and would pull the level of GM down.
_DARKEST_SHARE_OF_GM = 0.65


class TissueLevels(NamedTuple):
    """The intensities of pure tissue, as numbers or as maps."""

    csf: float | Array
    gm: float | Array
    wm: float | Array


def to_tissue_scale(image: Array, levels: TissueLevels) -> Array:
    """Map an image piecewise linearly to the tissue scale.

    The GM-WM slope continues above WM, so vessels stay bright.
    """
    return by_slabs(_piecewise, image, *(np.float32(level) for level in levels))


def _piecewise(image: Array, csf: Array, gm: Array, wm: Array) -> Array:
    below = np.clip(image / np.maximum(csf, _DARKEST_CSF_SHARE_OF_WM * wm), 0, 1)
    return as_float32(
        below + np.clip((image - csf) / (gm - csf), 0, 1) + np.maximum(image - gm, 0) / (wm - gm)
    )


def split_label(label: Array) -> tuple[Array, Array]:
    """The shares of GM and WM in each voxel of a label map."""
    wm = np.clip(label - PURE_GM, 0, 1)
    return np.clip(label - PURE_CSF, 0, 1) - wm, wm


def flatness(image: Array, mask: Mask, spacing_mm: Array) -> Array:
    """Weigh each voxel by its gradient: near 1 in pure tissue, and near 0 on edges."""
    slope = gradient_magnitude(image, spacing_mm)
    typical = float(np.median(slope[mask][::_SAMPLE_STEP_VOXELS])) + _LEAST_SLOPE_PER_MM
    edge = np.float32(_EDGE_SLOPE_SHARE * typical)
    return by_slabs(lambda slab: 1 / (1 + (slab / edge) ** 2) ** 2, slope)


def weighted_quantile(values: Array, weights: Array, quantile: float = 0.5) -> float:
    """Read a weighted quantile from a histogram, which needs no sorting. WM must be near 1."""
    bins = (np.clip(values, 0, _HISTOGRAM_TOP) * _BINS_PER_UNIT).astype(np.intp)
    cumulative = np.cumsum(np.bincount(bins.ravel(), weights.ravel(), _BINS))
    upper_edges = np.arange(1, _BINS + 1) / _BINS_PER_UNIT
    return float(np.interp(quantile * cumulative[-1], cumulative, upper_edges))


def csf_level(values: Array, gm_level: float) -> float:
    """Pure CSF among the intensities in and around the ventricles.

    Partial volume only ever brightens CSF, so the level is the median of the darkest cluster.
    """
    level = float(np.quantile(values, _CSF_START_QUANTILE))
    for _ in range(3):
        brightest = level + _CSF_CLUSTER_SHARE * abs(gm_level - level)
        level = float(np.median(values[values <= brightest]))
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
        is_gm = ~is_wm & (values > _DARKEST_SHARE_OF_GM * gm)
        gm = weighted_quantile(values, flat * gm_prior * is_gm)
        wm = weighted_quantile(values, flat * wm_prior * is_wm)
    return gm, wm
