"""The one mesh type."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import prange
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bidsapp.compute.arrays import Array, Mask, parallel_kernel, serial_kernel
from bidsapp.surface.vectors import (
    cross,
    length,
    minus,
    row,
    row_dots,
    row_lengths,
    set_row,
    unit_rows,
)
from bidsapp.volume.grid import transform_points


class Rings(NamedTuple):
    """The triangles around each vertex v, in no order: entries `start[v]` to `start[v + 1]`.

    Entry n is triangle `face[n]`, with the corners v, `ahead[n]` and `behind[n]`. In a closed
    mesh, `ahead` therefore lists each neighbour of v once.
    """

    start: Array
    face: Array
    ahead: Array
    behind: Array


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle mesh.

    `vertices` are (V, 3). The corners of the `faces` (F, 3) run anticlockwise seen from outside.
    """

    vertices: Array
    faces: Array

    def __post_init__(self) -> None:
        # One type and memory order, so that each kernel compiles once.
        object.__setattr__(self, "vertices", np.require(self.vertices, np.float64, ["C", "W"]))
        object.__setattr__(self, "faces", np.require(self.faces, np.int32, ["C", "W"]))

    @cached_property
    def rings(self) -> Rings:
        return Rings(*_collect_rings(self.faces, len(self.vertices)))

    def moved_to(self, vertices: Array) -> Mesh:
        """Put the same triangles on other positions."""
        moved = Mesh(vertices, self.faces)
        vars(moved)["rings"] = self.rings
        return moved

    def transformed(self, affine: Array) -> Mesh:
        """Apply an affine. Triangles face outwards also after a mirroring."""
        vertices = transform_points(affine, self.vertices)
        return Mesh(vertices, self.faces if np.linalg.det(affine) > 0 else self.faces[:, ::-1])

    def area_vectors(self) -> Array:
        """Each triangle's outward normal times its area."""
        vectors = np.empty(self.faces.shape)
        _area_vectors(self.vertices, self.faces, vectors)
        return vectors

    def share_out(self, per_face: Array) -> Array:
        """Give each vertex a third of the amounts (F,) or (F, C) of its triangles."""
        return np.asarray(np.add.reduceat(per_face[self.rings.face], self.rings.start[:-1]) / 3)

    def area(self) -> float:
        return float(row_lengths(self.area_vectors()).sum())

    def vertex_areas(self) -> Array:
        return self.share_out(row_lengths(self.area_vectors()))

    def normals(self) -> Array:
        """Outward unit vectors at the vertices."""
        sums = np.empty(self.vertices.shape)
        _sum_around(self.area_vectors(), self.rings, sums)
        return unit_rows(sums)

    def volume(self) -> float:
        return float(row_dots(self.area_vectors(), self.vertices[self.faces[:, 0]]).sum() / 3)

    def ring_centres(self) -> Array:
        """The vertex that each entry of `rings` belongs to."""
        return np.repeat(np.arange(len(self.vertices)), np.diff(self.rings.start))

    def edge_lengths(self) -> Array:
        """The length for each entry of `rings`, so each edge counts twice."""
        lengths = np.empty(self.rings.ahead.size)
        _edge_lengths(self.vertices, self.rings, lengths)
        return lengths

    def neighbour_matrix(self) -> sparse.csr_array:
        values = np.ones(self.rings.ahead.size)
        shape = (len(self.vertices),) * 2
        return sparse.csr_array((values, self.rings.ahead, self.rings.start), shape, copy=True)

    def faces_at(self, chosen_vertices: Mask) -> Mask:
        a, b, c = chosen_vertices.take(self.faces).T
        return np.asarray(a | b | c)

    def corners_of(self, chosen_faces: Mask) -> Mask:
        corners = np.zeros(len(self.vertices), bool)
        corners[self.faces.compress(chosen_faces, axis=0)] = True
        return corners

    def grown(self, chosen: Mask, steps: int = 1) -> Mask:
        """Add the neighbours of the chosen vertices."""
        for _ in range(steps):
            chosen = self.corners_of(self.faces_at(chosen))
        return chosen

    def largest_patch(self, chosen: Mask) -> Mask:
        """The connected set with the most chosen vertices."""
        patch = np.zeros(chosen.size, bool)
        if chosen.any():
            links = self.neighbour_matrix()
            _, numbers = connected_components(
                links if chosen.all() else links[chosen][:, chosen], False
            )
            patch[chosen] = numbers == np.bincount(numbers).argmax()
        return patch


@serial_kernel
def _collect_rings(faces: Array, count: int) -> tuple[Array, Array, Array, Array]:
    start = np.zeros(count + 1, np.int32)
    for vertex in faces.ravel():
        start[vertex + 1] += 1
    for vertex in range(count):
        start[vertex + 1] += start[vertex]
    face, ahead, behind = np.empty((3, faces.size), np.int32)
    free = start.copy()
    for f in range(len(faces)):
        for corner in range(3):
            n = free[faces[f, corner]]
            free[faces[f, corner]] += 1
            face[n], ahead[n], behind[n] = f, faces[f, (corner + 1) % 3], faces[f, (corner + 2) % 3]
    return start, face, ahead, behind


@parallel_kernel
def _area_vectors(vertices: Array, faces: Array, vectors: Array) -> None:
    for f in prange(len(faces)):
        a = row(vertices, faces[f, 0])
        x, y, z = cross(minus(row(vertices, faces[f, 1]), a), minus(row(vertices, faces[f, 2]), a))
        set_row(vectors, f, (x / 2, y / 2, z / 2))


@parallel_kernel
def _edge_lengths(vertices: Array, rings: Rings, lengths: Array) -> None:
    start, ahead = rings.start, rings.ahead
    for v in prange(len(vertices)):
        for n in range(start[v], start[v + 1]):
            lengths[n] = length(minus(row(vertices, ahead[n]), row(vertices, v)))


@parallel_kernel
def _sum_around(per_face: Array, rings: Rings, sums: Array) -> None:
    start, face = rings.start, rings.face
    for v in prange(len(sums)):
        x, y, z = 0.0, 0.0, 0.0
        for n in range(start[v], start[v + 1]):
            x, y, z = x + per_face[face[n], 0], y + per_face[face[n], 1], z + per_face[face[n], 2]
        set_row(sums, v, (x, y, z))
