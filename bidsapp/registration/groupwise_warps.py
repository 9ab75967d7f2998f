"""Groupwise nonlinear registration: warps onto the scans' mean, regularised by bending energy."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numba import prange
from scipy import fft

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, signed
from bidsapp.compute.threads import parallel_map
from bidsapp.registration.deformation import Deformation
from bidsapp.volume.filters import gradient
from bidsapp.volume.rescale import rescale

# The entries of a symmetric 3 x 3 matrix, in the order in which `hessian` holds them.
ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
# Where no image holds the field, it fades over this distance instead of growing without end.
_FADE_MM = 20.0

_Item = TypeVar("_Item")


def refine_warps(
    warps: Sequence[Deformation],
    mean: Array,
    residuals: Sequence[Array],
    weight: Array,
    *,
    cost_mm2: float,
    iterations: int,
) -> list[Deformation]:
    """Take one Gauss-Newton step. All scans share its Hessian, so their steps cancel.

    Parameters
    ----------
    warps : sequence of Deformation
        From the mean into each scan. Their fields share one grid of cubic voxels.
    mean, weight : (X, Y, Z) ndarray
        The mean of the warped scans, and the weight of each voxel's squared residual. Their voxels
        are half as long as the fields'.
    residuals : sequence of (X, Y, Z) ndarray
        Each warped scan less the mean.
    cost_mm2 : float
        The regularisation weight of the bending energy.
    iterations : int
        Of the conjugate gradients.
    """
    grid = warps[0].grid
    field_mm = float(grid.spacing_mm[0])
    slopes = gradient(mean, field_mm / 2)
    weighted = slopes * weight
    hessian = np.stack([rescale(weighted[a] * slopes[b], grid.shape) for a, b in ENTRIES])
    solver = BendingSolver(hessian, field_mm, cost_mm2)

    def moved(n: int) -> Array:
        descent = -np.stack([rescale(slope * residuals[n], grid.shape) for slope in weighted])
        field = warps[n].displacement_mm
        return np.asarray(field + solver.step(field, descent, iterations))

    fields = two_at_a_time(moved, range(len(warps)))
    # The solver stops early, each scan's at a slightly different point.
    drift = sum(fields[1:], fields[0]) / np.float32(len(fields))
    return [
        Deformation(warp.affine, field - drift, grid)
        for warp, field in zip(warps, fields, strict=True)
    ]


def two_at_a_time(function: Callable[[_Item], Array], items: Sequence[_Item]) -> list[Array]:
    """Map in parallel over pairs. Each call holds several volumes, so more would raise the peak."""
    pairs = (items[start : start + 2] for start in range(0, len(items), 2))
    return [result for pair in pairs for result in parallel_map(function, pair)]


class BendingSolver:
    """The solver for one step of a field.

    It minimises ``∫ (residual + slope · step)² + cost_mm2 · |Δ(field + step)|²``.
    `hessian` (6, X, Y, Z) holds the mean products of the image's slopes in cubic voxels.
    """

    def __init__(self, hessian: Array, voxel_mm: float, cost_mm2: float) -> None:
        self._hessian = as_float32(hessian)
        self._cost = np.float32(cost_mm2 / voxel_mm**4)
        self._tension = np.float32((voxel_mm / _FADE_MM) ** 2)
        x, y, z = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in hessian.shape[1:])
        waves = x[:, None, None] + y[:, None] + z
        typical = float(hessian[:3].mean())
        self._inverse = as_float32(1 / (typical + self._cost * waves * (waves + self._tension)))

    def step(self, field_mm: Array, descent: Array, iterations: int) -> Array:
        """Solve for the step by preconditioned conjugate gradients.

        `descent` (3, X, Y, Z) is the negative gradient of the images' term: the mean of -residual
        times the slope.
        """
        residual = descent - self._apply(field_mm, with_images=False)
        step, direction, before = np.zeros_like(residual), np.zeros_like(residual), 1.0
        for _ in range(iterations):
            # Cosines are the eigenvectors of the bending, so this solves it at a typical hessian.
            spectrum = fft.dctn(residual, axes=(1, 2, 3), norm="ortho") * self._inverse
            guess = fft.idctn(spectrum, axes=(1, 2, 3), norm="ortho", overwrite_x=True)
            if (now := _dot(residual, guess)) <= 0:
                break
            direction = guess + np.float32(now / before) * direction
            response = self._apply(direction, with_images=True)
            length, before = np.float32(now / _dot(direction, response)), now
            step += length * direction
            residual -= length * response
        return step

    def _apply(self, field: Array, *, with_images: bool) -> Array:
        bent, result = np.empty((2, *field.shape), np.float32)
        _laplacian(field, np.float32(1), self._tension, bent)
        _laplacian(bent, self._cost, np.float32(0), result)
        if with_images:
            _add_hessian_product(self._hessian, field, result)
        return np.asarray(result)


def _dot(a: Array, b: Array) -> float:
    return float((a * b).sum(axis=-1).sum(dtype=np.float64))


@parallel_kernel
def _laplacian(field: Array, factor: np.float32, extra: np.float32, result: Array) -> None:
    # Negated, with no flow across the array's faces.
    _, nx, ny, nz = field.shape
    diagonal = np.float32(6) + extra
    for plane in prange(nx):
        i = signed(plane)
        for c in range(3):
            for j in range(ny):
                row, out = field[c, i, j], result[c, i, j]
                x0, x1 = field[c, max(i - 1, 0), j], field[c, min(i + 1, nx - 1), j]
                y0, y1 = field[c, i, max(j - 1, 0)], field[c, i, min(j + 1, ny - 1)]
                for k in range(nz):
                    along = row[max(k - 1, 0)] + row[min(k + 1, nz - 1)]
                    out[k] = factor * (diagonal * row[k] - x0[k] - x1[k] - y0[k] - y1[k] - along)


@parallel_kernel
def _add_hessian_product(hessian: Array, field: Array, result: Array) -> None:
    for i in prange(field.shape[1]):
        for j in range(field.shape[2]):
            for k in range(field.shape[3]):
                x, y, z = field[0, i, j, k], field[1, i, j, k], field[2, i, j, k]
                xy, xz, yz = hessian[3, i, j, k], hessian[4, i, j, k], hessian[5, i, j, k]
                result[0, i, j, k] += hessian[0, i, j, k] * x + xy * y + xz * z
                result[1, i, j, k] += xy * x + hessian[1, i, j, k] * y + yz * z
                result[2, i, j, k] += xz * x + yz * y + hessian[2, i, j, k] * z
