"""The model against which gain, drift, stray volumes, derived maps and dark slices are judged.

In a voxel, a slice or a whole volume, the logarithm of a clean signal is a smooth function of the
b-value and an even one of the direction, plus noise: a Gaussian process (Andersson and
Sotiropoulos 2015). Nothing assumes that directions average out, which in a cord, a muscle or a
thin slab they do not. A fault is what such a function cannot explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legval

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._table.gradients import Gradients, count_distinct
from bidsapp.volume.histogram import SD_PER_MAD

# All sizes are natural logarithms of a ratio, so 0.01 is 1 %.
# The least scatter of a region's level between volumes.
UNWEIGHTED_NOISE = 0.003
WEIGHTED_NOISE = 0.012
# A single voxel's usual scatter.
_VOXEL_NOISE = 0.15
# The deviation of degree 2 at b = 1000. One pure bundle has 0.4.
_ANISOTROPY = 0.3
# From so many directions on, the spread of most volumes' levels bounds that of all, with a margin.
_MANY_DIRECTIONS = 10
_SPREAD_MARGIN = 1.5
# Higher degrees are allowed at least a share of what degree 2 shows, since tissue that has the one
# has the others. As kurtosis does, it grows with b: by this per 1000.
_HIGHER_SHARE_PER_B = 0.12
_MOST_HIGHER_SHARE = 0.35
# Their power falls by this from one even degree to the next.
_FALL = 0.3
_HIGHER_POWER = np.array([(n >= 4 and n % 2 == 0) * _FALL ** (n / 2) for n in range(13)])
_HIGHER_OVER_NOISE = np.r_[0, np.geomspace(0.5, 100, 12)]
# Few directions cannot tell higher degrees from noise. Even a lattice of three bundles, which has
# no degree 2, scatters by less than this per b = 1000.
_MOST_HIGHER = 0.12
# Noise scatters by less than this.
_MOST_NOISE = 0.08
# The signal is smooth over this distance in the root of b / 1000.
_SMOOTH_ROOT_B = 0.7
# What a term must take off the squared residuals, in units of the noise: 4.5 standard errors.
CLEAR = 20.0
_MOST_CHANGES = 24
_MOST_ROUNDS = 6


class Deviations(NamedTuple):
    """The standard deviations of a log signal's noise, its degree 2, and its higher degrees."""

    noise: float
    tensor: float
    higher: float


class ShellModel:
    """The covariance of the clean log signal between the volumes of one shell."""

    def __init__(self, gradients: Gradients) -> None:
        b, directed = gradients.bvals / 1000, gradients.directions.any(axis=1)
        near = np.exp(-0.5 * (np.subtract.outer(np.sqrt(b), np.sqrt(b)) / _SMOOTH_ROOT_B) ** 2)
        cosines, weighting = gradients.directions @ gradients.directions.T, b * directed
        self._mean_b = max(float(weighting.mean()), 1e-3)
        scale = near * np.outer(weighting, weighting) / self._mean_b**2
        self._share = min(_HIGHER_SHARE_PER_B * self._mean_b, _MOST_HIGHER_SHARE)
        self._by_b = 100 + near
        self._tensor = scale * legval(cosines, (0, 0, 1))
        self._higher = scale * legval(cosines, _HIGHER_POWER / _HIGHER_POWER.sum())
        self._has_many = count_distinct(gradients.directions[directed]) >= _MANY_DIRECTIONS
        noise = WEIGHTED_NOISE if gradients.shells.any() else UNWEIGHTED_NOISE
        self.prior = Deviations(noise, _ANISOTROPY * self._mean_b, 0.0)
        # The contrasts between volumes that neither the b-value nor a tensor can move.
        variances, axes = np.linalg.eigh(self.covariance(self.prior._replace(noise=0.0)))
        spare = axes[:, variances < noise**2]
        powers, turn = np.linalg.eigh(spare.T @ self._higher @ spare)
        self._contrasts, self._powers = (spare @ turn).T, np.maximum(powers, 0)
        precision = np.linalg.inv(self.covariance(self.prior))
        self._to_tensor = self.prior.tensor**2 * self._tensor @ precision

    def covariance(self, deviations: Deviations) -> Array:
        noise, tensor, higher = np.square(deviations)
        by_direction = tensor * self._tensor + higher * self._higher
        return np.asarray(self._by_b + by_direction + noise * np.eye(len(by_direction)))

    def voxel_weights(self, trusted: Mask) -> Array:
        """Return weights whose row n predicts volume n's voxels from the `trusted` others."""
        covariance = self.covariance(
            Deviations(_VOXEL_NOISE, self.prior.tensor, self._share * self.prior.tensor)
        )
        precision = np.linalg.inv(covariance[np.ix_(trusted, trusted)])
        weights = np.zeros(covariance.shape)
        weights[:, trusted] = covariance[:, trusted] @ precision
        left_out = np.eye(len(precision)) - precision / np.diag(precision)[:, None]
        weights[np.ix_(trusted, trusted)] = left_out
        return weights

    def by_direction(self, levels: Array) -> tuple[float, float]:
        """Estimate how far degree 2 and the higher ones may move the `levels`."""
        bound, (noise, ratio) = _SPREAD_MARGIN * self._spread(levels), self._most_likely(levels)
        higher = max(self._share * min(self._anisotropy(levels), bound), ratio * noise)
        return min(self.prior.tensor, bound), higher

    def is_tissue(self, levels: Array, noise: float) -> bool:
        """Tell whether any tissue could leave so much `noise` in these levels."""
        return noise <= max(_MOST_NOISE, _MOST_HIGHER * self._mean_b, self._anisotropy(levels))

    def noise(self, levels: Array, fitted: Array) -> float:
        """Estimate the noise of `levels`, from which the columns of `fitted` were taken out."""
        count = len(self._powers)
        spare = count - (
            np.linalg.matrix_rank(self._contrasts @ fitted, 1e-3) if count * fitted.size else 0
        )
        if spare < 2:
            return self.prior.noise
        noise, ratio = self._most_likely(levels)
        scaled = self._contrasts / np.sqrt(1 + ratio**2 * self._powers)[:, None]
        residuals = scaled.T @ (scaled @ levels) / (np.linalg.norm(scaled, axis=0) + 1e-9)
        # Faults that are not yet found raise the mean square more than the median.
        robust = SD_PER_MAD * np.median(np.abs(residuals - np.median(residuals)))
        noise = min(min(noise, robust) * np.sqrt(count / spare), self._spread(levels))
        return float(max(noise, self.prior.noise))

    def _anisotropy(self, levels: Array) -> float:
        return float(np.sqrt(np.mean((self._to_tensor @ (levels - levels.mean())) ** 2)))

    def _spread(self, levels: Array) -> float:
        """Estimate the levels' standard deviation, of whatever cause, from two thirds of them."""
        spread = np.quantile(np.abs(levels - np.median(levels)), 0.68)
        return float(spread) if self._has_many else np.inf

    def _most_likely(self, levels: Array) -> tuple[float, float]:
        """Return the noise, and the higher degrees over it, by restricted maximum likelihood."""
        if not len(self._powers):
            return 0.0, 0.0
        variances = 1 + np.outer(_HIGHER_OVER_NOISE**2, self._powers)
        squares = ((self._contrasts @ levels) ** 2 / variances).mean(axis=1)
        floored = np.maximum(squares, self.prior.noise**2)
        costs = len(self._powers) * (np.log(floored) + squares / floored)
        best = (
            costs + np.log(variances).sum(axis=1) + CLEAR / 2 * (_HIGHER_OVER_NOISE > 0)
        ).argmin()
        return float(np.sqrt(floored[best])), float(_HIGHER_OVER_NOISE[best])


@dataclass(frozen=True, eq=False)
class Explanation:
    """The `sizes` of the changes that the levels show, by their column, and the b-values of the
    shells that stay `unexplained` even so."""

    sizes: dict[int, float]
    unexplained: tuple[int, ...]


class SignalModel:
    """Explains a region's levels by the clean signal and by as few changes as will do."""

    def __init__(self, gradients: Gradients) -> None:
        self._bvals = list(gradients.counts())
        self._members = [gradients.shells == b for b in self._bvals]
        self._shells = [ShellModel(gradients.pick(members)) for members in self._members]

    def explain(
        self,
        levels: Array,
        shapes: Array,
        *,
        favour: Array | float = 0.0,
        start: Sequence[int] = (),
        least_noise: float = 0.0,
    ) -> Explanation:
        """Choose among the changes whose courses are the columns of `shapes` (N, K).

        `favour` settles near ties, and `start` is a guess that is tried besides no change. The
        anisotropy is estimated without a change until that is accepted, so that no change can
        pass by explaining anisotropy away.
        """
        levels, chosen = levels.copy(), list(start[:_MOST_CHANGES])
        for members in self._members:
            levels[members] -= np.median(levels[members])
        table = np.column_stack([levels, shapes])
        search = _StepwiseRegression(
            self._whitened(table, [shell.prior for shell in self._shells]), favour
        )
        for _ in range(_MOST_ROUNDS):
            clean = levels - shapes[:, chosen] @ search.sizes(chosen)
            tried = chosen + search.best_beside(chosen)
            rest = levels - shapes[:, tried] @ search.sizes(tried)
            deviations = [
                Deviations(
                    max(shell.noise(rest[rows], shapes[rows][:, tried]), least_noise),
                    *shell.by_direction(clean[rows]),
                )
                for shell, rows in zip(self._shells, self._members, strict=True)
            ]
            search, before = _StepwiseRegression(self._whitened(table, deviations), favour), chosen
            starts = {(), tuple(start[:_MOST_CHANGES]), tuple(chosen)}
            chosen = min((search.run(list(guess)) for guess in sorted(starts)), key=search.cost)
            if set(chosen) == set(before):
                break
        sizes = dict(zip(chosen, search.sizes(chosen).tolist(), strict=True))
        unexplained = (
            b
            for b, shell, rows, (noise, *_) in zip(
                self._bvals, self._shells, self._members, deviations, strict=True
            )
            if not shell.is_tissue(clean[rows], noise)
        )
        return Explanation(sizes, tuple(unexplained))

    def usual_noise(self, regions: Array) -> float:
        """Estimate the median noise of the levels (N, K) of several regions."""
        return float(
            np.median(
                [
                    shell.noise(levels, np.zeros((len(levels), 0)))
                    for shell, members in zip(self._shells, self._members, strict=True)
                    for levels in regions[members].T
                ]
            )
        )

    def _whitened(self, table: Array, deviations: list[Deviations]) -> Array:
        roots = map(np.linalg.cholesky, map(ShellModel.covariance, self._shells, deviations))
        return np.concatenate(
            [
                np.linalg.solve(root, table[rows])
                for root, rows in zip(roots, self._members, strict=True)
            ]
        )


class _StepwiseRegression:
    """Stepwise regression of a whitened table's first column on the others."""

    def __init__(self, table: Array, favour: Array | float) -> None:
        self._levels, self._columns = table[:, 0], table[:, 1:]
        self._favour = np.broadcast_to(favour, self._columns.shape[1])

    def sizes(self, chosen: list[int]) -> Array:
        return np.asarray(np.linalg.lstsq(self._columns[:, chosen], self._levels, rcond=None)[0])

    def cost(self, chosen: list[int]) -> float:
        explained = ((self._columns[:, chosen] @ self.sizes(chosen)) ** 2).sum()
        return float((1.5 * CLEAR - self._favour[chosen]).sum() - explained)

    def run(self, chosen: list[int]) -> list[int]:
        for _ in range(_MOST_CHANGES):
            # An early choice was made while later changes still distorted the levels.
            for column in chosen.copy():
                chosen.remove(column)
                chosen += self.best_beside(chosen)
            if not (best := self.best_beside(chosen)):
                break
            chosen += best
        return chosen

    def best_beside(self, chosen: list[int]) -> list[int]:
        """Return the column that adds most, or none if none adds clearly."""
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        free = self._columns - basis @ (basis.T @ self._columns)
        benefit = (self._levels @ free) ** 2 / ((free**2).sum(axis=0) + 1e-6)
        best = int(np.where(benefit > CLEAR, benefit + self._favour, 0).argmax())
        return [best] if benefit[best] > CLEAR else []


def log_signal(signal: Array) -> Array:
    """Take logarithms of `signal` (N, V), above a floor that follows each volume's gain."""
    usual = np.median(signal, axis=1, keepdims=True)
    floor = np.maximum(0.02 * usual, max(1e-6 * float(np.median(usual)), 1e-30))
    return np.asarray(np.log(np.maximum(signal, floor)))


def volume_levels(logs: Array, shells: Array) -> Array:
    """Average `logs` (N, V) over the voxels that are steadiest within each shell.

    A median over voxels would be as robust, but is no smooth function of the direction.
    """
    levels = np.zeros(len(logs))
    for shell in np.unique(shells):
        members = logs[shells == shell]
        swing = np.ptp(members - np.median(members - members.mean(axis=0), axis=1)[:, None], axis=0)
        levels[shells == shell] = members[:, swing <= np.quantile(swing, 0.75)].mean(axis=1)
    return levels
