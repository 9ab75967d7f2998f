"""Diffeomorphic registration: small, smooth Gauss-Newton steps, composed from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, parallel_kernel, serial_kernel, signed
from bidsapp.registration.correlation import LocalCorrelation
from bidsapp.registration.deformation import Deformation, jacobian_determinant
from bidsapp.registration.pyramid import blurred_for, on_level
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, upright_grid
from bidsapp.volume.morphology import shrink_one_voxel
from bidsapp.volume.resample import Sampler

# A smooth step of less than a voxel cannot fold, and neither can a composition of such steps.
_MAX_STEP_VOXELS = 0.7
# Damps the step where the images have no structure to follow.
_DAMPING = 0.15
# Sampling a strongly compressed field on a grid can fold it all the same; stay clear of that.
_MIN_JACOBIAN = 0.1

_Three = tuple[np.uint64, np.uint64, np.uint64]


@dataclass(frozen=True)
class WarpLevel:
    """One resolution. The two Gaussians smooth each step (fluid) and the whole field (elastic)."""

    spacing_mm: float
    iterations: int
    step_sigma_voxels: float = 2.0
    field_sigma_voxels: float = 0.7


def register_diffeomorphic(
    fixed: Volume,
    weight: Volume,
    moving: Volume,
    start: Array | Deformation,
    levels: Sequence[WarpLevel],
) -> Deformation:
    """Deform `moving` onto `fixed` where `weight` is positive, by local correlation.

    `start` is an affine from fixed to moving world points, or an earlier result to continue.
    """
    corners_mm = fixed.grid.corners_mm()
    if isinstance(start, Deformation):
        result = start
    else:
        result = Deformation(start, np.zeros((3, 1, 1, 1), np.float32), fixed.grid)
    for level in levels:
        grid = upright_grid(corners_mm, level.spacing_mm)
        field = Sampler(grid).channels(result.displacement_mm, result.grid)
        seen = shrink_one_voxel(Sampler(grid, result.affine, field).inside(moving.grid))
        metric = LocalCorrelation(on_level(fixed, grid), on_level(weight, grid) * seen)
        source = blurred_for(moving, level.spacing_mm)
        for _ in range(level.iterations):
            warped = Sampler(grid, result.affine, field).linear(source, outside=None)
            field = _compose_step(field, metric.newton_terms(warped), grid, level)
        result = Deformation(result.affine, _relax_folds(field, grid), grid)
    return result


def _compose_step(field: Array, terms: Array, grid: Grid, level: WarpLevel) -> Array:
    step = np.empty_like(field)
    force_x, force_y, force_z, stiffness = (gaussian(t, level.step_sigma_voxels) for t in terms)
    _solve_step(force_x, force_y, force_z, stiffness, np.float32(level.spacing_mm), step)
    composed = np.empty_like(field)
    _compose(field, step, (1 / grid.spacing_mm).astype(np.float32), composed)
    for component, smoothed in zip(composed, step, strict=True):
        gaussian(component, level.field_sigma_voxels, out=smoothed)
    return step


def _relax_folds(field: Array, grid: Grid) -> Array:
    for _ in range(100):
        squeezed = jacobian_determinant(field, grid.spacing_mm) < _MIN_JACOBIAN
        if not squeezed.any():
            break
        blend = np.minimum(30 * gaussian(squeezed, 1.5), 1)
        for component in field:
            component += blend * (gaussian(component, 1.0) - component)
    return field


@serial_kernel
def _between(before: float, here: float, after: float, voxels: float) -> float:
    return here + abs(voxels) * ((after if voxels > 0 else before) - here)


@serial_kernel
def _in_plane(values: Array, rows: _Three, places: _Three, dy: float, dz: float) -> float:
    (a, b, c), (before, here, after) = rows, places
    return _between(
        _between(values[a + before], values[a + here], values[a + after], dz),
        _between(values[b + before], values[b + here], values[b + after], dz),
        _between(values[c + before], values[c + here], values[c + after], dz),
        dy,
    )


@serial_kernel
def _around(index: int, size: int, stride: int) -> _Three:
    before, after = max(index - 1, 0), min(index + 1, size - 1)
    return np.uint64(before * stride), np.uint64(index * stride), np.uint64(after * stride)


@serial_kernel
def _compose_plane(field: Array, step_mm: Array, per_mm: Array, i: int, composed: Array) -> None:
    # A step is under a voxel, so each value is chosen from its neighbours by rules that vectorise.
    _, nx, ny, nz = field.shape
    planes, width, (to_x, to_y, to_z) = _around(i, nx, 1), nz + 2, per_mm
    padded = np.empty((3, ny, width), np.float32)
    back, level, front = padded[0].ravel(), padded[1].ravel(), padded[2].ravel()
    for axis in range(3):
        for n in range(3):
            for j in range(ny):
                source, target = field[axis, planes[n], j], padded[n, j, 1:]
                for k in range(nz):
                    target[k] = source[k]
                padded[n, j, 0], target[nz] = source[0], source[nz - 1]
        for j in range(ny):
            rows, result, along = _around(j, ny, width), composed[axis, i, j], step_mm[axis, i, j]
            x, y, z = step_mm[0, i, j], step_mm[1, i, j], step_mm[2, i, j]
            for k in range(nz):
                places = np.uint64(k), np.uint64(k + 1), np.uint64(k + 2)
                dy, dz = y[k] * to_y, z[k] * to_z
                result[k] = along[k] + _between(
                    _in_plane(back, rows, places, dy, dz),
                    _in_plane(level, rows, places, dy, dz),
                    _in_plane(front, rows, places, dy, dz),
                    x[k] * to_x,
                )


@parallel_kernel
def _compose(field: Array, step_mm: Array, per_mm: Array, composed: Array) -> None:
    # The step, plus the field where the step leads. The grid's axes are the world's.
    for i in prange(field.shape[1]):
        _compose_plane(field, step_mm, per_mm, signed(i), composed)


@parallel_kernel
def _solve_step(
    force_x: Array,
    force_y: Array,
    force_z: Array,
    stiffness: Array,
    spacing_mm: np.float32,
    step_mm: Array,
) -> None:
    # The stiffness is the trace of a 3 x 3 matrix, so each axis sees about a third of it.
    for i in prange(stiffness.shape[0]):
        for j in range(stiffness.shape[1]):
            for k in range(stiffness.shape[2]):
                x, y, z = force_x[i, j, k], force_y[i, j, k], force_z[i, j, k]
                resistance = np.float32(0.5) * stiffness[i, j, k] + np.float32(_DAMPING)
                limit = (x * x + y * y + z * z) / np.float32(_MAX_STEP_VOXELS**2)
                scale = spacing_mm / np.sqrt(resistance * resistance + limit)
                step_mm[0, i, j, k] = scale * x
                step_mm[1, i, j, k] = scale * y
                step_mm[2, i, j, k] = scale * z
