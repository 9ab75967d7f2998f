"""Compare the changes of regional values with their expected errors, and fit those errors."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from benchmarks.stress_cases import Record
from bidsapp.compute.arrays import Array
from bidsapp.methods.quality import _errors as errors

MEASURES = ("volume_error_ml", "thickness_error_mm", "volume_error_mm3")
# A few regions jump, as when a sulcus closes, so the changes have long tails.
_DEGREES_OF_FREEDOM = 4
# Of a normal distribution within two standard deviations.
_COVERED = 0.9545


class Change(NamedTuple):
    """`scaled` is the change over the region's size factor, and `group` its kind of structure."""

    measure: str
    over_error: float
    scaled: float
    group: int
    faults: Array


def changes(first: Record, second: Record) -> Iterator[Change]:
    """Against the errors of the second scan alone."""
    ratings, faults = second["ratings"], errors.faults_of(second["ratings"])
    for key, volume_ml in second["regions"].items():
        change = abs(volume_ml - first["regions"][key])
        error = errors.volume_error_ml(int(key), volume_ml, ratings)
        group = [int(key) in numbers for numbers in errors.VOLUME_FACTORS_ML].index(True)
        yield Change(
            MEASURES[0], change / error, change / errors.border_factor(volume_ml), group, faults
        )
    for key, row in second.get("cortex", {}).items():
        if other := first.get("cortex", {}).get(key):
            expected, factor = (
                errors.cortex_errors(row, ratings),
                errors.area_factor(row["area_mm2"]),
            )
            for measure, column, size in (
                (MEASURES[1], "thickness_mm", factor),
                (MEASURES[2], "volume_mm3", factor * row["area_mm2"]),
            ):
                change = abs(row[column] - other[column])
                yield Change(measure, change / expected[measure], change / size, 0, faults)


def by_measure(pairs: Iterable[tuple[Record, Record]]) -> dict[str, list[Change]]:
    pooled = [change for pair in pairs for change in changes(*pair)]
    sorted_out = {
        name: [change for change in pooled if change.measure == name] for name in MEASURES
    }
    return {name: members for name, members in sorted_out.items() if members}


def fit(observed: Sequence[Change]) -> tuple[Array, Array]:
    """The weights of the faults, of which the first is 1, and the factor of each group."""
    scaled, groups, faults = (
        np.array([getattr(change, key) for change in observed])
        for key in ("scaled", "group", "faults")
    )
    count = faults.shape[1] - 1

    def model(logs: Array) -> tuple[Array, Array, Array]:
        weights, factors = np.exp(np.r_[0, logs[:count]]), np.exp(logs[count:])
        return weights, factors, factors[groups] * np.linalg.norm(faults * weights, axis=1)

    def cost(logs: Array) -> float:
        return -float(stats.t.logpdf(scaled, _DEGREES_OF_FREEDOM, scale=model(logs)[2]).sum())

    start = np.r_[np.full(count, 2.0), np.full(groups.max() + 1, -4.0)]
    weights, factors, error = model(optimize.minimize(cost, start, bounds=[(-7, 5)] * len(start)).x)
    return weights, factors * np.quantile(scaled / error, _COVERED) / 2
