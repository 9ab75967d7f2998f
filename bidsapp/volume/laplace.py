"""Laplace's equation between two boundaries, and the streamlines of its solution."""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel, serial_kernel
from bidsapp.volume.filters import gradient
from bidsapp.volume.morphology import edge_voxels
from bidsapp.volume.resample import value_at, vector_at

_MAX_SWEEPS = 1000


def solve_laplace(start: Array, free: Mask, tolerance: float) -> Array:
    """Relax the `free` voxels until none changes by more than `tolerance` times its value.

    Voxels are cubes, and the array's faces stay fixed. The result is float64, because a
    potential falls exponentially along a narrow cleft.
    """
    potential = np.array(start, np.float64, order="C")
    strides = np.array(potential.strides) // potential.itemsize
    _relax(potential.ravel(), np.flatnonzero(free & ~edge_voxels(free.shape)), strides, tolerance)
    return potential


def follow_gradient(
    potential: Array, starts: Array, gauge: Array, level: float, step: float, longest: float
) -> tuple[Array, Array]:
    """Climb `potential` from points (N, 3) until the image `gauge` reaches `level`.

    Returns the end points and the lengths of the paths. Everything is in voxels.
    """
    ends, lengths = np.array(starts, np.float32, order="C"), np.zeros(len(starts), np.float32)
    _trace(gradient(potential), as_float32(gauge), level, step, int(longest / step), ends, lengths)
    return ends, lengths


@serial_kernel
def _relax(potential: Array, voxels: Array, strides: Array, tolerance: float) -> None:
    x, y = strides[0], strides[1]
    for sweep in range(_MAX_SWEEPS):
        settled = True
        # Alternating the direction carries values along clefts of any orientation.
        for v in voxels[:: 1 if sweep % 2 else -1]:
            across = potential[v - x] + potential[v + x] + potential[v - y] + potential[v + y]
            mean = (across + potential[v - 1] + potential[v + 1]) / 6
            settled &= abs(mean - potential[v]) <= tolerance * abs(mean)
            potential[v] = mean
        if settled:
            return


@parallel_kernel
def _trace(
    slopes: Array, gauge: Array, level: float, step: float, steps: int, ends: Array, lengths: Array
) -> None:
    for n in prange(len(ends)):
        x, y, z = float(ends[n, 0]), float(ends[n, 1]), float(ends[n, 2])
        reading = value_at(gauge, x, y, z)
        for _ in range(steps):
            u, v, w = vector_at(slopes, x, y, z)
            norm = math.sqrt(u * u + v * v + w * w)
            if reading >= level or norm == 0:
                break
            u, v, w = u * step / norm, v * step / norm, w * step / norm
            ahead = value_at(gauge, x + u, y + v, z + w)
            share = (level - reading) / (ahead - reading) if ahead > level else 1.0
            x, y, z, reading = x + share * u, y + share * v, z + share * w, ahead
            lengths[n] += share * step
        ends[n, 0], ends[n, 1], ends[n, 2] = x, y, z
