"""Register a hemisphere's sphere to fsaverage by its folds, and carry the regions over.

In the manner of spherical demons, the average's vertices wander over the subject's sphere, from
coarse features to fine ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.cortex._sphere import RADIUS_MM, best_rotation
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.rays import Hits, SphereLookup
from bidsapp.surface.smoothing import neighbour_mean, smooth_values
from bidsapp.surface.spheres import unfold
from bidsapp.surface.vectors import dot, minus, plus, row, row_dots, unit_rows

# Where the hemisphere was cut from the rest, the label map falls from WM to CSF within a voxel.
_CUT_THICKNESS_MM = 0.8
# Blur coats the bare corpus callosum with a film that reads as thick as this.
_FILM_MM = 1.5
# It is sought only about 8 mm around the atlas's wall, since elsewhere cortex may be as thin.
_FRINGE_ROUNDS = 2


@dataclass(frozen=True)
class _Resolution:
    """One level of the registration.

    Smoothing is in rounds of averaging on the average's mesh, whose edges are 3.8 mm.
    """

    feature_rounds: int
    step_rounds: int
    warp_rounds: int
    # Of convexity, curvature and the medial wall.
    weights: tuple[float, float, float]
    iterations: int


# The warp is kept stiff: a softer one matches single folds better and the regions worse.
_LEVELS = (
    _Resolution(8, 30, 50, (1.0, 0.0, 1.0), 12),
    _Resolution(2, 16, 25, (1.0, 0.5, 1.0), 12),
    _Resolution(1, 8, 10, (1.0, 0.7, 1.0), 10),
)
_LONGEST_STEP = 0.03  # radians


@dataclass(frozen=True, eq=False)
class SphericalRegistration:
    """The subject's mesh on fsaverage's `sphere`, and the `correlation` of their convexity."""

    sphere: Mesh
    correlation: float


def register(
    sphere: Mesh,
    convexity: Array,
    curvature: Array,
    wall: Mask,
    places_mm: Array,
    average: AverageHemisphere,
) -> SphericalRegistration:
    """Align the subject's sphere with the average's by convexity, curvature and the medial wall.

    `places_mm` (V, 3) are the midthickness's vertices, roughly in the average's space.
    """
    grid = average.sphere.moved_to(unit_rows(average.sphere.vertices))
    lookup = SphereLookup(grid)
    _, nearest = cKDTree(places_mm[::8]).query(average.midthickness.vertices)
    rotation = best_rotation(sphere.vertices[::8][nearest], grid.vertices)
    turned = sphere.moved_to(unit_rows(sphere.vertices) @ rotation.T)

    subject_maps = smooth_values(sphere, np.column_stack([convexity, curvature, wall]), 4.0)
    moving = SphereLookup(turned).cast(grid.vertices).interpolate(subject_maps)
    fixed = np.column_stack([average.convexity, average.curvature, average.labels == 0])
    warped = grid
    for level in _LEVELS:
        goal, moving_features = (_features(grid, values, level) for values in (fixed, moving))
        for _ in range(level.iterations):
            warped = _step(grid, warped, lookup, goal, moving_features, level)
    matched = lookup.cast(warped.vertices).interpolate(moving[:, 0])
    cortex = average.labels > 0
    points = unit_rows(SphereLookup(warped).cast(turned.vertices).interpolate(grid.vertices))
    return SphericalRegistration(
        sphere.moved_to(RADIUS_MM * unfold(sphere.moved_to(points)).vertices),
        float(np.corrcoef(matched[cortex], average.convexity[cortex])[0, 1]),
    )


def _features(grid: Mesh, values: Array, level: _Resolution) -> Array:
    smooth = neighbour_mean(grid, values, level.feature_rounds)
    smooth[:, :2] = (smooth[:, :2] - smooth[:, :2].mean(axis=0)) / smooth[:, :2].std(axis=0)
    smooth[:, 2] *= 3
    return np.asarray(smooth * level.weights)


def _step(
    grid: Mesh, warped: Mesh, lookup: SphereLookup, fixed: Array, moving: Array, level: _Resolution
) -> Mesh:
    """Take one demons step, with a scalar for the Hessian, and regularise it by smoothing."""
    seen = lookup.cast(warped.vertices).interpolate(moving)
    slopes, residual = _gradients(grid, (seen + fixed) / 2), fixed - seen
    gradient = np.einsum("vc,vcx->vx", residual, slopes)
    hessian = np.einsum("vcx,vcx->v", slopes, slopes)
    hessian += row_dots(residual, residual) / (2 * _LONGEST_STEP) ** 2
    smooth = neighbour_mean(grid, np.column_stack([gradient, hessian]), level.step_rounds)
    step = 2 * smooth[:, :3] / (smooth[:, 3:] + 1e-9)
    shift = lookup.cast(grid.vertices + step).interpolate(warped.vertices - grid.vertices) + step
    shift = neighbour_mean(grid, shift, level.warp_rounds)
    return unfold(grid.moved_to(unit_rows(grid.vertices + shift)))


def _gradients(mesh: Mesh, values: Array) -> Array:
    """Estimate the gradients (V, C, 3) of values (V, C) on an even mesh."""
    slopes = np.zeros((*values.shape, 3))
    _sum_slopes(mesh.vertices, mesh.rings, values, slopes)
    return slopes


@serial_kernel
def _sum_slopes(vertices: Array, rings: Rings, values: Array, slopes: Array) -> None:
    for v in range(len(vertices)):
        for c in range(values.shape[1]):
            total, spread = (0.0, 0.0, 0.0), 0.0
            for n in range(rings.start[v], rings.start[v + 1]):
                edge = minus(row(vertices, rings.ahead[n]), row(vertices, v))
                total = plus(total, values[rings.ahead[n], c] - values[v, c], edge)
                spread += dot(edge, edge)
            for axis in range(3):
                slopes[v, c, axis] = total[axis] / (spread / 2)


def find_wall(middle: Mesh, thickness_mm: Array, near_centre: Mask) -> Mask:
    """Find the medial wall: the one patch that has no cortex in the image."""
    bare = neighbour_mean(middle, (thickness_mm < _CUT_THICKNESS_MM) | near_centre, 6) > 0.5
    return ~middle.largest_patch(~middle.largest_patch(bare))


def add_film(
    wall: Mask, middle: Mesh, thickness_mm: Array, hits: Hits, average: AverageHemisphere
) -> Mask:
    """Widen the wall by what adjoins it and is too thin for the cortex there."""
    fringe = average.sphere.grown(average.labels == 0, _FRINGE_ROUNDS)
    film = neighbour_mean(middle, thickness_mm < _FILM_MM, 6) > 0.5
    return middle.largest_patch(wall | (film & (hits.interpolate(fringe.astype(float)) > 0.5)))


def assign_labels(hits: Hits, average: AverageHemisphere, wall: Mask) -> Array:
    """Give each vertex off the wall its region in the atlas.

    `hits` place the subject's vertices on the average's sphere.
    """
    votes = (average.labels[:, None] == np.arange(average.labels.max() + 1)).astype(float)
    # One round of smoothing takes the coarse mesh's zigzag out of the borders.
    votes = (votes + neighbour_mean(average.sphere, votes)).astype(np.float32)
    total = sum(votes[hits.corners[:, n]] * hits.weights[:, n, None] for n in range(3))
    return np.where(wall, 0, np.argmax(total, axis=1)).astype(np.int32)
