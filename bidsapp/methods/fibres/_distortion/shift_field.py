"""Fit a smooth shift along one axis, under which two images agree.

After Ruthotto et al. (2012), Physics in Medicine and Biology 57:5715. The shift lies on the faces
between voxels, so each voxel couples only two neighbours of its line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import prange
from scipy.sparse.linalg import LinearOperator, cg

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, signed
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import Sampler

# Of a voxel per voxel. At 1 the image would fold.
_STEEPEST = 0.95
_BARRIER = 0.01
_MOST_SOLVER_STEPS = 40
_SOLVER_TOLERANCE = 0.05
_SETTLED_SHARE = 0.003


class Misfit(NamedTuple):
    """Each voxel's residual, and its derivatives by the shift in mm and by the shift's slope."""

    residual: Array
    by_shift: Array
    by_slope: Array


class EncodingLines:
    """A grid whose arrays are held with the `axis` last."""

    def __init__(self, grid: Grid, axis: int) -> None:
        self.grid, self._axis = grid, axis
        self.spacing_mm = np.r_[np.delete(grid.spacing_mm, axis), grid.spacing_mm[axis]]

    def of(self, image: Array) -> Array:
        return as_float32(np.moveaxis(image, self._axis, -1))

    def volume(self, lines: Array) -> Volume:
        return Volume(as_float32(np.moveaxis(lines, -1, self._axis)), self.grid)

    def faces(self, shift_mm: Volume | None) -> Array:
        """Sample a field from any grid on this one's faces."""
        shape, shifted = list(self.grid.shape), self.grid.voxel_to_world.copy()
        shape[self._axis] += 1
        shifted[:, 3] -= shifted[:, self._axis] / 2
        if shift_mm is None:
            return self.of(np.zeros(shape))
        return self.of(Sampler(Grid(tuple(shape), shifted)).linear(shift_mm, None))

    def at_voxels(self, faces_mm: Array) -> tuple[Array, Array]:
        """Return the shift and its slope at the voxels' centres."""
        slope = np.diff(faces_mm) / np.float32(self.spacing_mm[2])
        return (faces_mm[..., 1:] + faces_mm[..., :-1]) / 2, slope

    def pulled(self, lines: Array, shift_mm: Array) -> tuple[Array, Array]:
        """Sample an image at the shifted places, with its slope there per millimetre."""
        values, slopes = np.empty_like(lines), np.empty_like(lines)
        _pull(lines, as_float32(shift_mm), float(1 / self.spacing_mm[2]), values, slopes)
        return values, slopes


def refine_shift(
    lines: EncodingLines,
    faces_mm: Array,
    misfit: Callable[[Array, Array], Misfit],
    regularisation: float,
    steps: int,
    rest_mm: Array | float = 0.0,
) -> Array:
    """Minimise the squared residuals plus `regularisation` times the shift's squared slopes.

    `misfit` takes the shift and its slope at the voxels. The slopes of `rest_mm` cost nothing.
    """
    axis_weights = as_float32(regularisation / lines.spacing_mm**2)
    h = np.float32(lines.spacing_mm[2])

    def evaluate(faces: Array) -> tuple[float, Misfit, Array]:
        shift, slope = lines.at_voxels(faces)
        terms, steep = misfit(shift, slope), np.minimum(slope**2, _STEEPEST**2)
        roughness = sum(
            axis_weights[n] * np.square(np.diff(faces - rest_mm, axis=n)).sum(dtype=float)
            for n in range(3)
        )
        barrier = _BARRIER * (steep**2 / (1 - steep)).sum(dtype=float)
        squares = np.square(terms.residual).sum(dtype=float)
        return float(squares + roughness + 2 * barrier), terms, slope

    faces_mm = _unfolded(faces_mm, h)
    cost, terms, slope = evaluate(faces_mm)
    for _ in range(steps):
        before, after = (
            terms.by_shift / 2 - terms.by_slope / h,
            terms.by_shift / 2 + terms.by_slope / h,
        )
        z, z2 = slope, np.minimum(slope**2, _STEEPEST**2)
        barrier_slope = _BARRIER * 2 * z * z2 * (2 - z2) / (1 - z2) ** 2 / h
        barrier_curvature = _BARRIER * 2 * z2 * (6 - 3 * z2 + z2**2) / (1 - z2) ** 3 / h**2
        diagonal, gradient = (
            np.full(faces_mm.shape, 1e-4 * axis_weights[2], np.float32),
            np.empty_like(faces_mm),
        )
        zero = np.zeros_like(faces_mm)
        _multiply(zero, zero, axis_weights, faces_mm - rest_mm, gradient)
        diagonal[..., :-1] += before**2 + barrier_curvature
        diagonal[..., 1:] += after**2 + barrier_curvature
        gradient[..., :-1] += before * terms.residual - barrier_slope
        gradient[..., 1:] += after * terms.residual + barrier_slope
        off_diagonal = np.zeros_like(faces_mm)
        off_diagonal[..., :-1] = before * after - barrier_curvature
        step = _solve(diagonal, off_diagonal, axis_weights, -gradient)
        for length in (1, 0.5, 0.2, 0.05):
            tried = _unfolded(faces_mm + np.float32(length) * step, h)
            if (new := evaluate(tried))[0] < cost:
                break
        else:
            break
        faces_mm, gain, (cost, terms, slope) = tried, 1 - new[0] / cost, new
        if gain < _SETTLED_SHARE:
            break
    return faces_mm


def _unfolded(faces_mm: Array, spacing_mm: np.float32) -> Array:
    """The mean of the nearest fields from above and from below that are nowhere too steep."""
    most = np.float32(_STEEPEST) * spacing_mm
    too_steep = (np.abs(np.diff(faces_mm)) > most).any(axis=-1)
    if too_steep.any():
        ramp, steep_mm = most * np.arange(faces_mm.shape[-1], dtype=np.float32), faces_mm[too_steep]

        def under(values: Array) -> Array:
            forward = np.minimum.accumulate(values - ramp, axis=1) + ramp
            return np.asarray(
                np.minimum.accumulate((forward + ramp)[:, ::-1], axis=1)[:, ::-1] - ramp
            )

        faces_mm[too_steep] = (under(steep_mm) - under(-steep_mm)) / 2
    return faces_mm


def _solve(diagonal: Array, off_diagonal: Array, axis_weights: Array, right_side: Array) -> Array:
    """Solve the Gauss-Newton system by conjugate gradients, preconditioned line by line."""

    def operator(kernel: Callable[..., None]) -> LinearOperator:
        def apply(vector: Array) -> Array:
            result = np.empty_like(right_side)
            kernel(
                diagonal,
                off_diagonal,
                axis_weights,
                as_float32(vector).reshape(right_side.shape),
                result,
            )
            return result.ravel()

        return LinearOperator((right_side.size, right_side.size), apply, dtype=np.float32)

    limits = {"rtol": _SOLVER_TOLERANCE, "maxiter": _MOST_SOLVER_STEPS}
    step = cg(operator(_multiply), right_side.ravel(), M=operator(_solve_lines), **limits)[0]
    return as_float32(step).reshape(right_side.shape)


@parallel_kernel
def _multiply(
    diagonal: Array, off_diagonal: Array, axis_weights: Array, x: Array, result: Array
) -> None:
    nx, ny, nz = x.shape
    for plane in prange(nx):
        i = signed(plane)
        for j in range(ny):
            row, out, centre, next_ = x[i, j], result[i, j], diagonal[i, j], off_diagonal[i, j]
            left, right = x[max(i - 1, 0), j], x[min(i + 1, nx - 1), j]
            back, front = x[i, max(j - 1, 0)], x[i, min(j + 1, ny - 1)]
            for k in range(nz):
                twice = row[k] + row[k]
                out[k] = centre[k] * row[k] + axis_weights[0] * (twice - left[k] - right[k])
                out[k] += axis_weights[1] * (twice - back[k] - front[k])
            later, out_later = row[1:], out[1:]
            for k in range(nz - 1):
                out[k] += next_[k] * later[k] + axis_weights[2] * (row[k] - later[k])
            for k in range(nz - 1):
                out_later[k] += next_[k] * row[k] + axis_weights[2] * (later[k] - row[k])


@parallel_kernel
def _solve_lines(
    diagonal: Array, off_diagonal: Array, axis_weights: Array, x: Array, result: Array
) -> None:
    nx, ny, nz = x.shape
    for i in prange(nx):
        # The lines of a plane take turns, so that none waits for its own last division.
        carried, shared = np.empty((ny, nz), np.float32), axis_weights.sum() + axis_weights.sum()
        for k in range(nz):
            for j in range(ny):
                pivot, value = diagonal[i, j, k] + shared, x[i, j, k]
                if k:
                    lower = off_diagonal[i, j, k - 1] - axis_weights[2]
                    pivot -= lower * carried[j, k - 1]
                    value -= lower * result[i, j, k - 1]
                carried[j, k] = (off_diagonal[i, j, k] - axis_weights[2]) / pivot
                result[i, j, k] = value / pivot
        for k in range(nz - 2, -1, -1):
            for j in range(ny):
                result[i, j, k] -= carried[j, k] * result[i, j, k + 1]


@parallel_kernel
def _pull(image: Array, shift_mm: Array, per_mm: float, values: Array, slopes: Array) -> None:
    """Interpolate by Catmull and Rom's cubic.

    A linear one would favour shifts by half a voxel, which blur.
    """
    last = image.shape[2] - 1
    for i in prange(image.shape[0]):
        for j in range(image.shape[1]):
            row = image[i, j]
            for k in range(last + 1):
                place = k + shift_mm[i, j, k] * per_mm
                within = min(max(place, 0.0), last)
                low = int(within)
                t = within - low
                a, b = row[max(low - 1, 0)], row[low]
                c, d = row[min(low + 1, last)], row[min(low + 2, last)]
                first, second, third = c - a, 2 * a - 5 * b + 4 * c - d, 3 * (b - c) + d - a
                values[i, j, k] = b + 0.5 * t * (first + t * (second + t * third))
                slope = 0.5 * (first + t * (2 * second + 3 * t * third)) * per_mm
                slopes[i, j, k] = slope if place == within else 0.0
