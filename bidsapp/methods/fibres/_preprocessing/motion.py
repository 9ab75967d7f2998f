"""Head motion and eddy currents between the volumes of a diffusion series."""

from dataclasses import replace

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._preprocessing.motion_estimation import MotionEstimator, draw_points
from bidsapp.methods.fibres._preprocessing.warp import SeriesWarps
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.registration.rigid import mutual_information, refine_rigid
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box, transform_points
from bidsapp.volume.morphology import erode
from bidsapp.volume.resample import sample_points

# In voxels. Smaller shifts are within the registration's error, and resampling would only blur.
_NEGLIGIBLE = 0.15
# Between shells the contrast differs, and the error is larger.
_NEGLIGIBLE_BETWEEN_SHELLS = 0.5
# Without anatomy to hold it, a registration wanders, and gains less than this by chance.
_LEAST_GAIN_BITS = 0.03
_RIM_MM = 9.0
_PROFILE_MM = 10.0
_NOISE_MM = 3.0
# Less than a newborn's brain, a thin slab or an image without background would slide.
_LEAST_ML = 250.0
_THINNEST_MM = 30.0
_MOST_FILLED = 0.85


def can_be_registered(mask: Mask, grid: Grid) -> bool:
    """Tell whether the brain is large and whole enough to hold a registration."""
    return bool(
        mask.sum() * grid.voxel_ml >= _LEAST_ML
        and (grid.spacing_mm * grid.shape).min() >= _THINNEST_MM
        and mask.mean() <= _MOST_FILLED
    )


def estimate_motion(
    volumes: Array, grid: Grid, mask: Mask, gradients: Gradients, axis: int | None
) -> SeriesWarps:
    """Estimate the poses of `volumes` (N, X, Y, Z) against the first unweighted one.

    Eddy currents need the phase-encoding `axis`. Without it, their shift counts as motion.
    """
    warps, estimator = SeriesWarps.none(grid, axis, len(volumes)), MotionEstimator(grid, mask)
    unweighted = np.flatnonzero(gradients.shells == 0)
    first = volumes[unweighted[0]]
    warps.poses[unweighted] = estimator.align([volumes[n] for n in unweighted])
    # The outline misleads between shells, since the CSF around the brain vanishes with b.
    inner = erode(mask, _RIM_MM, grid.spacing_mm)
    deep_mm = draw_points(grid, inner) if inner[1:-1, 1:-1, 1:-1].any() else estimator.points_mm
    box = bounding_box(mask, 2)
    near_grid = grid.cropped(box)
    detail = sample_points(_detail(first[box], mask[box], near_grid), deep_mm)
    for shell in np.unique(gradients.shells[gradients.shells > 0]):
        members = np.flatnonzero(gradients.shells == shell)
        in_shell = estimator.align_shell(
            [volumes[n] for n in members], gradients.directions[members], axis
        )
        mean = sum(in_shell.aligned(volumes[n], k, near_grid) for k, n in enumerate(members))
        # The head has least likely moved between a volume and the next.
        apart = np.abs(members[:, None] - unweighted)
        near, anchor = np.unravel_index(apart.argmin(), apart.shape)
        guess = np.linalg.inv(in_shell.poses[near]) @ warps.poses[unweighted[anchor]]
        matched = _match_contrasts(
            deep_mm, detail, _detail(np.asarray(mean), mask[box], near_grid), guess
        )
        is_guess = (
            estimator.apart_mm(matched, guess) < _NEGLIGIBLE_BETWEEN_SHELLS * estimator.voxel_mm
        )
        to_shell = guess if is_guess else matched
        warps.poses[members], warps.eddy_mm[members] = (
            in_shell.poses @ to_shell,
            in_shell.eddy_mm @ to_shell,
        )
    for n in range(len(volumes)):
        if estimator.apart_mm(warps.affine(n), np.eye(4)) < _NEGLIGIBLE * estimator.voxel_mm:
            warps.poses[n], warps.eddy_mm[n] = np.eye(4), 0
    return warps


def displacements_mm(warps: SeriesWarps, mask: Mask) -> tuple[Array, Array]:
    """Measure each volume's root mean square displacement in the mask, by motion and by eddy
    currents.
    """
    points_mm = warps.grid.points_mm(mask)
    points = np.column_stack([points_mm, np.ones(len(points_mm))])
    moments, moved = points.T @ points / len(points), warps.poses - np.eye(4)
    return (
        np.sqrt(np.abs(np.einsum("nia,ab,nib->n", moved, moments, moved))),
        np.sqrt(np.abs(np.einsum("na,ab,nb->n", warps.eddy_mm, moments, warps.eddy_mm))),
    )


def turned(gradients: Gradients, poses: Array) -> Gradients:
    """Turn the gradients as the head felt them.

    Only its rotation counts (Leemans and Jones 2009).
    """
    directions = np.einsum("nji,nj->ni", poses[:, :3, :3], gradients.directions)
    return replace(gradients, directions=directions)


def unweighted_mismatch(unweighted: list[Array], grid: Grid, mask: Mask) -> float:
    """How far the least alike of the volumes differs from the first, as a share."""

    def pattern(image: Array) -> Array:
        smooth = gaussian(image, _NOISE_MM, grid.spacing_mm)
        return np.asarray(_without_profile(smooth, mask, grid)[mask])

    first = pattern(unweighted[0])
    return max((float(np.median(np.abs(pattern(x) - first))) for x in unweighted[1:]), default=0.0)


def _without_profile(image: Array, mask: Mask, grid: Grid) -> Array:
    """Divide by the coil's profile, which does not move with the head."""
    level = weighted_gaussian(image, mask, _PROFILE_MM, grid.spacing_mm)
    return np.asarray(np.clip(image / np.maximum(level, 1e-30), 0, 3))


def _detail(image: Array, mask: Mask, grid: Grid) -> Volume:
    smooth = gaussian(_without_profile(image, mask, grid), 0.7)
    return Volume(smooth / np.float32(max(np.quantile(smooth[mask], 0.995), 1e-30)), grid)


def _match_contrasts(points_mm: Array, target: Array, moving: Volume, guess: Array) -> Array:
    """The best pose near the `guess`, or that itself unless it is clearly worse."""
    refined = refine_rigid(points_mm, target, moving, guess).fixed_to_moving
    moved, stayed = (
        mutual_information(target, sample_points(moving, transform_points(pose, points_mm)))[0]
        for pose in (refined, guess)
    )
    return refined if moved > stayed + _LEAST_GAIN_BITS else guess
