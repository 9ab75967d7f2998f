"""A participant's numbers: each scan's rows, its change since the first session, and rates."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.dataset.scan import Scan
from bidsapp.methods.change._rates import percent_per_year, slope_weights
from bidsapp.methods.change._volumes import Volumes
from bidsapp.methods.quality import brain_change_error, cortex_errors, volume_error_ml
from bidsapp.stages.change import FOLLOWED
from bidsapp.stages.change.figures import Curve
from bidsapp.stages.change.timeline import Timeline, session_of

Row = dict[str, Any]
# With shared labels and one mesh, a region's error is taken as this share of a single scan's.
_SHARE_OF_SINGLE = 0.6
# What an uncorrected scanner adds to each scan's volumes, as a share, and another protocol.
_DRIFT, _OTHER_PROTOCOL = 0.002, 0.005
_STRUCTURES = {
    "gm": (*aseg.CORTEX, *aseg.CEREBELLAR_CORTEX),
    "wm": (*aseg.CEREBRAL_WM, *aseg.CEREBELLAR_WM),
    "ventricles": aseg.VENTRICLES,
    "hippocampus": tuple(aseg.HIPPOCAMPUS),
}
_TITLES = {"gm": "GM", "wm": "WM", "hippocampus": "Hippocampi"}


class Measured:
    """One scan. `ratings` are its tissue stage's metrics."""

    def __init__(
        self, volumes: Volumes, cortex_rows: Sequence[Row], ratings: Mapping[str, Any]
    ) -> None:
        self.volumes, self.ratings, self.totals_ml = volumes, ratings, volumes.totals_ml
        self.cortex_rows = [
            row | {key: _SHARE_OF_SINGLE * one for key, one in cortex_errors(row, ratings).items()}
            for row in cortex_rows
        ]

    def error_ml(self, index: int) -> float:
        return _SHARE_OF_SINGLE * volume_error_ml(
            index, self.volumes.region_ml[index], self.ratings
        )

    def over_cortex(self, key: str) -> float:
        """The mean by area. Without a hemisphere there is none."""
        rows = [row for row in self.cortex_rows if row.get("area_mm2") != 0]
        values, areas = np.array([(row.get(key), row.get("area_mm2")) for row in rows], float).T
        return float(values @ areas / areas.sum())


def volume_rows(scan: Measured) -> Iterator[Row]:
    for index, name in aseg.NAMES.items():
        yield {
            "index": index,
            "name": name,
            "volume_ml": float(scan.volumes.region_ml[index]),
            "gm_ml": float(scan.volumes.gm_ml[index]),
            "wm_ml": float(scan.volumes.wm_ml[index]),
            "volume_error_ml": scan.error_ml(index),
        }


class Trajectory:
    """`scales` are the skull's volumes that were taken out, or empty.

    With `is_unlike`, the scanner or the protocol changed.
    """

    def __init__(
        self,
        timeline: Timeline,
        measured: Mapping[Scan, Measured],
        scales: Mapping[Scan, float],
        *,
        is_unlike: bool,
    ) -> None:
        self._timeline, self._measured, self._scales = timeline, measured, scales
        self._scanner_error = math.hypot(_DRIFT * (not scales), _OTHER_PROTOCOL * is_unlike)

    def metrics(self, scan: Scan) -> Row:
        own, timeline = self._measured[scan], self._timeline
        values = {f"{name}_ml": one for name, one in own.totals_ml.items()}
        values |= {f"{name}_change_percent": self._change_percent(name, scan) for name in FOLLOWED}
        values["thickness_mm"] = own.over_cortex("thickness_mm")
        values["thickness_change_mm"] = self._thickness_change_mm(scan)
        errors = self._error("brain", scan), self._at_first(lambda x: self._error("brain", x))
        values["brain_change_error_percent"] = (
            100 * math.hypot(*errors) * (timeline.first != [scan])
        )
        if self._scales:
            ratio = self._scales[scan] / self._at_first(self._scales.__getitem__)
            values["scanner_scale_percent"] = 100 * (ratio - 1)
        values["scanner_volume_factor"] = self._scales.get(scan, 1.0)
        if timeline.years:
            values["years"] = timeline.years[scan]
        if timeline.has_rates:
            values |= self._rates()
        rounded = {key: None if math.isnan(one) else round(one, 4) for key, one in values.items()}
        return rounded | {"first_session": session_of(timeline.scans[0])}

    def curves(self) -> list[Curve]:
        scans = self._timeline.scans
        volumes = [
            Curve(
                f"{_TITLES.get(name, name.capitalize())} (%)",
                [self._change_percent(name, scan) for scan in scans],
                [100 * self._error(name, scan) for scan in scans],
            )
            for name in FOLLOWED
        ]
        # Regions err partly together, so their mean is about twice as certain as one of them.
        errors_mm = [self._measured[x].over_cortex("thickness_error_mm") / 2 for x in scans]
        changes_mm = list(map(self._thickness_change_mm, scans))
        return [*volumes, Curve("Thickness (mm)", changes_mm, errors_mm)]

    def rate_rows(self) -> Iterator[Row]:
        each, years = list(self._measured.values()), self._years()
        for index, name in aseg.NAMES.items():
            rate = percent_per_year([one.volumes.region_ml[index] for one in each], years)
            yield {"index": index, "name": name, "volume_percent_per_year": rate}
        for rows in zip(*(one.cortex_rows for one in each), strict=True):
            volumes, widths = np.array(
                [(x.get("volume_mm3"), x.get("thickness_mm")) for x in rows], float
            ).T
            yield {
                "index": rows[0]["index"],
                "name": f"ctx-{rows[0]['hemi'].lower()}h-{rows[0]['name']}",
                "volume_percent_per_year": percent_per_year(volumes.tolist(), years),
                "thickness_mm_per_year": float(slope_weights(years) @ widths),
            }

    def _rates(self) -> dict[str, float]:
        each, years = list(self._measured.values()), self._years()
        weights = slope_weights(years)
        rates = {
            f"{name}_percent_per_year": percent_per_year([x.totals_ml[name] for x in each], years)
            for name in FOLLOWED
        }
        by_scans = 100 * np.linalg.norm(weights * [self._error("brain", x) for x in self._measured])
        by_time = rates["brain_percent_per_year"] * self._timeline.error_years / max(years)
        return rates | {
            "thickness_mm_per_year": float(weights @ [x.over_cortex("thickness_mm") for x in each]),
            "brain_error_percent_per_year": math.hypot(by_scans, by_time),
        }

    def _years(self) -> list[float]:
        return [self._timeline.years[scan] for scan in self._measured]

    def _at_first(self, value: Callable[[Scan], float]) -> float:
        return float(np.mean(list(map(value, self._timeline.first))))

    def _change_percent(self, name: str, scan: Scan) -> float:
        first_ml = self._at_first(lambda x: self._measured[x].totals_ml[name])
        return 100 * (self._measured[scan].totals_ml[name] / first_ml - 1) if first_ml else math.nan

    def _thickness_change_mm(self, scan: Scan) -> float:
        first_mm = self._at_first(lambda x: self._measured[x].over_cortex("thickness_mm"))
        return self._measured[scan].over_cortex("thickness_mm") - first_mm

    def _error(self, name: str, scan: Scan) -> float:
        """One scan's, as a share of the volume."""
        own = self._measured[scan]
        if name == "brain":
            return math.hypot(brain_change_error(own.ratings), self._scanner_error)
        error_ml = math.hypot(*map(own.error_ml, _STRUCTURES[name]))
        return math.hypot(error_ml / max(own.totals_ml[name], error_ml), self._scanner_error)
