"""Adaptive maximum a posteriori classification (Rajapakse et al. 1997) with partial volume.

There are five classes: CSF, GM, WM and the two mixtures between them (Tohka et al. 2004). The
Markov random field is solved by mean-field iteration, so fractions vary smoothly with the input.
"""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.methods.tissue._intensity.tissue_scale import GM_WM_BORDER, PURE_CSF, PURE_GM, PURE_WM
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import shrink_one_voxel
from bidsapp.volume.smooth_field import local_average

# Class means are local over about 16 mm, as the thesis's blocks are.
_BLOCK_SIGMA_MM = 8.0
_ESTIMATES = 2
_SWEEPS = 3
# Even without noise, pure tissue varies by about this much on the tissue scale.
_SMALLEST_SD = 0.05
# Voxels further from their class than this are mixed, or are bone or vessel.
_PURE_RANGE = 0.25
# On the tissue scale: bone and vessels are clipped to just outside that range.
_DARKEST_LEVEL = 0.7
_BRIGHTEST_LEVEL = 3.3
# The field grows with the noise's SD, from nothing in a clean image. A stronger one removes more
# speckle, and more thin sulci and blades of WM with it.
_COUPLING_PER_SD = 20
_STRONGEST_COUPLING = 3

# The share of the normal distribution below one SD
_ONE_SD_QUANTILE = 0.8413
# 1 / sqrt(2)
_SQRT_HALF = 0.7071
# 1 / sqrt(2 pi)
_PEAK_DENSITY = 0.3989
# A class further away has a few millionths of its peak likelihood, and is not worth computing.
_FARTHEST_CLASS_SD = 5
# Against dividing by 0: a clean image has no field.
_LEAST_STIFFNESS = 1e-12
# Against dividing by 0: all posteriors may underflow.
_LEAST_POSTERIOR = 1e-300


def classify(scaled: Volume, mask: Mask) -> Array:
    """The label map: 1 CSF, 2 GM, 3 WM, fractions between them, and 0 outside `mask`.

    `scaled` is on the tissue scale.
    """
    image, grid = as_float32(np.clip(scaled.data, _DARKEST_LEVEL, _BRIGHTEST_LEVEL)), scaled.grid
    label = np.where(mask, np.clip(image, PURE_CSF, PURE_WM), PURE_CSF).astype(np.float32)
    means = np.empty((3, *grid.shape), np.float32)
    means[:] = np.arange(PURE_CSF, PURE_WM + 1)[:, None, None, None]
    noise = residual_noise(image, mask)
    strength = min(_COUPLING_PER_SD * noise, _STRONGEST_COUPLING)
    coupling = as_float32(strength * np.minimum(grid.spacing_mm.min() / grid.spacing_mm, 1))
    sd = max(noise, _SMALLEST_SD)
    for estimate in range(_ESTIMATES):
        if estimate:
            for index, level in enumerate((PURE_CSF, PURE_GM, PURE_WM)):
                pure = (
                    mask
                    & (np.abs(label - level) < _PURE_RANGE)
                    & (np.abs(image - level) < _PURE_RANGE)
                )
                means[index] = local_average(image, pure, grid, _BLOCK_SIGMA_MM, level)
        for sweep in range(2 * _SWEEPS):
            _update_half(image, mask, means, sd, coupling, sweep % 2, label)
    return np.asarray(label * mask)


def residual_noise(scaled: Array, mask: Mask) -> float:
    """The robust SD of deep WM on the tissue scale."""
    deep = scaled[shrink_one_voxel(shrink_one_voxel(mask & (scaled > GM_WM_BORDER)))]
    if deep.size == 0:
        return _SMALLEST_SD
    # Partial volume and lesions only darken WM, so the bright half of it shows the noise.
    median, upper = np.quantile(deep, (0.5, _ONE_SD_QUANTILE))
    return float(upper - median)


@serial_kernel
def _mixture(value: float, low: float, high: float, sd: float) -> tuple[float, float]:
    # The likelihood of a uniform mixture under noise, and the share of the brighter tissue.
    scale = _SQRT_HALF / sd
    mass = 0.5 * (math.erf((high - value) * scale) - math.erf((low - value) * scale))
    return mass / (high - low), min(max((value - low) / (high - low), 0.0), 1.0)


@parallel_kernel
def _update_half(
    image: Array,
    mask: Array,
    means: Array,
    sd: float,
    coupling: Array,
    parity: int,
    label: Array,
) -> None:
    # One colour of a chequerboard at a time: no voxel reads what another thread writes.
    nx, ny, nz = image.shape
    stiffness = 2 * (coupling[0] + coupling[1] + coupling[2])
    for plane in prange(nx):
        i = signed(plane)
        for j in range(ny):
            for k in range((i + j + parity) % 2, nz, 2):
                if not mask[i, j, k]:
                    continue
                around = (
                    coupling[0] * (label[max(i - 1, 0), j, k] + label[min(i + 1, nx - 1), j, k])
                    + coupling[1] * (label[i, max(j - 1, 0), k] + label[i, min(j + 1, ny - 1), k])
                    + coupling[2] * (label[i, j, max(k - 1, 0)] + label[i, j, min(k + 1, nz - 1)])
                ) / (stiffness + _LEAST_STIFFNESS)
                value = min(max(image[i, j, k], means[0, i, j, k]), means[2, i, j, k])
                total, expected = _LEAST_POSTERIOR, 0.0
                for pure in range(3):
                    z = (value - means[pure, i, j, k]) / sd
                    if abs(z) < _FARTHEST_CLASS_SD:
                        energy = 0.5 * z * z + stiffness * (pure + 1 - around) ** 2
                        posterior = math.exp(-energy) * _PEAK_DENSITY / sd
                        total += posterior
                        expected += posterior * (pure + 1)
                for low in range(2):
                    darker, brighter = means[low, i, j, k], means[low + 1, i, j, k]
                    if (
                        darker - _FARTHEST_CLASS_SD * sd
                        < value
                        < brighter + _FARTHEST_CLASS_SD * sd
                    ):
                        likelihood, share = _mixture(value, darker, brighter, sd)
                        # The neighbours pull the share as far as the noise leaves it open.
                        pull = 2 * stiffness * sd * sd
                        mixed = (low + 1 + share + pull * around) / (1 + pull)
                        posterior = likelihood * math.exp(-stiffness * (mixed - around) ** 2)
                        total += posterior
                        expected += posterior * mixed
                label[i, j, k] = min(max(expected / total, 1.0), 3.0)
