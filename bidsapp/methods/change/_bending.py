"""The displacement that best explains a misfit, at a cost for bending."""

import numpy as np
from numba import prange
from scipy import fft

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, signed

# The entries of a symmetric 3 x 3 matrix, in the order in which `stiffness` holds them.
ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
# Where no image holds the field, it fades over this distance instead of growing without end.
_FADE_MM = 20.0


class Bending:
    """Minimises ``∫ (misfit + slope · step)² + cost_mm2 · |Δ(field + step)|²``.

    `stiffness` (6, X, Y, Z) holds the mean products of the image's slopes in cubic voxels.
    """

    def __init__(self, stiffness: Array, voxel_mm: float, cost_mm2: float) -> None:
        self._stiffness = as_float32(stiffness)
        self._cost = np.float32(cost_mm2 / voxel_mm**4)
        self._tension = np.float32((voxel_mm / _FADE_MM) ** 2)
        x, y, z = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in stiffness.shape[1:])
        waves = x[:, None, None] + y[:, None] + z
        typical = float(stiffness[:3].mean())
        self._inverse = as_float32(1 / (typical + self._cost * waves * (waves + self._tension)))

    def step(self, field_mm: Array, force: Array, iterations: int) -> Array:
        """By conjugate gradients. `force` (3, X, Y, Z) is the mean of -misfit times the slope."""
        left = force - self._apply(field_mm, with_images=False)
        step, direction, before = np.zeros_like(left), np.zeros_like(left), 1.0
        for _ in range(iterations):
            # Cosines are the eigenvectors of the bending, so this solves it at a typical stiffness.
            spectrum = fft.dctn(left, axes=(1, 2, 3), norm="ortho") * self._inverse
            guess = fft.idctn(spectrum, axes=(1, 2, 3), norm="ortho", overwrite_x=True)
            if (now := _dot(left, guess)) <= 0:
                break
            direction = guess + np.float32(now / before) * direction
            response = self._apply(direction, with_images=True)
            length, before = np.float32(now / _dot(direction, response)), now
            step += length * direction
            left -= length * response
        return step

    def _apply(self, field: Array, *, with_images: bool) -> Array:
        bent, result = np.empty((2, *field.shape), np.float32)
        _laplacian(field, np.float32(1), self._tension, bent)
        _laplacian(bent, self._cost, np.float32(0), result)
        if with_images:
            _add_resistance(self._stiffness, field, result)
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
def _add_resistance(stiffness: Array, field: Array, result: Array) -> None:
    for i in prange(field.shape[1]):
        for j in range(field.shape[2]):
            for k in range(field.shape[3]):
                x, y, z = field[0, i, j, k], field[1, i, j, k], field[2, i, j, k]
                xy, xz, yz = stiffness[3, i, j, k], stiffness[4, i, j, k], stiffness[5, i, j, k]
                result[0, i, j, k] += stiffness[0, i, j, k] * x + xy * y + xz * z
                result[1, i, j, k] += xy * x + stiffness[1, i, j, k] * y + yz * z
                result[2, i, j, k] += xz * x + yz * y + stiffness[2, i, j, k] * z
