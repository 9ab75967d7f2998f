"""Register two scans of different contrast, and judge whether they show the same head."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.checks import Check, Finding
from bidsapp.checks.companions import MIRRORED_RATIO
from bidsapp.compute.arrays import Array, Mask
from bidsapp.registration.pyramid import blurred_for, jittered_points_mm
from bidsapp.registration.rigid import mutual_information, refine_rigid
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.orientation import to_ras_order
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
# Of the brain, which both images must show.
_LEAST_SEEN = 0.1
# Enough to tell the folds of the two hemispheres apart.
_MIRROR_MM = 2.0
_MIRROR = np.diag([-1.0, 1, 1, 1])


@dataclass(frozen=True, eq=False)
class Alignment:
    """A rigid fit.

    `peak_ratio` is the mutual information in the brain, over that when one image is displaced.
    """

    fixed_to_moving: Array
    peak_ratio: float


@dataclass(frozen=True, eq=False)
class ContrastMatch:
    """An `Alignment`, with the verdict on it.

    `mirror_ratio` is the mutual information in the brain with the mirror image, over that without.
    Neither `is_same_head` nor `is_mirrored` holds for another person's head.
    """

    fixed_to_moving: Array
    peak_ratio: float
    mirror_ratio: float
    is_same_head: bool
    is_mirrored: bool

    def measures(self, key: str) -> dict[str, float]:
        """Name the two ratios as a result's `checks` do, for the image `key`."""
        return {f"{key}_sharpness": self.peak_ratio, f"{key}_mirror_ratio": self.mirror_ratio}

    def refusal(self, mismatch: Check, mirrored: Check, **words: Any) -> Finding | None:
        """Give the finding of the check that the match fails, or None if it shows this head."""
        if self.is_mirrored:
            return mirrored.finding(self.mirror_ratio, **words)
        return None if self.is_same_head else mismatch.finding(**words)


def match_companion(
    fixed: Volume,
    region: Mask,
    brain: Mask,
    moving: Volume,
    *,
    least_peak_ratio: float,
    scaled: bool = False,
    finest_mm: float = 1.0,
) -> ContrastMatch:
    """Register `moving` rigidly to `fixed`, and judge whether it shows the same head.

    The images are compared in `region` and judged in `brain`, both on the fixed image's grid. This
    is repeated with left and right swapped, since a head nearly fits its mirror.
    """
    fixed, moving = _from_zero_to_one(fixed), _from_zero_to_one(moving)
    direct = _align(fixed, region, brain, moving, scaled, finest_mm, [np.eye(4)])
    mirror = Volume(moving.data, Grid(moving.grid.shape, _MIRROR @ moving.grid.voxel_to_world))
    # The headers' pose is right for the mirror if a sign in the header was wrong. If the voxels
    # were reversed instead, it is that about the middle of the grid.
    upright = to_ras_order(moving).grid
    reverse = translation(np.array([upright.shape[0] - 1, 0, 0])) @ _MIRROR
    poses = [np.eye(4), _MIRROR @ upright.voxel_to_world @ reverse @ upright.world_to_voxel]
    other = _align(fixed, region, brain, mirror, scaled, max(finest_mm, _MIRROR_MM), poses)

    points_mm = jittered_points_mm(
        fixed.grid, np.flatnonzero(brain), 60_000, np.random.default_rng(0)
    )
    places = [
        transform_points(pose, points_mm)
        for pose in (direct.fixed_to_moving, _MIRROR @ other.fixed_to_moving)
    ]
    seen, ratio = moving.grid.contains(np.array(places)).all(axis=0), 1.0
    if seen.mean() >= _LEAST_SEEN:
        values, blurred = (blurred_for(image, _MIRROR_MM) for image in (fixed, moving))
        straight, mirrored = (
            mutual_information(
                sample_points(values, points_mm[seen]), sample_points(blurred, at[seen])
            )[0]
            for at in places
        )
        ratio = mirrored / max(straight, 1e-6)
    is_mirrored = ratio > MIRRORED_RATIO and other.peak_ratio >= least_peak_ratio
    is_same_head = direct.peak_ratio >= least_peak_ratio and not is_mirrored
    return ContrastMatch(
        direct.fixed_to_moving, direct.peak_ratio, ratio, is_same_head, is_mirrored
    )


def _align(
    fixed: Volume,
    region: Mask,
    brain: Mask,
    moving: Volume,
    scaled: bool,
    finest_mm: float,
    header_poses: list[Array],
) -> Alignment:
    rng, candidates = np.random.default_rng(0), np.flatnonzero(region)
    starts = header_poses + _starts(fixed, region, moving)
    for spacing_mm, count, kept in _LEVELS:
        if spacing_mm < finest_mm:
            break
        points_mm = jittered_points_mm(fixed.grid, candidates, count, rng)
        values = sample_points(blurred_for(fixed, spacing_mm), points_mm)
        blurred = blurred_for(moving, spacing_mm)
        # The size is left alone while poses still compete.
        fits = [
            refine_rigid(points_mm, values, blurred, start, scaled=scaled and kept == 1)
            for start in starts
        ]
        starts = [fit.fixed_to_moving for fit in sorted(fits, key=lambda fit: -fit.similarity)]
        starts = starts[:kept]
    brain_mm = jittered_points_mm(fixed.grid, np.flatnonzero(brain), 60_000, rng)
    return Alignment(starts[0], _peak_ratio(fixed, brain_mm, moving, starts[0]))


def _from_zero_to_one(image: Volume) -> Volume:
    top = float(np.quantile(image.data[::2, ::2, ::2], 0.995))
    return Volume(image.data / np.float32(top), image.grid)


def _starts(fixed: Volume, region: Mask, moving: Volume) -> list[Array]:
    """Poses that bring the heads' centres together."""
    heads_mm = []
    for image in (Volume(fixed.data * region, fixed.grid), moving):
        coarse = coarsen(image, 4.0)
        heads_mm.append(coarse.grid.points_mm(coarse.data > 0.2 * coarse.data.max()))
    starts = []
    for (depth_mm, drop_mm), degrees in product(_DEPTHS_AND_DROPS_MM, _NODS_DEGREES):
        centres = [head[head[:, 2] > head[:, 2].max() - depth_mm].mean(axis=0) for head in heads_mm]
        turn = translation(centres[1] - (0, 0, drop_mm))
        turn[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix()
        starts.append(turn @ translation(-centres[0]))
    return starts


def _peak_ratio(fixed: Volume, points_mm: Array, moving: Volume, fixed_to_moving: Array) -> float:
    at = transform_points(fixed_to_moving, points_mm)
    seen = moving.grid.contains(at)
    if seen.mean() < _LEAST_SEEN:
        return 0.0
    values, shifts = (
        sample_points(fixed, points_mm[seen]),
        _DISPLACEMENT_MM * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]),
    )
    here, *displaced = (
        mutual_information(values, sample_points(moving, at[seen] + shift))[0] for shift in shifts
    )
    return here / max(float(np.mean(displaced)), 1e-6)
