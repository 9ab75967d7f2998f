"""What differs between aligned scans and is not anatomy: bias, contrast and blur."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import gaussian, gradient_magnitude
from bidsapp.volume.grid import Grid
from bidsapp.volume.smooth_field import local_average

# What picks the voxels is smoothed, or it would pick the noise of the noisier scan.
_PICK_SIGMA_MM = 1.0
# The share of one tissue from which a voxel begins to count as pure.
_PURE = 0.7
# A slope of this share of WM's brightness per millimetre halves a voxel's weight.
_EDGE_SLOPE_PER_MM = 0.03
# Bias is steepest at the crowns of the gyri, next to the coils, and would move them.
_BIAS_SIGMA_MM = 4.0
# The levels of WM and CSF vary with the flip angle, and so only across the head.
_CONTRAST_SIGMA_MM = 25.0
# The cortex differs in myelin from gyrus to gyrus, and each protocol shows that in its own way.
_GM_SIGMA_MM = 6.0
# The crowns hold little pure tissue, so the brain's overall value must count for even less.
_OVERALL_SHARE = 0.003
# Of WM's brightness. Larger differences in pure tissue are vessels, lesions or misalignment.
_OUTLIER = 0.15
# GM with less WM around it may be a buried sulcus, whose darkening is atrophy.
_WM_NEARBY = 0.2
_ROUNDS = 2
_BLUR_SAMPLE_STEP = 5
_AXIS_PAIRS = list(combinations_with_replacement(range(3), 2))


class TissueLevels(NamedTuple):
    csf: float
    gm: float
    wm: float


class IntensityHarmonisation:
    """Explains a scan's difference from the `mean` of all, as far as it is the scanner's.

    `compared` is where all scans have data. `gm` and `wm` are the person's fractions. Blur is
    fitted only if `with_blur`, which needs voxels as fine as the scans'.
    """

    def __init__(
        self, mean: Array, grid: Grid, gm: Array, wm: Array, compared: Mask, *, with_blur: bool
    ) -> None:
        self._mean, self._grid, spacing_mm = mean, grid, grid.spacing_mm
        smooth = gaussian(mean, _PICK_SIGMA_MM, spacing_mm)
        flat = compared / (1 + (gradient_magnitude(smooth, spacing_mm) / _EDGE_SLOPE_PER_MM) ** 2)
        self._pure = [
            as_float32(
                flat * np.clip(fraction / min(float(fraction[compared].max()), 1) - _PURE, 0, 1)
            )
            for fraction in (
                gaussian(x, _PICK_SIGMA_MM / 2, spacing_mm) for x in (1 - gm - wm, gm, wm)
            )
        ]
        self.levels = TissueLevels(
            *(float(np.average(mean, weights=purity)) for purity in self._pure)
        )
        csf, grey, white = self.levels
        by_wm = gaussian(wm, _PICK_SIGMA_MM, spacing_mm)
        self._pure[1] *= np.minimum(by_wm / np.float32(_WM_NEARBY), 1) ** 2
        # Myelin brightens the motor and visual cortex, which are no mixture with WM for that.
        local_grey = self._smooth(mean, self._pure[1], _GM_SIGMA_MM)
        local_grey = np.clip(local_grey, (csf + 3 * grey) / 4, (grey + 2 * white) / 3)
        self._to_csf = as_float32(np.clip((local_grey - mean) / (local_grey - csf), 0, 1))
        self._to_wm = as_float32(np.clip((mean - local_grey) / (white - local_grey), 0, 1))
        # Thin sulci darken when they widen, which is much like less blur. The WM's edge does not.
        inner = compared & (smooth > grey) & (gaussian(compared, _PICK_SIGMA_MM) > 1 - 1e-2)
        self._edge = np.flatnonzero(inner)[::_BLUR_SAMPLE_STEP] if with_blur else None
        if self._edge is not None:
            self._second_derivatives = np.array(
                [_second_derivative(smooth, *x).flat[self._edge] for x in _AXIS_PAIRS], float
            )

    def explained(self, difference: Array) -> Array:
        """The part of `difference` that other tissue levels and another blur would give."""
        residual, grid = difference.copy(), self._grid
        csf, gm, wm = self._pure
        for _ in range(_ROUNDS):
            trust = 1 / (1 + (residual / np.float32(_OUTLIER)) ** 4)
            residual -= self._mean * self._smooth(
                residual / self.levels.wm, wm * trust, _CONTRAST_SIGMA_MM
            )
            residual -= (1 - self._to_wm) * self._smooth(residual, gm * trust, _GM_SIGMA_MM)
            residual -= self._to_csf * self._smooth(residual, csf * trust, _CONTRAST_SIGMA_MM)
            gain = residual / np.maximum(
                self._mean, np.float32(self.levels.csf + self.levels.gm) / 2
            )
            residual -= self._mean * self._smooth(gain, (gm + wm) * trust, _BIAS_SIGMA_MM)
            if self._edge is not None:
                smooth = gaussian(residual, _PICK_SIGMA_MM, grid.spacing_mm).flat[self._edge]
                sizes = np.linalg.lstsq(self._second_derivatives.T, smooth, rcond=None)[0]
                for size, axes in zip(sizes, _AXIS_PAIRS, strict=True):
                    residual -= np.float32(size) * _second_derivative(self._mean, *axes)
        return np.asarray(difference - residual)

    def _smooth(self, values: Array, weight: Array, sigma_mm: float) -> Array:
        overall = float((values * weight).sum(dtype=np.float64) / weight.sum(dtype=np.float64))
        return local_average(values, weight, self._grid, sigma_mm, overall, _OVERALL_SHARE)


def _second_derivative(image: Array, a: int, b: int) -> Array:
    """A second derivative, per voxel squared, and 0 on the array's faces."""
    result, step = np.zeros_like(image), np.eye(3, dtype=int)

    def moved(by: Array) -> Array:
        return image[
            tuple(slice(1 + n, size - 1 + n) for n, size in zip(by, image.shape, strict=True))
        ]

    inner = result[1:-1, 1:-1, 1:-1]
    if a == b:
        inner[:] = moved(step[a]) + moved(-step[a]) - 2 * moved(0 * step[a])
    else:
        along, across = step[a] + step[b], step[a] - step[b]
        inner[:] = (moved(along) + moved(-along) - moved(across) - moved(-across)) / 4
    return result
