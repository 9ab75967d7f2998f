"""Scans that stand out by their rating (Dahnke 2018), their grey matter, or motion and noise."""

from collections.abc import Callable, Iterable

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.histogram import SD_PER_MAD

# The rating that best separated usable from failed scans of about 1 mm.
GLOBAL_RPS = 76.2
# With fewer scans, a protocol's optimum is a guess.
SMALLEST_GROUP = 8
# How far below its protocol's optimum a scan fails: the thesis's best factor, 0.78, times 5 points.
MARGIN_RPS = 3.9
# Below this, a scan gets a warning of motion. Still heads in one scanner differ by a whole grade.
_MOVED_RPS, _LEAST_MOTION_DROP_RPS = 70.0, 15.0
_GRADE_SHARE, _BEST_SHARE = 0.05, 0.3
# In robust standard deviations, and at least this much correlation.
_UNUSUAL, _LEAST_DROP = 4.0, 0.03
# A diffusion series must be at least so much worse than its protocol's median: by a millimetre of
# mean motion, a quarter of the signal-to-noise, or two in a hundred slices.
_LEAST_MORE_MM, _LEAST_LOG_NOISE, _LEAST_MORE_PERCENT = 1.0, -float(np.log(0.75)), 2.0
# Where there are too few to compare: about a voxel, and what the participant level warns of.
_MOST_MOTION_MM, _MOST_REPLACED_PERCENT = 2.0, 5.0


def protocol_optimum_rps(ratings_rps: Array) -> float:
    """The mean and one deviation of the best clusters that hold 30 % of the scans."""
    grades = np.unique(np.clip(ratings_rps // 10, 4, 9), return_counts=True)[1]
    count = max(1, int((grades >= _GRADE_SHARE * len(ratings_rps)).sum()))
    centres = np.quantile(ratings_rps, (np.arange(count) + 0.5) / count)
    for _ in range(100):
        clusters = np.abs(ratings_rps[:, None] - centres).argmin(axis=1)
        centres = np.array([ratings_rps[clusters == n].mean() for n in np.unique(clusters)])
    for lowest in np.unique(clusters)[::-1]:
        if (clusters >= lowest).mean() >= _BEST_SHARE:
            break
    best = ratings_rps[clusters >= lowest]
    return float(best.mean() + best.std())


def least_rating_rps(ratings_rps: Array) -> float:
    """The rating below which a scan of this site and protocol is an outlier."""
    if len(ratings_rps) < SMALLEST_GROUP:
        return GLOBAL_RPS
    return protocol_optimum_rps(ratings_rps) - MARGIN_RPS


def least_motion_rps(ratings_rps: Array) -> float:
    """The motion rating below which a scan is an outlier. It may be NaN."""
    if np.isfinite(ratings_rps).sum() < SMALLEST_GROUP:
        return _MOVED_RPS
    return least_usual(ratings_rps, _LEAST_MOTION_DROP_RPS)


def diffusion_outliers(motion_mm: Array, snr: Array, replaced_percent: Array) -> dict[str, Array]:
    """Mark the series of one protocol that stand out, by each reason. NaN never does."""

    def is_high(values: Array, least_more: float, most: float) -> Array:
        usual = -least_usual(-values, least_more)
        return np.asarray(values > (usual if np.isfinite(usual) else most))

    return {
        "motion": is_high(motion_mm, _LEAST_MORE_MM, _MOST_MOTION_MM),
        "noise": is_high(-np.log(snr), _LEAST_LOG_NOISE, np.inf),
        "slices": is_high(replaced_percent, _LEAST_MORE_PERCENT, _MOST_REPLACED_PERCENT),
    }


def least_usual(values: Array, least_drop: float = _LEAST_DROP) -> float:
    """Set a limit far below the median, by a spread that the outliers themselves cannot raise."""
    known = values[np.isfinite(values)]
    if len(known) < SMALLEST_GROUP:
        return -np.inf
    middle = np.median(known)
    return float(
        middle - max(_UNUSUAL * SD_PER_MAD * np.median(np.abs(known - middle)), least_drop)
    )


def least_homogeneity(of_protocol: Array, everyones: Array) -> float:
    """Set the limit for one protocol's scans, which are less like the others as a minority."""
    known = of_protocol[np.isfinite(of_protocol)]
    if len(known) >= SMALLEST_GROUP:
        return least_usual(known)
    lower = max(0, np.median(everyones) - np.median(known)) if len(known) > 2 else 0
    return float(least_usual(everyones) - lower)


def homogeneity(read_maps: Callable[[], Iterable[Array]]) -> Array:
    """Each map's mean correlation with all others, in time proportional to their number.

    They are read twice, so that only one is in memory at a time.
    """
    total = sum(map(_standardised, read_maps()))
    sums = np.array(
        [standardised @ (total - standardised) for standardised in map(_standardised, read_maps())]
    )
    return np.asarray(sums / (len(sums) - 1))


def _standardised(values: Array) -> Array:
    centred = values - values.mean(dtype=float)
    return np.asarray(centred / max(float(np.linalg.norm(centred)), 1e-12))
