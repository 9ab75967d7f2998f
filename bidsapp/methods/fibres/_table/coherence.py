"""Check the gradient table against the image: fibres must run on in their own direction.

After Schilling et al. (2019), Magnetic Resonance Imaging 58:82.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._table.gradients import tensor_terms
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.volume.resample import sample_points

_MOST_VOXELS = 8000
_FEWEST_VOXELS = 100
# Far enough to leave a bundle sideways.
_STEP_MM = 5.0
# In standard errors.
_CLEAR = 5.0
# Neighbouring voxels are not independent, so cubes of this edge are counted.
_CUBE_MM = 10.0
_FEWEST_CUBES = 10
# Real brains reach 1.14 to 1.28 with the right table, and so 0.88 or less with a wrong one.
_WRONG_RATIO = 0.97
# The mean squared cosine between the fibres at a step's ends is at most 0.76 in a brain with a
# wrong table. Above this they are so parallel that many tables win, by the tissue's shape alone.
_PARALLEL = 0.85
# A table that beats these turns lies within about half of their angle, about each axis.
_TURNS = Rotation.from_rotvec(12 * np.vstack([np.eye(3), -np.eye(3)]), degrees=True)
_ROWS = ("first", "second", "third")
_CHANGES = [
    (order, (1, *signs)) for order in permutations(range(3)) for signs in product((1, -1), repeat=2)
]


@dataclass(frozen=True, eq=False)
class Coherence:
    """How well a gradient table fits the image.

    `ratio` is the table's coherence over that of the best other; `fix` leads to that one.

    If that one clearly beats all others, `repair` (3, 3) takes world directions to it.
    `is_aligned` says that the table is plausible, and that no small turn improves it.
    """

    plausible: bool | None
    ratio: float
    fix: str = ""
    repair: Array | None = None
    is_aligned: bool = False


def check_coherence(
    fa: Array, principal: Array, deep: Mask, grid: Grid, bvec_to_world: Array
) -> Coherence:
    """Try all 24 ways to swap and negate the table's rows, which turn the tensors with them."""
    if deep.sum() < 4 * _FEWEST_VOXELS:
        return Coherence(None, float("nan"))
    steps = _Steps(fa, principal, deep, grid)
    changes = [
        bvec_to_world @ np.diag(signs) @ np.eye(3)[list(order)] @ bvec_to_world.T
        for order, signs in _CHANGES
    ]
    agreements = np.array([steps.agreement(change) for change in changes])
    scores, ratios = steps.compare(agreements[0], agreements[1:])
    if np.isnan(ratios).all():
        return Coherence(None, float("nan"))
    is_better = (scores < -_CLEAR) & (ratios < _WRONG_RATIO)
    if is_better.any():
        best = 1 + int(np.where(is_better, ratios, np.inf).argmin())
        leads, margins = steps.compare(agreements[best], np.delete(agreements, best, axis=0))
        is_clear = ((leads > _CLEAR) & (margins > 1 / _WRONG_RATIO)).all()
        if is_clear or steps.parallelism() < _PARALLEL:
            fix, repair = _describe(*_CHANGES[best]), changes[best] if is_clear else None
            return Coherence(False, float(ratios[best - 1]), fix, repair)
    # A few slices beat most other tables, but cannot tell the sign of the axis across them.
    if not (scores > _CLEAR).all():
        return Coherence(None, float(np.nanmin(ratios)))
    turned = np.array([steps.agreement(turn) for turn in _TURNS.as_matrix()])
    is_aligned = bool((steps.compare(agreements[0], turned)[1] > 1).all())
    return Coherence(True, float(ratios.min()), is_aligned=is_aligned)


class _Steps:
    """Steps from the most anisotropic voxels, both ways along their fibres."""

    def __init__(self, fa: Array, principal: Array, deep: Mask, grid: Grid) -> None:
        voxels = np.argwhere(deep & (fa >= np.quantile(fa[deep], 0.75)))
        voxels = voxels[:: len(voxels) // _MOST_VOXELS + 1]
        self._points_mm = transform_points(grid.voxel_to_world, voxels)
        self._axes = principal[tuple(voxels.T)]
        self._cubes = np.unique(voxels * grid.spacing_mm // _CUBE_MM, axis=0, return_inverse=True)[
            1
        ].ravel()
        # Unlike axes, their products can be interpolated.
        products = tensor_terms(principal.reshape(-1, 3)).T.reshape(6, *fa.shape) * fa
        self._fields = [Volume(np.ascontiguousarray(field), grid) for field in products]
        self._weights = tensor_terms(self._axes).T * np.array([1, 2, 2, 1, 2, 1])[:, None]
        self._grid = grid

    def agreement(self, change: Array) -> Array:
        """Measure how alike the fibres are at the steps' ends, after a change of world directions.

        It is NaN where a step leaves the image, which says nothing against a table.
        """
        return np.asarray((self._weights * self._ends(change)).sum(axis=0))

    def parallelism(self) -> float:
        """Return the mean squared cosine to the fibres at the steps' ends, weighted by their FA."""
        ends = self._ends(np.eye(3))
        return float(np.nansum(self._weights * ends) / max(np.nansum(ends[[0, 3, 5]]), 1e-12))

    def _ends(self, change: Array) -> Array:
        step_mm = _STEP_MM * self._axes @ change.T
        ends_mm = np.concatenate([self._points_mm + step_mm, self._points_mm - step_mm])
        ends = transform_points(self._grid.world_to_voxel, ends_mm)
        last = np.array(self._grid.shape) - 1
        is_inside = ((ends > -0.5) & (ends < last + 0.5)).all(axis=1)
        ends_mm = transform_points(self._grid.voxel_to_world, ends.clip(0, last))
        values = np.array([sample_points(field, ends_mm) for field in self._fields])
        return np.asarray(np.where(is_inside, values, np.nan).reshape(6, 2, -1).sum(axis=1))

    def compare(self, agreement: Array, rivals: Array) -> tuple[Array, Array]:
        """Return the lead over each rival in standard errors and as a ratio, or NaN for too few."""
        scores, ratios = np.full((2, len(rivals)), np.nan)
        for n, rival in enumerate(rivals):
            both = np.isfinite(agreement + rival)
            cubes, leads = self._cubes[both], (agreement - rival)[both]
            if both.sum() >= _FEWEST_VOXELS and len(np.unique(cubes)) >= _FEWEST_CUBES:
                error = np.linalg.norm(np.bincount(cubes, leads - leads.mean()))
                scores[n] = leads.sum() / (error + 1e-12)
                ratios[n] = agreement[both].sum() / max(rival[both].sum(), 1e-12)
        return scores, ratios


def _describe(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    steps = []
    if order != (0, 1, 2):
        steps.append(f"put its rows in the order {', '.join(str(row + 1) for row in order)}")
    if -1 in signs:
        # Negating two rows gives the same axes as negating the remaining one.
        row = signs.index(-1) if signs.count(-1) == 1 else signs.index(1)
        steps.append(f"negate {'the' if steps else 'its'} {_ROWS[row]} row")
    return ", then ".join(steps)
