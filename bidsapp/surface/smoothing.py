"""Smooth values along a surface."""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, parallel_kernel
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.vectors import cross, dot, length, minus, row

# Vertices that would need steps this much shorter than the median's diffuse more slowly instead.
_FASTEST_RATE = 2.5


def neighbour_mean(mesh: Mesh, values: Array, times: int = 1) -> Array:
    """Replace each vertex's value, (V,) or (V, C), by the mean of its neighbours'."""
    valence = np.diff(mesh.rings.start)
    return _mix(mesh, values, np.repeat(1 / valence, valence), times)


def smooth_values(mesh: Mesh, values: Array, fwhm_mm: float, inside: Mask | None = None) -> Array:
    """Let values (V,) or (V, C) diffuse as a Gaussian would smooth them on a plane.

    Nothing crosses the border of `inside`, and the values beyond it stay.
    """
    conductance = np.empty(mesh.rings.ahead.size)
    _cotangent_weights(mesh.vertices, mesh.rings, conductance)
    outflow = np.add.reduceat(conductance, mesh.rings.start[:-1])
    areas, centres = mesh.vertex_areas(), mesh.ring_centres()
    fastest = _FASTEST_RATE * np.median(outflow / np.maximum(areas, 1e-12))
    if inside is not None:
        conductance *= inside[centres] & inside[mesh.rings.ahead]
    duration_mm2 = fwhm_mm**2 / (16 * math.log(2))
    steps = max(math.ceil(duration_mm2 * fastest), 1)
    capacity = np.maximum(areas, outflow / fastest + 1e-12)
    return _mix(mesh, values, conductance * (duration_mm2 / steps / capacity)[centres], steps)


def _mix(mesh: Mesh, values: Array, weights: Array, times: int) -> Array:
    now = np.array(values.reshape(len(values), -1), np.float64, order="C")
    spare = np.empty_like(now)
    for _ in range(times):
        _mix_once(now, mesh.rings.start, mesh.rings.ahead, weights, spare)
        now, spare = spare, now
    return now.reshape(values.shape)


@parallel_kernel
def _mix_once(values: Array, start: Array, ahead: Array, weights: Array, result: Array) -> None:
    # Unsigned indices spare the check for negative ones.
    last = values.shape[1] - 1
    for v in prange(len(values)):
        first, stop = np.uint32(start[v]), np.uint32(start[v + 1])
        if not last:
            centre = total = values[v, 0]
            for n in range(first, stop):
                total += weights[n] * (values[np.uint32(ahead[n]), 0] - centre)
            result[v, 0] = total
            continue
        # Four columns share one walk around the vertex. The last one fills their number up.
        for a in range(0, last + 1, 4):
            i, j = np.uint32(a), np.uint32(min(a + 1, last))
            k, m = np.uint32(min(a + 2, last)), np.uint32(min(a + 3, last))
            at_i, at_j, at_k, at_m = values[v, i], values[v, j], values[v, k], values[v, m]
            sum_i, sum_j, sum_k, sum_m = at_i, at_j, at_k, at_m
            for n in range(first, stop):
                other = np.uint32(ahead[n])
                sum_i += weights[n] * (values[other, i] - at_i)
                sum_j += weights[n] * (values[other, j] - at_j)
                sum_k += weights[n] * (values[other, k] - at_k)
                sum_m += weights[n] * (values[other, m] - at_m)
            result[v, i], result[v, j], result[v, k], result[v, m] = sum_i, sum_j, sum_k, sum_m


@parallel_kernel
def _cotangent_weights(vertices: Array, rings: Rings, weights: Array) -> None:
    start, ahead, behind = rings.start, rings.ahead, rings.behind
    for v in prange(len(vertices)):
        for n in range(start[v], start[v + 1]):
            total = 0.0
            for m in range(start[v], start[v + 1]):
                if m == n or behind[m] == ahead[n]:
                    apex = row(vertices, behind[m] if m == n else ahead[m])
                    a, b = minus(row(vertices, v), apex), minus(row(vertices, ahead[n]), apex)
                    total += dot(a, b) / (2 * length(cross(a, b)) + 1e-12)
            # A negative weight, from very blunt triangles, could create new extremes.
            weights[n] = max(total, 0.0)
