"""The person's own space: upright, with the mean size and shape of the scans, about the origin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.change._visit import MARGIN_MM, STEPS, Visit
from bidsapp.registration.groupwise_affine import (
    COARSE_LEVELS,
    FINE_LEVELS,
    GroupPoses,
    fit_poses,
)
from bidsapp.registration.pyramid import jittered_points_mm
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.grid import (
    Grid,
    Volume,
    rotation_of,
    transform_points,
    translation,
    upright_grid,
)
from bidsapp.volume.morphology import erode
from bidsapp.volume.resample import Sampler

VOXEL_MM = 1.0
# The coarsest field has voxels this many times as large, and they must tile the grid.
COARSEST_FACTOR = 8
_GRID_MARGIN_MM = 6.0
_SEARCH_VOXEL_MM = 2.0
_POINTS = 60_000
# From the inside of the skull outwards. Nearer points see the brain, and further ones the skin.
_VAULT_MM = (3.0, 10.0)
# Jaw, eyes and neck move. So the vault ends at a plane that passes over the eyes and under the
# occiput, at this height below the brain's middle.
_BASE_MM = -45.0
# That plane's rise towards the front.
_BASE_SLOPE = 0.3
# Less of the vault leaves its size open.
_LEAST_VAULT_SEEN = 0.75
# So does a worse match: where only one scan suppresses fat, the marrow comes and goes, and the
# skull's edges seem to move.
_LEAST_VAULT_CORRELATION = 0.8


@dataclass(frozen=True, eq=False)
class MeanSpace:
    """A grid, and affines that take its points into each scan with the same turn and shift.

    `by_brain` are stretched as the brain is. `by_skull` are stretched as the skull is, or None if
    that could not be measured. `rigid` are not stretched.
    """

    grid: Grid
    by_brain: list[Array]
    by_skull: list[Array] | None
    rigid: list[Array]


def find_mean_space(visits: Sequence[Visit]) -> MeanSpace:
    """Register the scans to their mean position, by the brain and then by the vault."""
    poses = [visit.pose for visit in visits]
    search = upright_grid(_extent_mm(visits, poses), _SEARCH_VOXEL_MM, MARGIN_MM)

    def share(masks: Sequence[Mask]) -> Array:
        parts = zip(visits, poses, masks, strict=True)
        placed = [
            Sampler(search, pose).linear(Volume(mask, visit.grid)) for visit, pose, mask in parts
        ]
        return np.asarray(np.mean(placed, axis=0))

    brain = share([visit.gm.astype(np.int16) + visit.wm > STEPS / 2 for visit in visits]) > 0.5
    inner = erode(brain, _SEARCH_VOXEL_MM, search.spacing_mm)
    poses = _fit_within(
        Volume(inner, search), visits, poses, (*COARSE_LEVELS, FINE_LEVELS[-1])
    ).to_scans
    rigid = [_with_matrix(pose, rotation_of(pose)) for pose in poses]

    by_skull = None
    if not any(visit.is_stripped for visit in visits):
        inside = share([visit.regions > 0 for visit in visits]) > 0.5
        by_skull = _by_skull(visits, Volume(inside, search), rigid)
    grid = upright_grid(_extent_mm(visits, poses), VOXEL_MM, _GRID_MARGIN_MM)
    return MeanSpace(_tiled(grid), poses, by_skull, rigid)


def _by_skull(visits: Sequence[Visit], inside: Volume, rigid: list[Array]) -> list[Array] | None:
    grid = inside.grid
    away_mm = distance_mm(inside.data, grid.spacing_mm)
    vault = (away_mm > _VAULT_MM[0]) & (away_mm <= _VAULT_MM[1])
    vault &= grid.coordinate_mm(2) > _BASE_MM + _BASE_SLOPE * grid.coordinate_mm(1)
    fit = _fit_within(Volume(vault, grid), visits, rigid, FINE_LEVELS)
    if fit.seen_share < _LEAST_VAULT_SEEN or fit.correlation < _LEAST_VAULT_CORRELATION:
        return None
    stretches = [linalg.polar(pose[:3, :3])[1] for pose in fit.to_scans]
    return [
        _with_matrix(pose, pose[:3, :3] @ stretch)
        for pose, stretch in zip(rigid, stretches, strict=True)
    ]


def _fit_within(
    mask: Volume,
    visits: Sequence[Visit],
    starts: Sequence[Array],
    levels: Sequence[tuple[float, int]],
) -> GroupPoses:
    rng = np.random.default_rng(0)
    points_mm = jittered_points_mm(mask.grid, np.flatnonzero(mask.data), _POINTS, rng)
    return fit_poses([(visit.image, visit.seen) for visit in visits], points_mm, starts, levels)


def _with_matrix(pose: Array, matrix: Array) -> Array:
    result = pose.copy()
    result[:3, :3] = matrix
    return result


def _extent_mm(visits: Sequence[Visit], poses: Sequence[Array]) -> Array:
    """The corners of a box about the origin that holds the inside of every skull."""
    points_mm = np.vstack(
        [
            transform_points(np.linalg.inv(pose), visit.grid.points_mm(visit.regions > 0)[::5])
            for visit, pose in zip(visits, poses, strict=True)
        ]
    )
    return np.array([np.floor(points_mm.min(axis=0)), np.ceil(points_mm.max(axis=0))])


def _tiled(grid: Grid) -> Grid:
    extra = -np.array(grid.shape) % COARSEST_FACTOR
    shape = tuple(int(size) for size in grid.shape + extra)
    return Grid(shape, grid.voxel_to_world @ translation(-(extra // 2)))
