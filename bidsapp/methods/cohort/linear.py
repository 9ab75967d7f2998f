"""One contrast of a linear model over many measures, each on the scans that have it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cohort.comparison import Comparison, Visits, compare
from bidsapp.methods.cohort.design import Contrast, Design
from bidsapp.methods.cohort.formula import ModelError
from bidsapp.methods.cohort.permutation import SignFlips
from bidsapp.methods.cohort.sandwich import Sandwich
from bidsapp.methods.cohort.wording import listed

COLUMNS = (
    *("effect", "standard_error", "t", "partial_r", "effect_sd", "p", "p_fdr", "p_fwe"),
    *("effect_low", "effect_high", "effect_sd_low", "effect_sd_high"),
    *("f", "df_contrast", "df_error", "partial_eta2"),
)
_TAIL = 0.025
# Blocks depend on the number of scans alone, so results do not depend on memory or threads.
_VALUES_AT_ONCE = 2**19
_PATTERNS_KEPT = 16
# Stored measures have about seven digits. What varies less than this is constant.
_ROUNDING = 1e-6
# If so many values are the lowest, as with no lesion, a small group may have only those by chance.
# Its own variance is then 0, and the robust error alone would make a finding of that.
_FLOOR_SHARE, _FLOOR_COUNT = 0.4, 4
# Beyond this, the numerator of F is as good as exact, and the noncentral law slow to compute.
_HUGE_NONCENTRALITY = 1e4


class Values(Protocol):
    """An array of (scans, measures), or a file that gives all rows of some columns."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


class ConfoundedError(ModelError):
    """The model could be fitted, if the scans did not differ in their protocol."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A design and a contrast, to be tested on any of its scans.

    `visits` go with the design's rows, and `within` are the names of `within_variables`.
    """

    design: Design
    contrast: Contrast
    visits: Visits
    within: Collection[str]

    def of(self, chosen: Mask) -> "Hypothesis":
        return replace(self, design=self.design.of(chosen), visits=self.visits.of(chosen))

    def adjusted_for(self, parts: Collection[str]) -> "Hypothesis":
        """Keep only these parts of the protocol."""
        protocol = {name: self.design.protocol[name] for name in parts}
        return replace(self, design=replace(self.design, protocol=protocol))

    @cached_property
    def unadjusted(self) -> Comparison:
        """Drop the protocol, which changes neither who counts nor what is compared."""
        return compare(replace(self.design, protocol={}), self.contrast, self.visits, self.within)

    @cached_property
    def sandwich(self) -> Sandwich:
        """Set up the robust errors. Raise `ModelError` if these scans cannot test the contrast."""
        try:
            return self._sandwich()
        except ModelError as error:
            if not (parts := list(self.design.protocol)):
                raise
            Sandwich(self.unadjusted)  # What fails even so has another reason.
            guilty = [part for part in parts if not self.adjusted_for([part]).is_testable()]
            raise ConfoundedError(
                f"{self.contrast.name} cannot be told from the protocol ({listed(guilty or parts)})"
                ", so there is no p. Too few of the scans that it compares share a protocol."
            ) from error

    def is_testable(self) -> bool:
        try:
            self._sandwich()
        except ModelError:
            return False
        return True

    def _sandwich(self) -> Sandwich:
        if not self.design.protocol:
            return Sandwich(self.unadjusted)
        return Sandwich(compare(self.design, self.contrast, self.visits, self.within))


class Fit(NamedTuple):
    """For each measure: the `COLUMNS`, the people and scans that counted, and why it has no p.

    `residual_dof` is the number of observations less that of the parameters.
    """

    columns: dict[str, Array]
    people: Array
    scans: Array
    residual_dof: Array
    reasons: Array


def fit_contrast(hypothesis: Hypothesis, values: Values, permutations: int) -> Fit:
    """Test each measure on the scans where it is finite.

    `values` have a row for every scan, also for those that the design lacks. An F test has no
    direction, so it has no effect and no t.
    """
    count = values.shape[1]
    columns = {name: np.full(count, np.nan) for name in COLUMNS}
    people, scans, dof = np.zeros((3, count), int)
    fit = Fit(columns, people, scans, dof, np.full(count, "", object))
    flips = SignFlips(hypothesis.unadjusted.clusters, permutations)
    family_p, least_p = np.ones((2, count))

    @lru_cache(_PATTERNS_KEPT)
    def on(pattern: bytes) -> Sandwich | str:
        is_known = np.frombuffer(pattern, bool)
        try:
            return (hypothesis if is_known.all() else hypothesis.of(is_known)).sandwich
        except ModelError as error:
            return str(error) if is_known.any() else "No scan has this measure."

    for start, block in blocks(values):
        for is_known, chosen, known in _by_pattern(block[hypothesis.design.is_complete]):
            places = start + chosen
            if isinstance(sandwich := on(is_known.tobytes()), str):
                fit.reasons[places], scans[places] = sandwich, is_known.sum()
                people[places] = len(np.unique(hypothesis.visits.people[is_known]))
                continue
            comparison = sandwich.comparison
            people[places], scans[places] = comparison.people, comparison.is_used.sum()
            dof[places], least_p[places] = comparison.residual_dof, comparison.least_p
            rows, nuisance = comparison.weights @ known, comparison.basis[:, : -comparison.count]
            rows -= nuisance @ (nuisance.T @ rows)
            lowest = (known == known.min(axis=0)).sum(axis=0)
            is_floored = lowest >= max(_FLOOR_COUNT, _FLOOR_SHARE * len(known))
            tested = _test(sandwich, rows, is_floored, _ROUNDING * np.abs(known).max(axis=0))
            for name, column in tested.items():
                columns[name][places] = column
            varies = np.isfinite(tested["p"])
            fit.reasons[places[~varies]] = "It does not vary, or the model explains all of it."
            if permutations and varies.any():
                family_p[places[varies]] = flips.add(sandwich, rows[:, varies], is_floored[varies])

    if (is_tested := np.isfinite(columns["p"])).any():
        columns["p_fdr"][is_tested] = stats.false_discovery_control(columns["p"][is_tested])
        if permutations:
            # Signs allow more permutations than the groups have, but add no evidence.
            columns["p_fwe"][is_tested] = np.maximum(flips.corrected(family_p), least_p)[is_tested]
    return fit


def blocks(values: Values) -> Iterator[tuple[int, Array]]:
    """Yield some columns at a time, with the index of the first."""
    step = max(1, _VALUES_AT_ONCE // values.shape[0])
    for start in range(0, values.shape[1], step):
        yield start, values[:, start : start + step]


def _by_pattern(block: Array) -> Iterator[tuple[Mask, Array, Array]]:
    """Yield which scans have a value, the measures of which that holds, and those values."""
    is_known = np.isfinite(block)
    measures: dict[bytes, list[int]] = {}
    for number, pattern in enumerate(np.packbits(is_known, axis=0).T):
        measures.setdefault(pattern.tobytes(), []).append(number)
    for chosen in measures.values():
        has_values = is_known[:, chosen[0]]
        yield has_values, np.array(chosen), block[:, chosen][has_values].astype(float, order="C")


def _test(sandwich: Sandwich, rows: Array, is_floored: Mask, least: Array) -> dict[str, Array]:
    """Test `rows` that are free of the nuisance. A deviation below `least` is none."""
    comparison = sandwich.comparison
    slopes, residuals, covariance = sandwich.fit(rows)
    residual_squares, explained = np.square(residuals).sum(axis=0), np.square(slopes).sum(axis=0)
    deviation = np.sqrt(residual_squares / comparison.residual_dof)
    error = np.maximum(np.sqrt(covariance[0, 0]), is_floored * deviation)
    varies = np.where(np.minimum(deviation, error) > least, 1, np.nan)
    f = sandwich.f(sandwich.statistic(slopes, covariance, residual_squares, is_floored)) * varies
    dof = sandwich.welch_dof(residuals) * varies
    columns = {
        "f": f,
        "df_contrast": comparison.count * varies,
        "df_error": dof,
        "partial_eta2": explained / ((explained + residual_squares) * varies),
        "p": special.fdtrc(comparison.count, dof, f),
    }
    if comparison.count > 1:
        return columns
    effect, error = slopes[0] * varies / comparison.size, error * varies / abs(comparison.size)
    columns["partial_r"] = np.sign(effect) * np.sqrt(columns["partial_eta2"])
    return columns | _signed(effect, error, deviation * varies, dof)


def eta2_interval(fit: Fit) -> dict[str, Array]:
    """Find the 95 % interval of partial eta squared by the noncentral F. Too slow for maps."""
    f, count, dof, eta2 = (
        np.nan_to_num(fit.columns[name], nan=1 / 2)
        for name in ("f", "df_contrast", "df_error", "partial_eta2")
    )
    # From the robust test's noncentrality to that of the sums of squares, which eta squared is of
    scale = eta2 / np.maximum(1 - eta2, 1e-15) * fit.residual_dof / np.maximum(f * count, 1e-30)
    is_huge, limits = f * count > _HUGE_NONCENTRALITY, {}
    for name, below in (("partial_eta2_low", 1 - _TAIL), ("partial_eta2_high", _TAIL)):
        limit = f * count * stats.chi2.isf(below, dof) / dof
        low, high = np.zeros(len(f)), np.where(is_huge, 1, 4 * limit + 100)
        for _ in range(40):
            middle = (low + high) / 2
            is_short = stats.ncf.cdf(np.where(is_huge, 1, f), count, dof, middle) > below
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        shift = scale * np.where(is_huge, limit, low)
        limits[name] = shift / (shift + count + fit.residual_dof + 1) + 0 * fit.columns["f"]
    return limits


def _signed(effect: Array, error: Array, deviation: Array, dof: Array) -> dict[str, Array]:
    t, standardised = effect / error, effect / deviation
    reach = special.stdtrit(dof, 1 - _TAIL) * error
    # The deviation is an estimate too (Hedges and Olkin 1985).
    spread = np.sqrt(np.square(error / deviation) + np.square(standardised) / (2 * dof))
    return {
        "effect": effect,
        "standard_error": error,
        "t": t,
        "effect_sd": standardised,
        "effect_low": effect - reach,
        "effect_high": effect + reach,
        "effect_sd_low": standardised - special.ndtri(1 - _TAIL) * spread,
        "effect_sd_high": standardised + special.ndtri(1 - _TAIL) * spread,
    }
