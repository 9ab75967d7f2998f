"""Affine poses that bring several scans to their mean position, favouring none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.change._visit import Visit
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points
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
# A head's radius, so that all parameters are in millimetres.
_LEVER_MM = 50.0


class Texture(NamedTuple):
    """A scan's edges at one scale, whatever its local brightness and contrast."""

    edges: Volume
    seen: Volume
    sigma_mm: float


class Poses(NamedTuple):
    """Each takes points into its scan. `agreement` is the least correlation of two scans there."""

    to_scans: list[Array]
    agreement: float
    seen_share: float


def texture_of(visit: Visit, sigma_mm: float) -> Texture:
    image, seen = (coarsen(Volume(x, visit.grid), sigma_mm) for x in (visit.image.data, visit.seen))
    spacing_mm, window_mm = image.grid.spacing_mm, _WINDOW_SIGMAS * sigma_mm
    fine = gaussian(image.data, sigma_mm, spacing_mm)
    fine -= weighted_gaussian(fine, seen.data, window_mm, spacing_mm)
    spread = weighted_gaussian(fine**2, seen.data, window_mm, spacing_mm)
    edges = fine / np.sqrt(spread + np.float32(_FLAT_SD**2))
    return Texture(Volume(edges, image.grid), seen, sigma_mm)


def scattered_points_mm(mask: Mask, grid: Grid, count: int) -> Array:
    """Off the grid, or interpolation would favour poses in which grids coincide."""
    rng = np.random.default_rng(0)
    picked = np.unravel_index(np.sort(rng.choice(np.flatnonzero(mask), count)), grid.shape)
    voxels = np.column_stack(picked) + rng.uniform(-0.5, 0.5, (count, 3))
    return transform_points(grid.voxel_to_world, voxels)


def fit_poses(
    visits: Sequence[Visit],
    points_mm: Array,
    starts: Sequence[Array],
    levels: Sequence[tuple[float, int]],
) -> Poses:
    """Compare the scans at points (N, 3) about the origin, which `starts` take into them."""
    poses = Poses(list(starts), 0.0, 0.0)
    for sigma_mm, steps in levels:
        textures = [texture_of(visit, sigma_mm) for visit in visits]
        poses = refine_poses(textures, points_mm, poses.to_scans, steps)
    return poses


def refine_poses(
    textures: Sequence[Texture], points_mm: Array, starts: Sequence[Array], steps: int
) -> Poses:
    """Each Gauss-Newton step moves every scan towards the mean of all, so the steps cancel."""
    poses, reach_mm = list(starts), textures[0].sigma_mm / 2
    levers = np.column_stack([points_mm / _LEVER_MM, np.ones(len(points_mm))])

    def sampled(offset_mm: Array) -> Array:
        places = (transform_points(pose, points_mm + offset_mm) for pose in poses)
        return np.array(
            [sample_points(x.edges, at) for x, at in zip(textures, places, strict=True)]
        )

    seen = np.ones(len(points_mm), bool)
    for texture, pose in zip(textures, poses, strict=True):
        at = transform_points(pose, points_mm)
        seen &= texture.seen.grid.contains(at) & (sample_points(texture.seen, at) > _ALL_SEEN)
    if seen.sum() <= levers.shape[1] * 3:
        return Poses(poses, 0.0, 0.0)
    points_mm, levers = points_mm[seen], levers[seen]
    for _ in range(steps):
        values = sampled(np.zeros(3))
        rises = [
            (sampled(step_mm) - sampled(-step_mm)).mean(axis=0) for step_mm in reach_mm * np.eye(3)
        ]
        design = np.hstack([rise[:, None] / (2 * reach_mm) * levers for rise in rises])
        misfit = values.mean(axis=0) - values
        weighted = design.T / (1 + 2 * misfit.var(axis=0, ddof=1) / _OUTLIER_SD**2)
        normal = weighted @ design
        normal += (_RIDGE * np.trace(normal) / len(normal) + 1e-12) * np.eye(len(normal))
        for n, change in enumerate(np.linalg.solve(normal, weighted @ misfit.T).T):
            generator = np.vstack([change.reshape(3, 4), np.zeros(4)])
            generator[:3, :3] /= _LEVER_MM
            poses[n] = poses[n] @ linalg.expm(generator)
    agreement = float(np.nan_to_num(np.corrcoef(sampled(np.zeros(3))).min()))
    return Poses(poses, agreement, float(seen.mean()))
