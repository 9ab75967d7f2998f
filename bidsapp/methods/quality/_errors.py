"""How far a regional value is expected to lie from that of a good rescan: one standard deviation.

An error is a factor for the region's size, times the root of the summed squares of the scan's
weighted faults. `ratings` are the tissue stage's metrics; if they lack a measure, errors are NaN.
benchmarks/stress_errors.py fits the weights and factors, on scans whose terms allow it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.quality import effective_ncr
from bidsapp.compute.arrays import Array


class Faults(NamedTuple):
    """A scan's faults, or their weights.

    `always` stands for what differs between any two scans of a head.
    """

    always: float
    noise: float
    ripple: float
    blur: float
    coarseness_mm: float


THICKNESS_WEIGHTS_MM = Faults(0.028, 0.42, 0.66, 1.2, 0.53)
CORTEX_VOLUME_WEIGHTS_MM = Faults(0.047, 0.34, 0.74, 0.88, 0.39)
VOLUME_WEIGHTS = Faults(1.0, 7.5, 39.0, 26.0, 3.8)
# In ml, for a structure of 1 ml. Folded ones have more border to misplace than compact ones.
VOLUME_FACTORS_ML = {
    (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX): 0.035,
    (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM): 0.065,
    (*aseg.NUCLEI, aseg.BRAINSTEM): 0.017,
    (*aseg.LATERAL_VENTRICLE, aseg.THIRD_VENTRICLE, aseg.FOURTH_VENTRICLE): 0.031,
    (*aseg.TEMPORAL_HORN, *aseg.CHOROID_PLEXUS): 0.085,
    (aseg.CSF,): 0.087,
    (aseg.WM_HYPOINTENSITY,): 0.19,
}
# Not fitted: two good scans then differ by 0.25 %, between SIENA's published 0.15 and 0.5 %.
_BRAIN_CHANGE_SHARE = 0.001
# Anatomy alone gives up to this much.
_STILL_BLUR = 0.2
# A structure that was not found may still be this large.
_SMALLEST_ML = 0.1
# Neighbouring vertices err together, so a region's mean gains little from its area.
_TYPICAL_AREA_MM2 = 2000.0
_AREA_POWER = -0.2


def volume_error_ml(index: int, volume_ml: float, ratings: Mapping[str, Any]) -> float:
    """Estimate the error of the volume of the structure with this aseg number."""
    factor_ml = next(value for numbers, value in VOLUME_FACTORS_ML.items() if index in numbers)
    return factor_ml * border_factor(volume_ml) * _weighted(ratings, VOLUME_WEIGHTS)


def cortex_errors(region: Mapping[str, Any], ratings: Mapping[str, Any]) -> dict[str, float]:
    """Estimate the errors for a row of the cortex's regional table. An empty region has none."""
    if not (area_mm2 := region.get("area_mm2")):
        return {}
    factor = area_factor(area_mm2)
    return {
        "thickness_error_mm": factor * _weighted(ratings, THICKNESS_WEIGHTS_MM),
        "volume_error_mm3": area_mm2 * factor * _weighted(ratings, CORTEX_VOLUME_WEIGHTS_MM),
    }


def brain_change_error(ratings: Mapping[str, Any]) -> float:
    """Estimate the error of the brain's volume among a person's scans, as a share of it."""
    return _BRAIN_CHANGE_SHARE * _weighted(ratings, VOLUME_WEIGHTS)


def border_factor(volume_ml: float) -> float:
    """The growth of a volume's error with the area of the structure's border."""
    return float(max(volume_ml, _SMALLEST_ML) ** (2 / 3))


def area_factor(area_mm2: float) -> float:
    """The fall of a cortical region's error with its area."""
    return float((area_mm2 / _TYPICAL_AREA_MM2) ** _AREA_POWER)


def faults_of(ratings: Mapping[str, Any]) -> Array:
    """Read a scan's faults from its ratings, in the order of `Faults`."""
    ncr, ripple, res_mm = np.array([ratings.get(key) for key in ("ncr", "ripple", "res_mm")], float)
    return np.array(
        Faults(
            always=1,
            noise=effective_ncr(ncr, res_mm),
            ripple=ripple,
            # Large voxels have no measure of blur, and their size stands for it.
            blur=max((ratings.get("blur") or 0) - _STILL_BLUR, 0),
            coarseness_mm=max(res_mm - 1, 0),
        )
    )


def _weighted(ratings: Mapping[str, Any], weights: Faults) -> float:
    return float(np.linalg.norm(faults_of(ratings) * weights))
