"""A participant's numbers as the rows, metrics and curves that the stage writes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidsapp.atlas import aseg
from bidsapp.methods.change import Trajectory, VisitFit, VisitMeasures
from bidsapp.methods.quality import brain_change_error, cortex_errors, volume_error_ml
from bidsapp.stages.change import FOLLOWED
from bidsapp.stages.change.figures import Curve
from bidsapp.stages.change.timeline import Timeline, session_of

Row = dict[str, Any]
_TITLES = {"gm": "GM", "wm": "WM", "hippocampus": "Hippocampi"}


def with_errors(
    fit: VisitFit, cortex_rows: Sequence[Row], ratings: Mapping[str, Any]
) -> VisitMeasures:
    """Give a scan's measures the errors that its `ratings`, the tissue stage's metrics, imply."""
    region_ml = fit.volumes.region_ml
    return VisitMeasures(
        fit.volumes,
        cortex_rows,
        region_errors_ml={n: volume_error_ml(n, region_ml[n], ratings) for n in aseg.NAMES},
        cortex_errors=[cortex_errors(row, ratings) for row in cortex_rows],
        brain_error=brain_change_error(ratings),
    )


def volume_rows(scan: VisitMeasures) -> Iterator[Row]:
    for index, name in aseg.NAMES.items():
        yield {
            "index": index,
            "name": name,
            "volume_ml": float(scan.volumes.region_ml[index]),
            "gm_ml": float(scan.volumes.gm_ml[index]),
            "wm_ml": float(scan.volumes.wm_ml[index]),
            "volume_error_ml": scan.errors_ml[index],
        }


def scan_metrics(trajectory: Trajectory, timeline: Timeline, n: int) -> Row:
    """Gather the metrics of the timeline's scan `n`, with the participant's rates."""
    scan, years = trajectory.scans[n], timeline.years_in_order
    values = {f"{name}_ml": volume_ml for name, volume_ml in scan.totals_ml.items()}
    values |= {f"{name}_change_percent": trajectory.change_percent(name, n) for name in FOLLOWED}
    values["thickness_mm"] = scan.thickness_mm
    values["thickness_change_mm"] = trajectory.thickness_change_mm(n)
    values["brain_change_error_percent"] = trajectory.brain_change_error_percent(n)
    if trajectory.scales:
        values["scanner_scale_percent"] = trajectory.scanner_scale_percent(n)
    values["scanner_volume_factor"] = trajectory.scales.get(n, 1.0)
    if years:
        values["years"] = years[n]
    if timeline.has_rates:
        for name in FOLLOWED:
            values[f"{name}_percent_per_year"] = trajectory.percent_per_year(name, years)
        values["thickness_mm_per_year"] = trajectory.thickness_mm_per_year(years)
        values["brain_error_percent_per_year"] = trajectory.brain_error_percent_per_year(
            years, timeline.error_years
        )
    rounded = {key: None if math.isnan(value) else round(value, 4) for key, value in values.items()}
    return rounded | {"first_session": session_of(timeline.scans[0])}


def curves(trajectory: Trajectory) -> list[Curve]:
    numbers = range(len(trajectory.scans))
    volumes = [
        Curve(
            f"{_TITLES.get(name, name.capitalize())} (%)",
            [trajectory.change_percent(name, n) for n in numbers],
            [100 * trajectory.relative_error(name, n) for n in numbers],
        )
        for name in FOLLOWED
    ]
    changes_mm = [trajectory.thickness_change_mm(n) for n in numbers]
    errors_mm = [scan.thickness_error_mm for scan in trajectory.scans]
    return [*volumes, Curve("Thickness (mm)", changes_mm, errors_mm)]
