"""Cast rays from the origin at a mesh. Its triangles are binned by their directions."""

from dataclasses import dataclass

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, parallel_kernel, serial_kernel
from bidsapp.surface.bins import Bins, bin_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import Vector, cross, dot, row, row_lengths, set_row, unit_rows

_SMALLEST_CUBE = 0.012
# Rays this close to an edge, in barycentric weight, meet both of its triangles.
_ON_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Hits:
    """Where N rays meet a mesh: the triangle, its `corners` (N, 3) and their `weights` (N, 3)."""

    faces: Array
    corners: Array
    weights: Array

    def interpolate(self, values: Array) -> Array:
        """Interpolate values (V,) or (V, C) at the vertices to (N,) or (N, C) at the hits."""
        return np.asarray(np.einsum("nk,nk...->n...", self.weights, values[self.corners]))


@dataclass(frozen=True, eq=False)
class RadialHits(Hits):
    """The outermost of each ray's `counts` hits. A miss has the weights and the distance 0."""

    distances: Array
    counts: Array


class SphereLookup:
    """A search for triangles of a closed mesh on a sphere of any radius. Each ray meets one."""

    def __init__(self, sphere: Mesh) -> None:
        self._sphere = Mesh(unit_rows(sphere.vertices), sphere.faces)
        self._bins = _bin_by_direction(sphere)

    def cast(self, directions: Array) -> Hits:
        rays = np.ascontiguousarray(unit_rows(directions), np.float64)
        faces, weights = np.zeros(len(rays), np.int32), np.zeros(rays.shape)
        _find_one(rays, self._sphere.vertices, self._sphere.faces, self._bins, faces, weights)
        return Hits(faces, self._sphere.faces[faces], weights)


def cast_from_origin(mesh: Mesh, directions: Array) -> RadialHits:
    """Find the outermost hit of each ray (N, 3) on a mesh of any shape."""
    rays = np.ascontiguousarray(unit_rows(directions), np.float64)
    faces, counts = np.zeros((2, len(rays)), np.int32)
    weights, distances = np.zeros(rays.shape), np.zeros(len(rays))
    _find_all(
        rays, mesh.vertices, mesh.faces, _bin_by_direction(mesh), faces, weights, distances, counts
    )
    return RadialHits(faces, mesh.faces[faces], weights, distances, counts)


def _bin_by_direction(mesh: Mesh) -> Bins:
    on_sphere = Mesh(unit_rows(mesh.vertices), mesh.faces)
    corners = on_sphere.vertices[mesh.faces]
    longest = row_lengths(corners - np.roll(corners, 1, axis=1)).max(axis=1)
    # The sphere bulges beyond a flat triangle by less than this.
    bulge = longest**2 / 3 + 1e-6
    return bin_faces(on_sphere, max(float(np.median(longest)), _SMALLEST_CUBE), bulge)


@serial_kernel
def _cube_of(ray: Vector, origin: Array, cube_size: float, shape: tuple[int, int, int]) -> int:
    cube = 0
    for axis in range(3):
        index = int((ray[axis] - origin[axis]) / cube_size)
        cube = cube * shape[axis] + min(max(index, 0), shape[axis] - 1)
    return cube


@serial_kernel
def _meet(ray: Vector, vertices: Array, faces: Array, f: int) -> tuple[Vector, float]:
    # The corner weights and the distance at which a ray meets a triangle's plane.
    a, b, c = row(vertices, faces[f, 0]), row(vertices, faces[f, 1]), row(vertices, faces[f, 2])
    across = cross(b, c)
    u, v, w = dot(ray, across), dot(ray, cross(c, a)), dot(ray, cross(a, b))
    if u + v + w == 0:
        return (-1.0, -1.0, -1.0), -1.0
    scale = 1 / (u + v + w)
    return (u * scale, v * scale, w * scale), dot(a, across) * scale


@parallel_kernel
def _find_one(
    rays: Array, vertices: Array, faces: Array, bins: Bins, hit: Array, weights: Array
) -> None:
    origin, cube_size, shape, _, start, listed = bins
    for r in prange(len(rays)):
        ray = row(rays, r)
        cube = _cube_of(ray, origin, cube_size, shape)
        # Taking the triangle that the ray is deepest inside lets none slip through an edge.
        deepest = -np.inf
        for n in range(start[cube], start[cube + 1]):
            shares, distance = _meet(ray, vertices, faces, listed[n])
            if distance > 0 and min(shares) > deepest:
                deepest, hit[r] = min(shares), listed[n]
                set_row(weights, r, shares)
                if deepest >= 0:
                    break


@parallel_kernel
def _find_all(
    rays: Array,
    vertices: Array,
    faces: Array,
    bins: Bins,
    hit: Array,
    weights: Array,
    distances: Array,
    counts: Array,
) -> None:
    origin, cube_size, shape, _, start, listed = bins
    for r in prange(len(rays)):
        ray = row(rays, r)
        cube, on_edge = _cube_of(ray, origin, cube_size, shape), -1.0
        for n in range(start[cube], start[cube + 1]):
            shares, distance = _meet(ray, vertices, faces, listed[n])
            if distance <= 0 or min(shares) < -_ON_EDGE or abs(distance - on_edge) < 1e-6:
                continue
            if min(shares) < _ON_EDGE:
                on_edge = distance
            counts[r] += 1
            if distance > distances[r]:
                distances[r], hit[r] = distance, listed[n]
                set_row(weights, r, shares)
