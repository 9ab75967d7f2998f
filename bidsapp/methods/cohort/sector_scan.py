"""Broser's sector scan and contour distance: how two groups of animals differ in their axons.

Animals swap their labels only within their stratum, such as a litter or a protocol.
"""

from itertools import chain, combinations, product
from math import comb, prod
from typing import Any

import numpy as np
from scipy import stats

from bidsapp.compute.arrays import Array, Mask

_SECTORS, _MOST_LABELLINGS = 24, 20_000


def scan_sectors(
    length_um: Array, is_second: Mask, strata: Array, width: int
) -> list[dict[str, Any]]:
    """Test each window of `width` sectors against the whole annulus, and against each other one.

    `length_um` is (animals, 24). Each of these two families is corrected by itself.
    """
    windows = sum(np.roll(length_um, -step, axis=1) for step in range(width))
    pairs = [
        (a, b) for a, b in combinations(range(_SECTORS), 2) if width <= b - a <= _SECTORS - width
    ]
    first, second = np.array(pairs).T
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = windows / length_um.sum(axis=1, keepdims=True)
        ratios = np.asarray(windows)[:, first] / np.asarray(windows)[:, second]
    places: list[list[tuple[int, int | None]]] = [[(n, None) for n in range(_SECTORS)], list(pairs)]
    rows = []
    for values, family in zip((shares, ratios), places, strict=True):
        usable = np.flatnonzero(np.isfinite(values).all(axis=0))
        if not usable.size:
            continue
        columns = _compare(values[:, usable], is_second, strata)
        rows += [
            {
                "window_degrees": 15 * family[n][0],
                "against_degrees": None if (other := family[n][1]) is None else 15 * other,
                **{key: float(column[row]) for key, column in columns.items()},
            }
            for row, n in enumerate(usable)
        ]
    return rows


def compare_contours(contours_um: Array, is_second: Mask, strata: Array) -> dict[str, float]:
    """The distance between the two groups' mean contours, and the share of all labellings that
    give one as large. `contours_um` is (animals, 24).

    The distance sums the differences of the Fourier descriptors, each over its order plus one.
    """
    orders = np.arange(1 - _SECTORS // 2, _SECTORS // 2)
    descriptors = np.fft.fft(contours_um)[:, orders] / np.sqrt(_SECTORS)

    def distances_um(second: Array, values: Array) -> Array:
        weights = second / is_second.sum() - (1 - second) / (~is_second).sum()
        return np.asarray(np.abs(weights @ values) @ (1 / (np.abs(orders) + 1)))

    centred, true = _centred(descriptors, strata), is_second.astype(float)
    others_um = distances_um(_labellings(is_second, strata), centred)
    p = np.mean(others_um >= distances_um(true, centred) - 1e-9)
    return {
        "distance_um": float(distances_um(true, descriptors)),
        "p": float(np.maximum(p, _least_p(is_second, strata))),
    }


def is_comparable(is_second: Mask, strata: Array) -> bool:
    """Whether any stratum has both groups. If none has, every p is NaN."""
    return _count_labellings(is_second, strata) > 1


def _members(strata: Array) -> list[Array]:
    return [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]


def _count_labellings(is_second: Mask, strata: Array) -> int:
    return prod(comb(len(stratum), int(is_second[stratum].sum())) for stratum in _members(strata))


def _centred(values: Array, strata: Array) -> Array:
    is_beside = strata[:, None] == strata
    return np.asarray(values - is_beside @ values / is_beside.sum(axis=1, keepdims=True))


def _labellings(is_second: Mask, strata: Array) -> Array:
    """A row for each way to choose the second group, or for a sample of them with the true one."""
    if (count := _count_labellings(is_second, strata)) <= _MOST_LABELLINGS:
        ways = (
            combinations(stratum, int(is_second[stratum].sum())) for stratum in _members(strata)
        )
        labellings = np.zeros((count, len(is_second)))
        for row, chosen in zip(labellings, product(*ways), strict=True):
            row[list(chain(*chosen))] = 1
        return labellings
    labellings = np.tile(is_second.astype(float), (_MOST_LABELLINGS, 1))
    random = np.random.default_rng(0)
    for stratum in _members(strata):
        labellings[1:, stratum] = random.permuted(labellings[1:, stratum], axis=1)
    return labellings


def _least_p(is_second: Mask, strata: Array) -> float:
    """Find the least possible p. A sample of labellings may miss the true one's mirror image."""
    if not is_comparable(is_second, strata):
        return np.nan
    has_mirror = all(is_second[stratum].mean() in (0, 0.5, 1) for stratum in _members(strata))
    return (1 + has_mirror) / _count_labellings(is_second, strata)


def _compare(values: Array, is_second: Mask, strata: Array) -> dict[str, Array]:
    """Mann and Whitney's test, by the ranks' departure from their stratum's mean."""
    ranks = stats.rankdata(values, axis=0)
    centred, least = _centred(ranks, strata), _least_p(is_second, strata)
    true, labellings = np.abs(is_second @ centred) - 1e-9, _labellings(is_second, strata)
    p, largest = np.empty(len(true)), np.zeros(len(labellings))
    for n, column in enumerate(centred.T):
        sums = np.abs(labellings @ column)
        p[n], largest = (sums >= true[n]).mean(), np.maximum(largest, sums)
    p_fwe = (largest[:, None] >= true).mean(axis=0)
    return {
        "first_mean": values[~is_second].mean(axis=0),
        "second_mean": values[is_second].mean(axis=0),
        "rank_biserial": 2 * (ranks[is_second].mean(0) - ranks[~is_second].mean(0)) / len(ranks),
        "p": np.maximum(p, least),
        "p_fdr": np.maximum(stats.false_discovery_control(np.fmax(p, least)), least),
        "p_fwe": np.maximum(p_fwe, least),
    }
