"""A person's measures over time: change since the first session, rates, and expected errors."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.methods.change._result import ChangeResult
from bidsapp.methods.change._volumes import Volumes

# With shared labels and one mesh, a region's error is taken as this share of a single scan's.
_SHARE_OF_SINGLE = 0.6
# What an uncorrected scanner adds to each scan's volumes, as a share.
_DRIFT = 0.002
# The same for another protocol.
_OTHER_PROTOCOL = 0.005
_STRUCTURES = {
    "gm": (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX),
    "wm": (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM),
    "ventricles": aseg.VENTRICLES,
    "hippocampus": tuple(aseg.HIPPOCAMPUS),
}

_Row = Mapping[str, Any]


class VisitMeasures:
    """One scan's volumes and cortical regions, with their expected errors within the series.

    `region_errors_ml`, by aseg number, and `cortex_errors`, for each of the `cortex_rows`, are
    those of the scan if it stood alone. `brain_error` is a share of the brain's volume.
    """

    def __init__(
        self,
        volumes: Volumes,
        cortex_rows: Sequence[_Row],
        *,
        region_errors_ml: Mapping[int, float],
        cortex_errors: Sequence[Mapping[str, float]],
        brain_error: float,
    ) -> None:
        self.volumes, self.totals_ml, self.brain_error = volumes, volumes.totals_ml, brain_error
        self.errors_ml = {n: _SHARE_OF_SINGLE * error for n, error in region_errors_ml.items()}
        self.cortex_rows = [
            {**row, **{key: _SHARE_OF_SINGLE * error for key, error in errors.items()}}
            for row, errors in zip(cortex_rows, cortex_errors, strict=True)
        ]

    @property
    def thickness_mm(self) -> float:
        return self._over_cortex("thickness_mm")

    @property
    def thickness_error_mm(self) -> float:
        # Regions err partly together, so their mean is about twice as certain as one of them.
        return self._over_cortex("thickness_error_mm") / 2

    def _over_cortex(self, key: str) -> float:
        """Average a column by area. Without a hemisphere there is no mean."""
        rows = [row for row in self.cortex_rows if row.get("area_mm2") != 0]
        values, areas = np.array([(row.get(key), row.get("area_mm2")) for row in rows], float).T
        return float(values @ areas / areas.sum())


class Trajectory:
    """The measures of all scans, which are numbered as the fits of `change` are ordered.

    `first` numbers the scans of the first session. With `is_unlike`, the scanner or the protocol
    changed. A `name` is a key of `Volumes.totals_ml`, and `years` have an entry for each scan.
    """

    def __init__(
        self,
        change: ChangeResult,
        scans: Sequence[VisitMeasures],
        *,
        first: Sequence[int],
        is_unlike: bool,
    ) -> None:
        self.scans, self._first = scans, list(first)
        # The skull's volumes that were taken out, or none
        self.scales = {
            n: fit.skull_factor
            for n, fit in enumerate(change.fits)
            if change.is_rescaled and fit.skull_factor
        }
        self._scanner_error = math.hypot(_DRIFT * (not self.scales), _OTHER_PROTOCOL * is_unlike)

    def change_percent(self, name: str, n: int) -> float:
        first_ml = self._at_first(lambda first: self.scans[first].totals_ml[name])
        return 100 * (self.scans[n].totals_ml[name] / first_ml - 1) if first_ml else math.nan

    def thickness_change_mm(self, n: int) -> float:
        first_mm = self._at_first(lambda first: self.scans[first].thickness_mm)
        return self.scans[n].thickness_mm - first_mm

    def scanner_scale_percent(self, n: int) -> float:
        """The skull's change in volume since the first session. It needs the `scales`."""
        return 100 * (self.scales[n] / self._at_first(self.scales.__getitem__) - 1)

    def relative_error(self, name: str, n: int) -> float:
        """One scan's expected error, as a share of the volume."""
        scan = self.scans[n]
        if name == "brain":
            return math.hypot(scan.brain_error, self._scanner_error)
        error_ml = math.hypot(*(scan.errors_ml[index] for index in _STRUCTURES[name]))
        return math.hypot(error_ml / max(scan.totals_ml[name], error_ml), self._scanner_error)

    def brain_change_error_percent(self, n: int) -> float:
        """The expected error of the brain's change. A scan does not err against itself."""
        at_first = self._at_first(lambda first: self.relative_error("brain", first))
        return 100 * math.hypot(self.relative_error("brain", n), at_first) * (self._first != [n])

    def percent_per_year(self, name: str, years: Sequence[float]) -> float:
        return _percent_per_year([scan.totals_ml[name] for scan in self.scans], years)

    def thickness_mm_per_year(self, years: Sequence[float]) -> float:
        return float(_slope_weights(years) @ [scan.thickness_mm for scan in self.scans])

    def brain_error_percent_per_year(self, years: Sequence[float], error_years: float) -> float:
        """The expected error of the brain's rate, from the scans' errors and that of the times."""
        errors = [self.relative_error("brain", n) for n in range(len(self.scans))]
        by_scans = 100 * np.linalg.norm(_slope_weights(years) * errors)
        by_time = self.percent_per_year("brain", years) * error_years / max(years)
        return math.hypot(by_scans, by_time)

    def regional_rates(self, years: Sequence[float]) -> Iterator[dict[str, Any]]:
        """Yield a row of rates for each structure, and then for each cortical region."""
        for index, name in aseg.NAMES.items():
            rate = _percent_per_year([scan.volumes.region_ml[index] for scan in self.scans], years)
            yield {"index": index, "name": name, "volume_percent_per_year": rate}
        for rows in zip(*(scan.cortex_rows for scan in self.scans), strict=True):
            volumes_mm3, thickness_mm = np.array(
                [(row.get("volume_mm3"), row.get("thickness_mm")) for row in rows], float
            ).T
            yield {
                "index": rows[0]["index"],
                "name": f"ctx-{rows[0]['hemi'].lower()}h-{rows[0]['name']}",
                "volume_percent_per_year": _percent_per_year(volumes_mm3.tolist(), years),
                "thickness_mm_per_year": float(_slope_weights(years) @ thickness_mm),
            }

    def _at_first(self, value: Callable[[int], float]) -> float:
        return float(np.mean(list(map(value, self._first))))


def _slope_weights(years: Sequence[float]) -> Array:
    """The weights whose sum of products with values is their least-squares slope per year."""
    centred = np.array(years) - np.mean(years)
    return np.asarray(centred / (centred @ centred))


def _percent_per_year(volumes: Sequence[float], years: Sequence[float]) -> float:
    """The slope of the logarithm, which only changes its sign if time is reversed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * float(_slope_weights(years) @ np.log(volumes))
