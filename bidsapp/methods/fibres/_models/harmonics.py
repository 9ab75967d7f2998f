"""Even spherical harmonics in MRtrix3's basis and order, and a function's two largest maxima."""

from functools import cache

import numpy as np
from dipy.reconst.shm import real_sh_tournier
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.filters import add_scaled

_CLOSEST = float(np.cos(np.radians(25)))
# The search directions are about 8° apart, so a maximum lies within 6° of the best.
_DIRECTIONS = 362
_NEIGHBOURS = 6
_FURTHEST_STEP = float(np.radians(6))
_DIFFERENCE = 1e-3


def degrees_up_to(order: int) -> Array:
    """The degree l of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def harmonics(directions: Array, order: int) -> Array:
    """The orthonormal basis (N, coefficients) at unit vectors. Degree l begins with m = -l."""
    x, y, z = directions.T
    polar, azimuth = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
    return np.asarray(real_sh_tournier(order, polar, azimuth, legacy=False)[0])


def spread_directions(count: int) -> Array:
    """Unit vectors (count, 3) on a spiral over the upper hemisphere."""
    height = (np.arange(count) + 0.5) / count
    angle, radius = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])


def find_peaks(coefficients: Array, order: int, second_peak: float) -> Array:
    """Find the two largest maxima of each row, as vectors (N, 2, 3) as long as their amplitude."""
    peaks = np.zeros((len(coefficients), 2, 3), np.float32)
    _search(as_float32(coefficients), *_tables(order), second_peak, peaks)
    return peaks


@cache
def _tables(order: int) -> tuple[Array, Array, Array, Array]:
    """At the search directions: the harmonics, their derivatives, the frames and the neighbours."""
    points = spread_directions(_DIRECTIONS)
    first = unit_rows(np.cross(points, np.eye(3)[np.abs(points).argmin(axis=1)]))
    second = np.cross(points, first)

    def at(u: int, v: int) -> Array:
        return harmonics(unit_rows(points + _DIFFERENCE * (u * first + v * second)), order)

    here = at(0, 0)
    derivatives = [
        (at(1, 0) - at(-1, 0)) / (2 * _DIFFERENCE),
        (at(0, 1) - at(0, -1)) / (2 * _DIFFERENCE),
        (at(1, 0) + at(-1, 0) - 2 * here) / _DIFFERENCE**2,
        (at(0, 1) + at(0, -1) - 2 * here) / _DIFFERENCE**2,
        (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / (4 * _DIFFERENCE**2),
    ]
    neighbours = np.argsort(-np.abs(points @ points.T), axis=1)[:, 1 : _NEIGHBOURS + 1].copy()
    frames = np.stack([points, first, second], axis=1)
    return as_float32(here.T), as_float32(np.stack(derivatives, axis=1)), frames, neighbours


@serial_kernel
def _dot(first: Array, second: Array) -> float:
    total = np.float32(0)
    for n in range(first.size):
        total += first[n] * second[n]
    return float(total)


@serial_kernel
def _newton_step(row: Array, derivatives: Array, frame: Array, value: float, peak: Array) -> None:
    du, dv = _dot(row, derivatives[0]), _dot(row, derivatives[1])
    uu, vv, uv = _dot(row, derivatives[2]), _dot(row, derivatives[3]), _dot(row, derivatives[4])
    u, v, determinant = 0.0, 0.0, uu * vv - uv * uv
    if determinant > 0 and uu < 0:
        u, v = (uv * dv - vv * du) / determinant, (uv * du - uu * dv) / determinant
        shortened = min(1.0, _FURTHEST_STEP / (np.hypot(u, v) + 1e-12))
        u, v = u * shortened, v * shortened
    length = (value + (du * u + dv * v) / 2) / np.sqrt(1 + u * u + v * v)
    for axis in range(3):
        peak[axis] = length * (frame[0, axis] + u * frame[1, axis] + v * frame[2, axis])


@parallel_kernel
def _search(
    coefficients: Array,
    basis: Array,
    derivatives: Array,
    frames: Array,
    neighbours: Array,
    second_peak: float,
    peaks: Array,
) -> None:
    for voxel in prange(len(coefficients)):
        row, values = coefficients[voxel], np.zeros(len(frames), np.float32)
        for n in range(len(row)):
            add_scaled(values, basis[n], row[n])
        top, other = 0, -1
        for n in range(len(frames)):
            if values[n] > values[top]:
                top = n
        if values[top] <= 0:
            continue
        least = second_peak * values[top]
        for n in range(len(frames)):
            if values[n] >= least and abs(_dot(frames[n, 0], frames[top, 0])) < _CLOSEST:
                is_maximum = True
                for neighbour in neighbours[n]:
                    is_maximum &= values[n] >= values[neighbour]
                if is_maximum:
                    other, least = n, values[n]
        first, second = peaks[voxel, 0], peaks[voxel, 1]
        _newton_step(row, derivatives[top], frames[top], values[top], first)
        if other >= 0:
            _newton_step(row, derivatives[other], frames[other], values[other], second)
            if _dot(second, second) > _dot(first, first):
                for axis in range(3):
                    first[axis], second[axis] = second[axis], first[axis]
