"""Local normalised cross-correlation, which ignores smooth changes of gain and offset."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel
from bidsapp.volume.filters import box_mean, gradient

# Windows whose SD is below 2 % of the bright tissue (which is near 1) hold only noise.
_VARIANCE_FLOOR = 0.02**2


class LocalCorrelation:
    """The weighted mean of the squared, positive correlation in a window around each voxel.

    Both images should be scaled so that their bright tissue is near 1.
    """

    def __init__(self, fixed: Array, weight: Array, radius_voxels: int = 2) -> None:
        self._fixed = as_float32(fixed)
        self._weight = as_float32(weight)
        self._radius = radius_voxels
        self._fixed_mean = self._mean(self._fixed)
        variance = self._mean(self._fixed**2) - self._fixed_mean**2
        self._fixed_variance = np.maximum(variance, 0) + _VARIANCE_FLOOR

    def value_and_derivative(self, warped: Array) -> tuple[float, Array]:
        """The similarity, from 0 to 1, and its derivative by each intensity of `warped`."""
        mean, square, product = self._moments(warped)
        variance = np.maximum(square - mean**2, 0) + _VARIANCE_FLOOR
        covariance = np.maximum(product - mean * self._fixed_mean, 0)
        share = self._weight / max(float(self._weight.sum()), 1e-6)
        by_fixed = share * covariance / (variance * self._fixed_variance)
        by_warped = by_fixed * covariance / variance
        derivative = (
            self._fixed * self._mean(by_fixed)
            - warped * self._mean(by_warped)
            + self._mean(by_warped * mean - by_fixed * self._fixed_mean)
        )
        return float((by_fixed * covariance).sum(dtype=np.float64)), 2 * derivative

    def newton_terms(self, warped: Array) -> Array:
        """Per voxel (4, X, Y, Z): the force along the array axes, then its scalar stiffness."""
        terms = np.empty((4, *warped.shape), np.float32)
        _newton_terms(
            self._fixed,
            self._fixed_mean,
            self._fixed_variance,
            self._weight,
            warped,
            *self._moments(warped),
            gradient(warped),
            terms,
        )
        return terms

    def _moments(self, warped: Array) -> tuple[Array, Array, Array]:
        square, product = np.empty((2, *warped.shape), np.float32)
        _products(as_float32(warped), self._fixed, square, product)
        return self._mean(warped), self._mean(square), self._mean(product)

    def _mean(self, image: Array) -> Array:
        return box_mean(image, self._radius)


@parallel_kernel
def _products(warped: Array, fixed: Array, square: Array, product: Array) -> None:
    for i in prange(fixed.shape[0]):
        for j in range(fixed.shape[1]):
            for k in range(fixed.shape[2]):
                square[i, j, k] = warped[i, j, k] * warped[i, j, k]
                product[i, j, k] = warped[i, j, k] * fixed[i, j, k]


@parallel_kernel
def _newton_terms(
    fixed: Array,
    fixed_mean: Array,
    fixed_variance: Array,
    weight: Array,
    warped: Array,
    mean: Array,
    square: Array,
    product: Array,
    slope: Array,
    terms: Array,
) -> None:
    zero, floor = np.float32(0), np.float32(_VARIANCE_FLOOR)
    for i in prange(fixed.shape[0]):
        for j in range(fixed.shape[1]):
            for k in range(fixed.shape[2]):
                centre, fixed_centre = mean[i, j, k], fixed_mean[i, j, k]
                variance = max(square[i, j, k] - centre * centre, zero) + floor
                gain = max(product[i, j, k] - centre * fixed_centre, zero) / variance
                residual = fixed[i, j, k] - fixed_centre - gain * (warped[i, j, k] - centre)
                scale = weight[i, j, k] * gain / fixed_variance[i, j, k]
                x, y, z = slope[0, i, j, k], slope[1, i, j, k], slope[2, i, j, k]
                terms[0, i, j, k] = scale * residual * x
                terms[1, i, j, k] = scale * residual * y
                terms[2, i, j, k] = scale * residual * z
                terms[3, i, j, k] = scale * gain * (x * x + y * y + z * z)
