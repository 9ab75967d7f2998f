"""Groupwise affine registration: poses that bring scans to their mean position, favouring none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bidsapp.compute.arrays import Array, Mask
from bidsapp.registration.affine import LEVER_MM
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.resample import sample_points
from bidsapp.volume.rescale import coarsen

# Each level's blur as a Gaussian's sigma in millimetres, and its steps.
COARSE_LEVELS = ((3.0, 8), (1.5, 6))
FINE_LEVELS = ((1.5, 4), (0.8, 5))
# Brightness and contrast are taken out over this distance, in sigmas of the level.
_WINDOW_SIGMAS = 3.0
# Of WM's brightness. A window that varies less holds only noise.
_FLAT_SD = 0.03
# Scans that differ by this much at a point, in local SDs, give it half the weight.
_OUTLIER_SD = 0.3
_ALL_SEEN = 0.95
# Keeps a pose put where the points say nothing about it, as a share of a typical direction.
_RIDGE = 1e-4


class NormalisedImage(NamedTuple):
    """A scan's edges at one scale, whatever its local brightness and contrast."""

    edges: Volume
    seen: Volume
    sigma_mm: float


class GroupPoses(NamedTuple):
    """The affines from the mean position into each scan.

    `correlation` is the least of any two scans, at the `seen_share` of the points that all show.
    """

    to_scans: list[Array]
    correlation: float
    seen_share: float


def normalise_locally(scan: Volume, has_data: Mask, sigma_mm: float) -> NormalisedImage:
    """Blur a scan whose WM is 1, subtract its local mean and divide by its local SD."""
    image, seen = (coarsen(Volume(data, scan.grid), sigma_mm) for data in (scan.data, has_data))
    spacing_mm, window_mm = image.grid.spacing_mm, _WINDOW_SIGMAS * sigma_mm
    fine = gaussian(image.data, sigma_mm, spacing_mm)
    fine -= weighted_gaussian(fine, seen.data, window_mm, spacing_mm)
    spread = weighted_gaussian(fine**2, seen.data, window_mm, spacing_mm)
    edges = fine / np.sqrt(spread + np.float32(_FLAT_SD**2))
    return NormalisedImage(Volume(edges, image.grid), seen, sigma_mm)


def fit_poses(
    scans: Sequence[tuple[Volume, Mask]],
    points_mm: Array,
    starts: Sequence[Array],
    levels: Sequence[tuple[float, int]],
) -> GroupPoses:
    """Fit the poses from coarse to fine, for scans that each come with the mask of their data.

    The scans are compared at points (N, 3) about the origin, which `starts` take into them.
    """
    poses = GroupPoses(list(starts), 0.0, 0.0)
    for sigma_mm, steps in levels:
        images = [normalise_locally(*scan, sigma_mm) for scan in scans]
        poses = refine_poses(images, points_mm, poses.to_scans, steps)
    return poses


def refine_poses(
    images: Sequence[NormalisedImage], points_mm: Array, starts: Sequence[Array], steps: int
) -> GroupPoses:
    """Improve the poses at one level, by robust Gauss-Newton steps.

    Each step moves every scan towards the mean of all, so the steps cancel.
    """
    poses, reach_mm = list(starts), images[0].sigma_mm / 2
    levers = np.column_stack([points_mm / LEVER_MM, np.ones(len(points_mm))])

    def sampled(offset_mm: Array) -> Array:
        places = (transform_points(pose, points_mm + offset_mm) for pose in poses)
        return np.array(
            [sample_points(image.edges, at) for image, at in zip(images, places, strict=True)]
        )

    seen = np.ones(len(points_mm), bool)
    for image, pose in zip(images, poses, strict=True):
        at = transform_points(pose, points_mm)
        seen &= image.seen.grid.contains(at) & (sample_points(image.seen, at) > _ALL_SEEN)
    if seen.sum() <= levers.shape[1] * 3:
        return GroupPoses(poses, 0.0, 0.0)
    points_mm, levers = points_mm[seen], levers[seen]
    for _ in range(steps):
        values = sampled(np.zeros(3))
        differences = [
            (sampled(step_mm) - sampled(-step_mm)).mean(axis=0) for step_mm in reach_mm * np.eye(3)
        ]
        design = np.hstack(
            [difference[:, None] / (2 * reach_mm) * levers for difference in differences]
        )
        residual = values.mean(axis=0) - values
        weighted = design.T / (1 + 2 * residual.var(axis=0, ddof=1) / _OUTLIER_SD**2)
        normal = weighted @ design
        normal += (_RIDGE * np.trace(normal) / len(normal) + 1e-12) * np.eye(len(normal))
        for n, change in enumerate(np.linalg.solve(normal, weighted @ residual.T).T):
            generator = np.vstack([change.reshape(3, 4), np.zeros(4)])
            generator[:3, :3] /= LEVER_MM
            poses[n] = poses[n] @ linalg.expm(generator)
    correlation = float(np.nan_to_num(np.corrcoef(sampled(np.zeros(3))).min()))
    return GroupPoses(poses, correlation, float(seen.mean()))
