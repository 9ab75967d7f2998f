"""Meshes on a sphere about the origin: their soundness, and the triangle in a given direction."""

from dataclasses import dataclass

import numpy as np
from numba import prange

from bidsapp.surface.bins import Bins, bin_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import (
    cross,
    dot,
    minus,
    plus,
    row,
    row_dots,
    row_lengths,
    set_row,
    unit,
    unit_rows,
)
from bidsapp.volume.arrays import Array, Mask, parallel_kernel, serial_kernel

_SMALLEST_CUBE = 0.012
# Twice a triangle's area over its squared edges. This much survives rounding to float32.
_THINNEST = 1e-3
_MOST_SWEEPS = 500


def flipped_faces(sphere: Mesh) -> Mask:
    return row_dots(sphere.area_vectors(), sphere.vertices[sphere.faces[:, 0]]) <= 0


def unfold(sphere: Mesh) -> Mesh:
    """Turn back the triangles that have flipped on a unit sphere, by the least movements."""
    points = sphere.vertices.copy()
    _unfold(points, sphere.faces)
    return sphere.moved_to(points)


def edge_distortion(surface: Mesh, sphere: Mesh) -> float:
    """The summed change of the edges' lengths over their summed length, at equal total area."""
    lengths = surface.edge_lengths()
    mapped = sphere.edge_lengths() * np.sqrt(surface.area() / sphere.area())
    return float(np.abs(mapped - lengths).sum() / lengths.sum())


@dataclass(frozen=True, eq=False)
class Hits:
    """For each of N directions: the triangle, its `corners` (N, 3) and their `weights` (N, 3)."""

    faces: Array
    corners: Array
    weights: Array

    def interpolate(self, values: Array) -> Array:
        """Values (V,) or (V, C) at the vertices become (N,) or (N, C)."""
        return np.asarray(np.einsum("nk,nk...->n...", self.weights, values[self.corners]))


class SphereLookup:
    """Casts rays from the origin at a closed mesh on a sphere of any radius."""

    def __init__(self, sphere: Mesh) -> None:
        self._sphere = Mesh(unit_rows(sphere.vertices), sphere.faces)
        corners = self._sphere.vertices[sphere.faces]
        longest = row_lengths(corners - np.roll(corners, 1, axis=1)).max(axis=1)
        # The sphere bulges beyond a flat triangle by less than this.
        bulge = longest**2 / 3 + 1e-6
        self._bins = bin_faces(self._sphere, max(float(np.median(longest)), _SMALLEST_CUBE), bulge)

    def cast(self, directions: Array) -> Hits:
        rays = np.ascontiguousarray(unit_rows(directions), np.float64)
        faces, weights = np.zeros(len(rays), np.int32), np.zeros(rays.shape)
        _cast(rays, self._sphere.vertices, self._sphere.faces, self._bins, faces, weights)
        return Hits(faces, self._sphere.faces[faces], weights)


@serial_kernel
def _unfold(points: Array, faces: Array) -> None:
    for _ in range(_MOST_SWEEPS):
        sound = True
        for f in range(len(faces)):
            a, b = row(points, faces[f, 0]), row(points, faces[f, 1])
            c = row(points, faces[f, 2])
            ab, bc, ca = minus(b, a), minus(c, b), minus(a, c)
            size, area = dot(ab, ab) + dot(bc, bc) + dot(ca, ca), dot(a, cross(ab, bc))
            if area < _THINNEST * size:
                # Each corner moves along the gradient of the area, away from the opposite edge.
                step, sound = (4 * _THINNEST * size - area) / (size + 1e-30), False
                set_row(points, faces[f, 0], unit(plus(a, step, cross(a, bc))))
                set_row(points, faces[f, 1], unit(plus(b, step, cross(b, ca))))
                set_row(points, faces[f, 2], unit(plus(c, step, cross(c, ab))))
        if sound:
            return


@parallel_kernel
def _cast(
    rays: Array, vertices: Array, faces: Array, bins: Bins, hit: Array, weights: Array
) -> None:
    origin, cube_size, shape, _, start, listed = bins
    for r in prange(len(rays)):
        ray, cube = row(rays, r), 0
        for axis in range(3):
            index = int((ray[axis] - origin[axis]) / cube_size)
            cube = cube * shape[axis] + min(max(index, 0), shape[axis] - 1)
        # Taking the triangle that the ray is deepest inside lets none slip through an edge.
        deepest = -np.inf
        for f in listed[start[cube] : start[cube + 1]]:
            a, b = row(vertices, faces[f, 0]), row(vertices, faces[f, 1])
            c = row(vertices, faces[f, 2])
            u, v, w = dot(ray, cross(b, c)), dot(ray, cross(c, a)), dot(ray, cross(a, b))
            total = u + v + w
            if total != 0 and min(u / total, v / total, w / total) > deepest:
                deepest, hit[r] = min(u / total, v / total, w / total), f
                set_row(weights, r, (u / total, v / total, w / total))
                if deepest >= 0:
                    break
