"""Smooth fields from scattered, weighted values: a fit of cosines, and wide local means."""

import numpy as np
from scipy import linalg

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid
from bidsapp.volume.rescale import rescale


class SmoothField:
    """Penalised least squares in a basis of low-order cosines over a grid's field of view.

    Parameters
    ----------
    grid : Grid
        The grid of the values.
    shortest_wave_mm : float
        The basis holds no shorter wavelength along any axis.
    """

    def __init__(self, grid: Grid, shortest_wave_mm: float) -> None:
        extent_mm = np.array(grid.shape) * grid.spacing_mm
        self._orders = np.minimum((2 * extent_mm / shortest_wave_mm).astype(int) + 1, grid.shape)
        self._bases = self._cosines(grid.shape)
        frequencies = np.indices(self._orders).reshape(3, -1).T * np.pi / extent_mm
        self._wavenumber2 = (frequencies**2).sum(axis=1)
        self._coefficients = np.zeros(self._orders)

    def fit(self, values: Array, weight: Array, stiffness_mm: float) -> Array:
        """Fit `values` and return the field on their grid.

        Bending is penalised so that, at the mean weight, a wave of length
        ``2 * pi * stiffness_mm`` is halved. Gaps are bridged smoothly.
        """
        pairs = [
            np.einsum("na,nb->nab", basis, basis).reshape(len(basis), -1) for basis in self._bases
        ]
        count = int(np.prod(self._orders))
        normal: Array = _contract(weight, pairs).reshape(np.repeat(self._orders, 2))
        normal = normal.transpose(0, 2, 4, 1, 3, 5).reshape(count, count)
        bending = (self._wavenumber2 * stiffness_mm**2) ** 2
        normal[np.diag_indices(count)] += normal[0, 0] * (bending + 1e-9)
        projected = _contract(weight * values, self._bases).ravel()
        solution = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), projected)
        self._coefficients = solution.reshape(self._orders)
        return self.evaluate(values.shape)

    def evaluate(self, shape: tuple[int, ...]) -> Array:
        """The last fit over the same field of view, at any number of voxels."""
        return as_float32(_contract(self._coefficients, [b.T for b in self._cosines(shape)]))

    def _cosines(self, shape: tuple[int, ...]) -> list[Array]:
        bases = []
        for size, order in zip(shape, self._orders, strict=True):
            basis = np.sqrt(2) * np.cos(
                np.pi * np.outer((np.arange(size) + 0.5) / size, range(order))
            )
            basis[:, 0] = 1
            bases.append(basis)
        return bases


def _contract(tensor: Array, matrices: list[Array]) -> Array:
    for matrix in matrices:
        tensor = np.tensordot(tensor, matrix, axes=(0, 0))
    return tensor


def local_average(
    values: Array,
    weight: Array,
    grid: Grid,
    sigma_mm: float,
    default: float,
    default_share: float = 0.1,
) -> Array:
    """The Gaussian-weighted mean around each voxel; `default` where weight is scarce.

    The default counts like `default_share` of the weight that a typical sample has around it.
    """
    coarse = grid.with_spacing(np.maximum(grid.spacing_mm, sigma_mm / 2))
    mass = gaussian(rescale(weight, coarse.shape), sigma_mm, coarse.spacing_mm)
    total = gaussian(rescale(weight * values, coarse.shape), sigma_mm, coarse.spacing_mm)
    prior = default_share * float((mass**2).sum() / max(mass.sum(), 1e-12)) + 1e-12
    return rescale((total + prior * default) / (mass + prior), grid.shape)
