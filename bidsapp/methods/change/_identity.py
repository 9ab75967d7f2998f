"""Tell which scans show the same person, by their folds. These differ even between twins."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.change import DIFFERENT_PERSON
from bidsapp.compute.arrays import Array
from bidsapp.methods.change._visit import CENTRE_MM, Visit
from bidsapp.registration.groupwise_affine import (
    COARSE_LEVELS,
    NormalisedImage,
    normalise_locally,
    refine_poses,
)
from bidsapp.registration.pyramid import jittered_points_mm
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.grid import transform_points, translation

# Everyone's outline is alike, and so are the ventricles' walls.
_RIM_MM = 4.0
_POINTS = 20_000


class People(NamedTuple):
    """The scans, grouped by whom they show.

    `members` are the numbers of each person's scans, the largest group first. `correlations` are
    each scan's with the most similar other scan that it was tried on.
    """

    members: list[list[int]]
    correlations: list[float]


def group_by_person(visits: Sequence[Visit]) -> People:
    """Group the scans by the correlation of their folds.

    A scan joins all groups in which it is like any scan, as a brain may change step by step.
    """

    @cache
    def outline(n: int) -> tuple[list[NormalisedImage], Array]:
        return _outline(visits[n])

    groups: list[list[int]] = []
    best = [0.0] * len(visits)

    def are_alike(a: int, b: int) -> bool:
        value = _correlation([visits[a], visits[b]], [outline(a), outline(b)])
        best[a], best[b] = max(best[a], value), max(best[b], value)
        return value >= DIFFERENT_PERSON.low

    for n in range(len(visits)):
        joined = [group for group in groups if any(are_alike(n, other) for other in group)]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted([n, *(other for group in joined for other in group)]))
    return People(sorted(groups, key=len, reverse=True), best)


def _to_scan(visit: Visit) -> Array:
    return np.asarray(visit.template_to_world @ translation(CENTRE_MM))


def _outline(visit: Visit) -> tuple[list[NormalisedImage], Array]:
    borders = (visit.regions == 0) | aseg.is_in(visit.regions, aseg.VENTRICLES)
    folds = aseg.is_in(visit.regions, (*aseg.CORTEX, *aseg.CEREBRAL_WM))
    folds &= distance_mm(borders, visit.grid.spacing_mm) > _RIM_MM
    points_mm = jittered_points_mm(
        visit.grid, np.flatnonzero(folds), _POINTS, np.random.default_rng(0)
    )
    pyramid = [
        normalise_locally(visit.image, visit.seen, sigma_mm) for sigma_mm, _ in COARSE_LEVELS
    ]
    return pyramid, transform_points(np.linalg.inv(_to_scan(visit)), points_mm)


def _correlation(
    pair: Sequence[Visit], outlines: Sequence[tuple[list[NormalisedImage], Array]]
) -> float:
    points_mm, poses = np.vstack([folds_mm for _, folds_mm in outlines]), list(map(_to_scan, pair))
    for level, (_, steps) in enumerate(COARSE_LEVELS):
        fit = refine_poses([pyramid[level] for pyramid, _ in outlines], points_mm, poses, steps)
        poses = fit.to_scans
    return fit.correlation
