"""Each scan's main measures against the study's own curve over age, laid out for the page."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from bidsapp.compute.arrays import Array
from bidsapp.group.study import Entry, Study

_MEASURES = {
    "tissue": ("gm_ml", "wm_ml", "csf_ml", "wmh_ml", "wm_hypointensities_ml"),
    "cortex": ("thickness_mm",),
}
# With fewer different ages, there is no line, or no bend in it.
_AGES_FOR_A_LINE, _AGES_FOR_A_BEND = 5, 15
# The corners of the plot in the template's picture
_X_PX, _Y_PX = (56, 384), (206, 14)


def age_curves(study: Study) -> Iterator[dict[str, Any]]:
    if not ((column := study.column("age")) and column.is_numeric()):
        return
    for stage, keys in _MEASURES.items():
        entries = study.finished(stage)
        ages = study.variable("age", entries).values
        for key in keys:
            values = np.array([entry.records[stage].metrics.get(key) for entry in entries], float)
            known = np.flatnonzero(np.isfinite(ages + values))
            if curve := _lay_out([entries[n] for n in known], ages[known], values[known]):
                yield curve | {"stage": stage, "key": key}


def _lay_out(entries: list[Entry], ages: Array, values: Array) -> dict[str, Any] | None:
    fitted = np.array([not entry.left_out for entry in entries], bool)
    if (count := np.unique(ages[fitted]).size) < _AGES_FOR_A_LINE or not np.ptp(values[fitted]):
        return None
    degree = 2 if count >= _AGES_FOR_A_BEND else 1
    curve = Polynomial.fit(ages[fitted], values[fitted], degree)
    residuals = values - curve(ages)
    sd = max(residuals[fitted].std(ddof=degree + 1), 1e-9)
    along = np.linspace(ages[fitted].min(), ages[fitted].max(), 25)
    outline = np.r_[curve(along) + 2 * sd, curve(along[::-1]) - 2 * sd]
    span, extent = (ages.min(), ages.max()), np.percentile(np.r_[values, outline], (0, 100))

    def pixels(x: Array, y: Array) -> list[tuple[float, float]]:
        places = np.column_stack([np.interp(x, span, _X_PX), np.interp(y, extent, _Y_PX)])
        return [(float(a), float(b)) for a, b in places.round(1)]

    def path(x: Array, y: Array) -> str:
        return " ".join(f"{a},{b}" for a, b in pixels(x, y))

    points = [
        entry.identity
        | {
            "x": x,
            "y": y,
            "value": value,
            "deviations": off / sd,
            "is_left_out": bool(entry.left_out),
        }
        for entry, (x, y), value, off in zip(
            entries, pixels(ages, values), values, residuals, strict=True
        )
    ]
    limits = zip(("youngest", "oldest", "lowest", "highest"), (*span, *extent), strict=True)
    shapes = {"line": path(along, curve(along)), "band": path(np.r_[along, along[::-1]], outline)}
    return {"points": points, **shapes, **dict(limits)}
