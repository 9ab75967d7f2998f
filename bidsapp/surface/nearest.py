"""The distance from points to the nearest point of a surface, which may lie inside a triangle."""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, parallel_kernel, serial_kernel
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.vectors import Vector, cross, dot, minus, plus, row


def distance_to_surface(points: Array, mesh: Mesh, start_vertices: Array) -> Array:
    """Measure the distance of points (N, 3), walking from `start_vertices` (N,) to nearer ones.

    The walk stays on its sheet of a folded surface, even if another one is nearer.
    """
    distances = np.empty(len(points))
    _walk(np.ascontiguousarray(points), start_vertices, mesh.vertices, mesh.rings, distances)
    return distances


@serial_kernel
def _squared_to_edge(a: Vector, b: Vector) -> float:
    along = minus(b, a)
    foot = plus(a, min(max(-dot(a, along) / max(dot(along, along), 1e-30), 0.0), 1.0), along)
    return dot(foot, foot)


@serial_kernel
def _squared_to_triangle(a: Vector, b: Vector, c: Vector) -> float:
    # From the origin. Its foot on the plane is the nearest point if it lies within all edges.
    normal = cross(minus(b, a), minus(c, a))
    if min(dot(normal, cross(a, b)), dot(normal, cross(b, c)), dot(normal, cross(c, a))) > 0:
        return dot(normal, a) ** 2 / dot(normal, normal)
    return min(_squared_to_edge(a, b), _squared_to_edge(b, c), _squared_to_edge(c, a))


@serial_kernel
def _nearest_vertex(point: Vector, vertex: int, vertices: Array, rings: Rings) -> int:
    # Looking two edges ahead gets over the small bumps of a mesh.
    way = minus(row(vertices, vertex), point)
    best, here = dot(way, way), -1
    while vertex != here:
        here = vertex
        for near in rings.ahead[rings.start[here] : rings.start[here + 1]]:
            for other in rings.ahead[rings.start[near] : rings.start[near + 1]]:
                way = minus(row(vertices, other), point)
                if dot(way, way) < best:
                    best, vertex = dot(way, way), other
    return vertex


@parallel_kernel
def _walk(points: Array, starts: Array, vertices: Array, rings: Rings, distances: Array) -> None:
    for n in prange(len(points)):
        point, best = row(points, n), np.inf
        vertex = _nearest_vertex(point, starts[n], vertices, rings)
        a = minus(row(vertices, vertex), point)
        for entry in range(rings.start[vertex], rings.start[vertex + 1]):
            b = minus(row(vertices, rings.ahead[entry]), point)
            c = minus(row(vertices, rings.behind[entry]), point)
            best = min(best, _squared_to_triangle(a, b, c))
        distances[n] = math.sqrt(best)
