"""Register two scans of different contrast, and judge whether they show the same head."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.grid import Volume, transform_points, translation
from bidsapp.volume.registration.information import mutual_information
from bidsapp.volume.registration.pyramid import blurred_for
from bidsapp.volume.registration.rigid import refine_rigid
from bidsapp.volume.resample import sample_points
from bidsapp.volume.rescale import coarsen

# Each level's resolution in millimetres, its samples, and the poses that go on to the next.
_LEVELS = ((8.0, 8_000, 3), (4.0, 25_000, 1), (2.0, 60_000, 1), (1.0, 120_000, 1))
# Heads differ most in how far they nod.
_NODS_DEGREES = (-20, 0, 20)
# How far down from the top a head counts for its centre, as only one scan may show the neck, and
# how far the fixed top lies below the moving one, as it may show no scalp.
_DEPTHS_AND_DROPS_MM = ((np.inf, 0.0), (90.0, 20.0))
# About half a gyrus, which spoils the match of the folds and keeps that of the outline.
_DISPLACEMENT_MM = 5.0


@dataclass(frozen=True, eq=False)
class Alignment:
    """`sharpness` is the information in the brain, over that when one image is displaced."""

    fixed_to_moving: Array
    sharpness: float


def align(
    fixed: Volume,
    region: Mask,
    brain: Mask,
    moving: Volume,
    *,
    scaled: bool = False,
    finest_mm: float = 1.0,
) -> Alignment:
    """The images are compared in `region`, on the fixed image's grid."""
    fixed, moving = _from_zero_to_one(fixed), _from_zero_to_one(moving)
    rng = np.random.default_rng(0)
    candidates = np.flatnonzero(region)

    def draw(voxels: Array, count: int) -> Array:
        # Off the grid, or interpolation would favour poses in which the two grids coincide.
        picked = np.unravel_index(np.sort(rng.choice(voxels, count)), region.shape)
        positions = np.column_stack(picked) + rng.uniform(-0.5, 0.5, (count, 3))
        return transform_points(fixed.grid.voxel_to_world, positions)

    starts = _starts(fixed, region, moving)
    for spacing_mm, count, kept in _LEVELS:
        if spacing_mm < finest_mm:
            break
        points_mm = draw(candidates, count)
        values = sample_points(blurred_for(fixed, spacing_mm), points_mm)
        blurred = blurred_for(moving, spacing_mm)
        # The size is left alone while poses still compete.
        fits = [
            refine_rigid(points_mm, values, blurred, start, scaled=scaled and kept == 1)
            for start in starts
        ]
        starts = [fit.fixed_to_moving for fit in sorted(fits, key=lambda fit: -fit.similarity)]
        starts = starts[:kept]
    return Alignment(
        starts[0], _sharpness(fixed, draw(np.flatnonzero(brain), 60_000), moving, starts[0])
    )


def _from_zero_to_one(image: Volume) -> Volume:
    top = float(np.quantile(image.data[::2, ::2, ::2], 0.995))
    return Volume(image.data / np.float32(top), image.grid)


def _starts(fixed: Volume, region: Mask, moving: Volume) -> list[Array]:
    """The headers' own pose, and poses that bring the heads' centres together."""
    heads_mm = []
    for image in (Volume(fixed.data * region, fixed.grid), moving):
        coarse = coarsen(image, 4.0)
        heads_mm.append(coarse.grid.points_mm(coarse.data > 0.2 * coarse.data.max()))
    starts = [np.eye(4)]
    for (depth_mm, drop_mm), degrees in product(_DEPTHS_AND_DROPS_MM, _NODS_DEGREES):
        centres = [one[one[:, 2] > one[:, 2].max() - depth_mm].mean(axis=0) for one in heads_mm]
        turn = translation(centres[1] - (0, 0, drop_mm))
        turn[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
        starts.append(turn @ translation(-centres[0]))
    return starts


def _sharpness(fixed: Volume, points_mm: Array, moving: Volume, fixed_to_moving: Array) -> float:
    at = transform_points(fixed_to_moving, points_mm)
    seen = moving.grid.contains(at)
    if seen.mean() < 0.1:
        return 0.0
    values, shifts = (
        sample_points(fixed, points_mm[seen]),
        _DISPLACEMENT_MM * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]),
    )
    here, *displaced = (
        mutual_information(values, sample_points(moving, at[seen] + shift))[0] for shift in shifts
    )
    return here / max(float(np.mean(displaced)), 1e-6)
