"""Standard errors that hold however the rows differ in variance, or depend within a cluster.

This is the bias-reduced cluster sandwich (CR2; Bell and McCaffrey 2002), with the degrees of
freedom of Pustejovsky and Tipton (2018). For a paired design it is exactly the paired t test, and
for two groups Welch's.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse, special

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cohort.comparison import Comparison
from bidsapp.methods.cohort.formula import ModelError

# Arrays of this many values stay near the processor's cache.
_VALUES_AT_ONCE = 2**16


class Sandwich:
    """The CR2 sandwich estimator of a contrast's covariance.

    Raises `ModelError` if the contrast rests on too few clusters.

    `dof` is that of the estimated covariance if all rows vary alike.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        basis, cluster, count = comparison.basis, comparison.cluster, comparison.count
        self._sum = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        self._adjusted = _adjusted(basis, cluster, count)
        self._leaks = [self._sum @ (column[:, None] * basis) for column in self._adjusted.T]
        self.dof = self._satterthwaite_dof()

    def fit(self, rows: Array) -> tuple[Array, Array, Array]:
        """Estimate the tested slopes, residuals and the slopes' covariance for (rows, measures)."""
        basis, count, adjusted = self.comparison.basis, self.comparison.count, self._adjusted
        slopes = basis.T @ rows
        residuals = rows - basis @ slopes
        if len(rows) == len(self.comparison.clusters):
            pairs = adjusted.T[:, None, :] * adjusted.T
            covariance = (pairs.reshape(count**2, -1) @ np.square(residuals)).reshape(
                count, count, -1
            )
        else:
            scores = np.array([self._sum @ (column[:, None] * residuals) for column in adjusted.T])
            covariance = np.einsum("acm,bcm->abm", scores, scores)
        return slopes[-count:], residuals, covariance

    def welch_dof(self, residuals: Array) -> Array:
        """The error's degrees of freedom, if each compared group has the variance that it shows.

        Where a small group varies most, `dof` is too high, and small p values too small.
        """
        group, count = self.comparison.group, self.comparison.count
        if count > 1 or not group.any():
            return np.full(residuals.shape[1], self.dof - count + 1)
        members = np.asarray(group == np.unique(group)[:, None], float)
        per_cluster, leaks = self._sum @ np.square(self._adjusted[:, 0]), self._leaks[0]
        leaked = np.square(leaks).sum(axis=1)
        grams = np.array([((leaks.T * is_member) @ leaks).ravel() for is_member in members])
        spread = grams @ grams.T + np.diag(members @ (per_cluster * (per_cluster - 2 * leaked)))
        shown = members @ np.square(self._sum @ (self._adjusted * residuals))
        expected = members @ (per_cluster - leaked)
        scale = shown / np.where(expected > 1e-9, expected, np.inf)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            dof = np.square(shown.sum(axis=0)) / (scale * (spread @ scale)).sum(axis=0)
        return np.where(np.isfinite(dof), np.maximum(dof, 1), self.dof)

    def f(self, statistic: Array) -> Array:
        """Hotelling's F for a Wald statistic."""
        count = self.comparison.count
        return statistic * (self.dof - count + 1) / (self.dof * count)

    def p(self, statistic: Array) -> Array:
        """The p of a Wald statistic, if all rows vary alike."""
        count = self.comparison.count
        return np.asarray(special.fdtrc(count, self.dof - count + 1, self.f(statistic)))

    def statistic(
        self, slopes: Array, covariance: Array, residual_squares: Array, is_floored: Mask
    ) -> Array:
        """Wald's statistic. If a measure `is_floored`, at most that of ordinary least squares."""
        robust = wald(slopes, covariance)
        if not is_floored.any():
            return robust
        variance = np.maximum(residual_squares, 1e-300) / self.comparison.residual_dof
        with np.errstate(over="ignore"):
            ordinary = np.square(slopes).sum(axis=0) / variance
        return np.where(is_floored, np.minimum(robust, ordinary), robust)

    def flipper(self, rows: Array, is_floored: Mask) -> Callable[[Array], Array]:
        """A function from signs (draws, clusters) to the statistics (draws, measures).

        `rows` are (rows, measures).
        """
        if self.comparison.count > 1:
            return partial(self._refit, rows, is_floored)
        # For one tested column nothing is refitted: all that is needed is linear in the signs.
        basis, (leaks,) = self.comparison.basis, self._leaks
        scores, gram = self._sum @ (self._adjusted * rows), leaks.T @ leaks
        to_slopes = np.hstack([self._sum @ (column[:, None] * rows) for column in basis.T])
        to_crossed = np.hstack([-2 * leak[:, None] * scores for leak in leaks.T])
        fixed, total = np.square(scores).sum(axis=0), np.square(rows).sum(axis=0)

        def statistics(signs: Array) -> Array:
            shape = len(signs), basis.shape[1], -1
            slopes = (signs @ to_slopes).reshape(shape)
            crossed = (signs @ to_crossed).reshape(shape) + gram @ slopes
            variance = fixed + np.einsum("dkm,dkm->dm", slopes, crossed)
            residual_squares = total - np.einsum("dkm,dkm->dm", slopes, slopes)
            return self.statistic(
                slopes[None, :, -1], variance[None, None], residual_squares, is_floored
            )

        return statistics

    def _refit(self, rows: Array, is_floored: Mask, signs: Array) -> Array:
        blocks, step = [], max(1, _VALUES_AT_ONCE // rows.size)
        for start in range(0, len(signs), step):
            row_signs = signs[start : start + step, self.comparison.cluster].T
            flipped = (row_signs[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
            slopes, residuals, covariance = self.fit(flipped)
            residual_squares = np.einsum("rm,rm->m", residuals, residuals)
            blocks.append(
                self.statistic(
                    slopes, covariance, residual_squares, np.tile(is_floored, row_signs.shape[1])
                )
            )
        return np.concatenate(blocks).reshape(len(signs), -1)

    def _satterthwaite_dof(self) -> float:
        adjusted, leaks, count = self._adjusted, self._leaks, self.comparison.count
        per_cluster, all_leaks = self._sum @ np.square(adjusted).sum(axis=1), np.hstack(leaks)
        spread = _trace_of_square(per_cluster, all_leaks, all_leaks) + sum(
            _trace_of_square(self._sum @ (adjusted[:, a] * adjusted[:, b]), leaks[a], leaks[b])
            for a, b in product(range(count), repeat=2)
        )
        # The expected estimate of a variance that is 1 in each tested direction
        expected = per_cluster.sum() - np.square(all_leaks).sum()
        if expected < count - 0.01 or count * (count + 1) / spread < count - 0.01:
            raise ModelError(
                f"The contrast rests on so few {self.comparison.unit} that its error cannot be "
                "estimated. Check that each of its groups has several with each session."
            )
        return float(count * (count + 1) / spread)


def wald(slopes: Array, covariance: Array) -> Array:
    """Slopes, times the inverse covariance, times slopes, for each place on the later axes.

    By elimination, since numpy would solve millions of tiny systems one at a time.
    """
    total = np.zeros(slopes.shape[1:])
    while len(slopes):
        pivot = np.maximum(covariance[0, 0], 1e-14 * slopes[0] ** 2 + 1e-300)
        total += slopes[0] ** 2 / pivot
        share = covariance[1:, 0] / pivot
        slopes = slopes[1:] - share * slopes[0]
        covariance = covariance[1:, 1:] - share[:, None] * covariance[0, 1:]
    return total


def _adjusted(basis: Array, cluster: Array, count: int) -> Array:
    """The tested columns, times the inverse root of each cluster's block of the residual maker."""
    adjusted, sizes = basis[:, -count:].copy(), np.bincount(cluster)
    order, starts = np.argsort(cluster, kind="stable"), np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        eigenvalues, axes = np.linalg.eigh(np.eye(size) - basis[rows] @ basis[rows].swapaxes(1, 2))
        scale = np.where(eigenvalues > 1e-9, 1 / np.sqrt(np.maximum(eigenvalues, 1e-9)), 0)
        adjusted[rows] = (axes * scale[:, None]) @ axes.swapaxes(1, 2) @ adjusted[rows]
    return adjusted


def _trace_of_square(diagonal: Array, left: Array, right: Array) -> float:
    """The trace of the square of ``diag(diagonal) - left @ right.T``, of (clusters, clusters)."""
    inner = right.T @ left
    return float(diagonal @ (diagonal - 2 * (left * right).sum(axis=1)) + (inner * inner.T).sum())
