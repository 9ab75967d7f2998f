"""An invertible transform: a displacement field in the fixed space, then an affine."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, signed
from bidsapp.volume.grid import Grid
from bidsapp.volume.resample import Sampler, vector_at


@dataclass(frozen=True, eq=False)
class Deformation:
    """Maps a fixed world point x to the moving point ``affine @ (x + displacement_mm(x))``.

    `displacement_mm` has the shape (3, X, Y, Z) on `grid`, which lies along the world axes.
    """

    affine: Array
    displacement_mm: Array
    grid: Grid

    @cached_property
    def inverse_displacement_mm(self) -> Array:
        """The field v on `grid` with which x = y + v(y), where y = x + displacement_mm(x)."""
        inverse = np.empty(self.displacement_mm.shape, np.float32)
        spacing = as_float32(self.grid.spacing_mm)[:, None, None, None]
        _invert(as_float32(self.displacement_mm / spacing), inverse)
        return np.asarray(inverse * spacing)

    def to_fixed(self, target: Grid) -> Sampler:
        """A sampler that brings moving images onto a grid in the fixed space."""
        return Sampler(
            target, self.affine, Sampler(target).channels(self.displacement_mm, self.grid)
        )

    def to_moving(self, target: Grid) -> Sampler:
        """A sampler that brings fixed images onto a grid in the moving space."""
        back = np.linalg.inv(self.affine)
        turned = np.einsum(
            "ab,b...->a...", as_float32(self.affine[:3, :3]), self.inverse_displacement_mm
        )
        return Sampler(target, back, Sampler(target, back).channels(turned, self.grid))

    def jacobian(self) -> Array:
        """Moving volume per unit of fixed volume on `grid`, the affine included."""
        scale = np.float32(abs(np.linalg.det(self.affine[:3, :3])))
        return np.asarray(jacobian_determinant(self.displacement_mm, self.grid.spacing_mm) * scale)


def jacobian_determinant(displacement_mm: Array, spacing_mm: Array) -> Array:
    """The determinant of x + displacement(x) by central differences; at or below 0 is a fold."""
    result = np.empty(displacement_mm.shape[1:], np.float32)
    _jacobian(as_float32(displacement_mm), as_float32(spacing_mm), result)
    return result


@parallel_kernel
def _jacobian(field: Array, spacing_mm: Array, result: Array) -> None:
    nx, ny, nz = result.shape
    for plane in prange(nx):
        i = signed(plane)
        m = np.empty((3, 3), np.float32)
        i0, i1 = max(i - 1, 0), min(i + 1, nx - 1)
        for j in range(ny):
            j0, j1 = max(j - 1, 0), min(j + 1, ny - 1)
            for k in range(nz):
                k0, k1 = max(k - 1, 0), min(k + 1, nz - 1)
                for c in range(3):
                    m[c, 0] = (field[c, i1, j, k] - field[c, i0, j, k]) / (
                        (i1 - i0) * spacing_mm[0]
                    )
                    m[c, 1] = (field[c, i, j1, k] - field[c, i, j0, k]) / (
                        (j1 - j0) * spacing_mm[1]
                    )
                    m[c, 2] = (field[c, i, j, k1] - field[c, i, j, k0]) / (
                        (k1 - k0) * spacing_mm[2]
                    )
                    m[c, c] += 1
                result[i, j, k] = (
                    m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
                    - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
                    + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
                )


@parallel_kernel
def _invert(field: Array, inverse: Array) -> None:
    # Fixed-point iteration in voxel units. It starts from the neighbour's solution, and a step
    # that makes the error grow is halved, so it also converges under strong expansion.
    _, nx, ny, nz = field.shape
    for i in prange(nx):
        for j in range(ny):
            x, y, z = 0.0, 0.0, 0.0
            for k in range(nz):
                step, best = 1.0, np.inf
                best_x, best_y, best_z, error_x, error_y, error_z = x, y, z, 0.0, 0.0, 0.0
                for _ in range(100):
                    u, v, w = vector_at(field, i + x, j + y, k + z)
                    error = (x + u) ** 2 + (y + v) ** 2 + (z + w) ** 2
                    if error < best:
                        best, best_x, best_y, best_z = error, x, y, z
                        error_x, error_y, error_z = x + u, y + v, z + w
                        step = min(1.25 * step, 1.0)
                    else:
                        step *= 0.5
                    if best < 1e-4:
                        break
                    x = best_x - step * error_x
                    y = best_y - step * error_y
                    z = best_z - step * error_z
                x, y, z = best_x, best_y, best_z
                inverse[0, i, j, k], inverse[1, i, j, k], inverse[2, i, j, k] = x, y, z
