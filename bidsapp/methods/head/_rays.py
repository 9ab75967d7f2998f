"""Surfaces as radii along one set of rays from the middle of the brain, and their fit to an edge.

Such surfaces are closed and face outwards, and one with larger radii encloses the other. The
triangles are FreeSurfer's icosahedron of 10,242 vertices, in the order that MNE-Python demands.
A fit first takes the best of many offsets, and then follows Burkhardt's elastic forces.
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

STEP_MM = 0.5
# The cost of lying a millimetre from the neighbours, where a clear edge gains 1.
_COHESION = 0.04
_KAPPA = 3.0
# Burkhardt's forces: the share by which a step smooths the surface.
_INTERNAL = 0.12
# The step that the image's full force gives.
_EXTERNAL_MM = 0.2
_ITERATIONS = 30


@dataclass(frozen=True, eq=False)
class Rays:
    centre_mm: Array

    @cached_property
    def sphere(self) -> Mesh:
        sphere = load_average("L").sphere
        return sphere.moved_to(unit_rows(sphere.vertices))

    def points_mm(self, radii_mm: Array) -> Array:
        """Turn radii (V,) or (V, K) into points (V, 3) or (V, K, 3)."""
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
        """Smooth over the rays. Each round spreads a value by about 2 mm on the skull."""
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
        """Push a surface out to `gap_mm` from an inner one, and say where that was needed."""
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


def edge_strength(profiles: Array, width_mm: float = 1.5) -> Array:
    """How much darker profiles (V, K) are just beyond each sample than just before it."""
    width = round(width_mm / STEP_MM)
    sums = np.cumsum(np.pad(profiles, ((0, 0), (width + 1, width)), mode="edge"), axis=1)
    size = profiles.shape[1]
    before = sums[:, width : width + size] - sums[:, :size]
    beyond = sums[:, 2 * width + 1 :] - sums[:, width + 1 : width + 1 + size]
    return np.asarray((before - beyond) / width)


def best_radii(rays: Rays, candidates_mm: Array, cost: Array) -> Array:
    """Choose among each ray's candidates (V, K), so that neighbours agree."""
    rows = np.arange(len(cost))
    radii_mm = candidates_mm[rows, rays.smooth(cost, 10).argmin(axis=1)]
    for rounds in (12, 6, 3, 3):
        apart_mm = np.abs(candidates_mm - rays.fair(radii_mm, rounds)[:, None])
        radii_mm = candidates_mm[rows, (cost + _COHESION * apart_mm**2).argmin(axis=1)]
    return rays.fair(radii_mm, 3)


def settle(rays: Rays, radii_mm: Array, candidates_mm: Array, inside: Array, trust: Array) -> Array:
    """Let the surface grow where `inside` (V, K) is above one half, and retreat where below.

    The force is Burkhardt's. It rises with the size of the gradient; with its sign, as printed,
    the force would turn round on a falling edge.
    """
    rows, slopes = np.arange(len(inside)), np.abs(np.gradient(inside, STEP_MM, axis=1))
    start_mm = radii_mm
    for _ in range(_ITERATIONS):
        at = np.clip((radii_mm - candidates_mm[:, 0]) / STEP_MM, 0, inside.shape[1] - 1.001)
        low = at.astype(int)
        value = inside[rows, low] + (at - low) * (inside[rows, low + 1] - inside[rows, low])
        force = trust * (1 + slopes[rows, low]) * np.tanh(_KAPPA * (value - 0.5))
        radii_mm = radii_mm + _INTERNAL * (rays.fair(radii_mm, 2) - radii_mm) + _EXTERNAL_MM * force
        # The edge was chosen already; this only finds it more exactly.
        radii_mm = np.clip(radii_mm, start_mm - 1, start_mm + 1)
    return radii_mm
