"""A surface of the head, which each ray from the middle of the brain meets once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bidsapp.atlas.fsaverage import coarse_sphere
from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.nearest import distance_to_surface
from bidsapp.surface.rays import Hits, SphereLookup
from bidsapp.surface.vectors import row_dots, row_lengths, unit_rows

# They narrow 200 mm down to a thousandth of a millimetre.
_HALVINGS = 18


@dataclass(frozen=True, eq=False)
class Shell:
    """A surface about `centre_mm`, with fsaverage5's triangles or those of its first vertices."""

    mesh: Mesh
    centre_mm: Array

    @cached_property
    def radii_mm(self) -> Array:
        return row_lengths(self.mesh.vertices - self.centre_mm)

    @cached_property
    def normals(self) -> Array:
        return self.mesh.normals()

    @cached_property
    def _lookup(self) -> SphereLookup:
        return SphereLookup(self.mesh.moved_to(self.mesh.vertices - self.centre_mm))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.mesh.vertices)

    def coarse(self) -> Shell:
        """The vertices that MNE-Python keeps by default."""
        sphere = coarse_sphere()
        return Shell(sphere.moved_to(self.mesh.vertices[: len(sphere.vertices)]), self.centre_mm)

    def with_radii(self, radii_mm: Array) -> Shell:
        offsets_mm = (self.mesh.vertices - self.centre_mm) * (radii_mm / self.radii_mm)[:, None]
        return Shell(self.mesh.moved_to(self.centre_mm + offsets_mm), self.centre_mm)

    def hits(self, points_mm: Array) -> Hits:
        """Where the rays through points (N, 3) meet it."""
        on_sphere = self._lookup.cast(points_mm - self.centre_mm)
        weights = on_sphere.weights / self.radii_mm[on_sphere.corners]
        return Hits(on_sphere.faces, on_sphere.corners, weights / weights.sum(1, keepdims=True))

    def along_rays(self, points_mm: Array) -> Array:
        return self.hits(points_mm).interpolate(self.mesh.vertices)

    def contains(self, points_mm: Array) -> Array:
        met_mm = self.along_rays(points_mm)
        return np.asarray(row_dots(met_mm - points_mm, met_mm - self.centre_mm) > 0)

    def crossing(self, inside_mm: Array, outside_mm: Array) -> Array:
        """Where lines between points (N, 3) meet it. One that does not gives the nearer end."""
        for _ in range(_HALVINGS):
            middle_mm = (inside_mm + outside_mm) / 2
            is_inside = self.contains(middle_mm)[:, None]
            inside_mm = np.where(is_inside, middle_mm, inside_mm)
            outside_mm = np.where(is_inside, outside_mm, middle_mm)
        return np.asarray((inside_mm + outside_mm) / 2)

    def nearest_vertices(self, points_mm: Array) -> Array:
        return np.asarray(self._tree.query(points_mm)[1])

    def nearest_points(self, points_mm: Array) -> Array:
        vertices = self.nearest_vertices(points_mm)
        normals = self.normals[vertices]
        heights_mm = row_dots(points_mm - self.mesh.vertices[vertices], normals)
        return self.along_rays(points_mm - heights_mm[:, None] * normals)

    def depths_mm(self, points_mm: Array) -> Array:
        """Measure the distance of points (N, 3) to it, which is negative outside."""
        away_mm = distance_to_surface(points_mm, self.mesh, self.nearest_vertices(points_mm))
        return np.where(self.contains(points_mm), away_mm, -away_mm)


def nested_shells(meshes: Sequence[Mesh]) -> list[Shell]:
    """Make shells of the head's surfaces, from the innermost, whose like vertices share a ray."""
    along = unit_rows(meshes[-1].vertices - meshes[0].vertices)
    across = np.eye(3) - along[:, :, None] * along[:, None, :]
    centre_mm = np.linalg.solve(across.sum(0), np.einsum("vij,vj->i", across, meshes[0].vertices))
    return [Shell(mesh, centre_mm) for mesh in meshes]
