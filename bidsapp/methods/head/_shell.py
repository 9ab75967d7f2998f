"""Surfaces as radii along one set of rays from the middle of the brain.

Such surfaces are closed and face outwards, and one with larger radii encloses the other. The
triangles are FreeSurfer's icosahedron of 10,242 vertices, in the order that MNE-Python demands.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.atlas.fsaverage import coarse_sphere, load_average
from bidsapp.compute.arrays import Array, Mask
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import row_dots, row_lengths, unit_rows
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.volume.resample import sample_points


@dataclass(frozen=True, eq=False)
class Rays:
    centre_mm: Array

    @cached_property
    def sphere(self) -> Mesh:
        sphere = load_average("L").sphere
        return sphere.moved_to(unit_rows(sphere.vertices))

    def points_mm(self, radii_mm: Array) -> Array:
        """Radii (V,) or (V, K) give points (V, 3) or (V, K, 3)."""
        directions = self.sphere.vertices.T.reshape(3, -1, *[1] * (radii_mm.ndim - 1))
        return np.stack([self.centre_mm[n] + directions[n] * radii_mm for n in range(3)], axis=-1)

    def reach_mm(self, grid: Grid) -> Array:
        """The radius at which each ray passes the centres of the grid's outermost voxels."""
        start = transform_points(grid.world_to_voxel, self.centre_mm)
        steps = self.sphere.vertices @ grid.world_to_voxel[:3, :3].T
        room = np.where(steps > 0, np.array(grid.shape) - 1 - start, start)
        return np.asarray((room / np.maximum(np.abs(steps), np.finfo(np.float32).tiny)).min(axis=1))

    def mesh(self, radii_mm: Array) -> Mesh:
        return self.sphere.moved_to(self.points_mm(radii_mm))

    def sample(self, image: Volume, radii_mm: Array) -> Array:
        return sample_points(image, self.points_mm(radii_mm).reshape(-1, 3)).reshape(radii_mm.shape)

    def smooth(self, values: Array, rounds: int) -> Array:
        """Each round spreads a value by about 2 mm on the skull."""
        smooth = neighbour_mean(self.sphere, values, rounds)
        # Half a round more removes the finest ripple, which whole rounds only turn over.
        return np.asarray((smooth + neighbour_mean(self.sphere, smooth)) / 2)

    def fair(self, radii_mm: Array, rounds: int) -> Array:
        """Smooth, and put back the broad shape that this flattened."""
        once = self.smooth(radii_mm, rounds)
        return np.asarray(2 * once - self.smooth(once, rounds))

    def slant(self, radii_mm: Array) -> Array:
        """The way along each ray that takes it one millimetre away from the surface."""
        cosines = row_dots(self.mesh(self.smooth(radii_mm, 2)).normals(), self.sphere.vertices)
        return np.asarray(1 / np.maximum(cosines, 0.3))

    def keep_outside(self, radii_mm: Array, inner_mm: Array, gap_mm: float) -> tuple[Array, Mask]:
        """Also returns where the gap had to be enforced."""
        least_mm = inner_mm + gap_mm * self.slant(inner_mm)
        return np.maximum(radii_mm, least_mm), radii_mm < least_mm

    def enclose(self, radii_mm: Array, points_mm: Array, margin_mm: float) -> Array:
        """Bulge where world points would lie outside, on this mesh or on MNE-Python's."""
        offsets_mm = points_mm - self.centre_mm
        needed_mm = row_lengths(offsets_mm) + margin_mm
        casts = [SphereLookup(sphere).cast(offsets_mm) for sphere in (self.sphere, coarse_sphere())]
        for rounds in (4, 4, 2, 2, 1, 1, 0):
            lift_mm = np.zeros(radii_mm.size)
            for hits in casts:
                # A flat triangle is linear in the inverse of the radius.
                lacking_mm = needed_mm - 1 / hits.interpolate(1 / radii_mm)
                outside = lacking_mm > 0
                np.maximum.at(lift_mm, hits.corners[outside], lacking_mm[outside, None])
            radii_mm = radii_mm + (self.smooth(lift_mm, rounds) if rounds else lift_mm)
        return radii_mm
