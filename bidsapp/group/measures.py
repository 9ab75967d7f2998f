"""The families of measures that stand in tables. Each family is corrected by itself."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Parts
from bidsapp.methods.cohort.linear import Values
from bidsapp.methods.cohort.scales import LINEAR, LOG, LOG_COUNT, LOG_ML, Scale
from bidsapp.stages.registry import STAGES

# Lesions and ventricles: most people have little, and a few have many times as much.
_SKEWED = re.compile(r"wmh_.*ml|.*hypointensities.*|ventricles_ml|.*-Ventricle|.*-Inf-Lat-Vent")
# These grow with the picture.
_TOTALS = ("length_um", "length_3d_um", "branch_points", "tips")
_PER_AREA = "per mm^2 analysed"


class Family(NamedTuple):
    """Measures that are corrected for multiple comparisons together.

    `values` are (entries, measures), and NaN where missing. Maps name no `measures`.

    It is tested `only` "within" or "between" people, or both ways. The values are on the `scales`
    that are named. `sizes` weigh the scans of one session.
    """

    name: str
    stage: str
    entries: list[Entry]
    values: Values
    measures: Sequence[str] = ()
    only: str = ""
    scales: Sequence[str] = ()
    sizes: Array | None = None


def tabular_families(study: Study, parts: Mapping[str, Parts]) -> Iterator[Family]:
    """Yield the families: whole measures, then regions, then what is tested as a logarithm."""
    whole = list(_whole_families(study))
    yield from (family for family in whole if not family.name.endswith("log10"))
    yield from _regional_families(study, parts)
    yield from (family for family in whole if family.name.endswith("log10"))


def _whole_families(study: Study) -> Iterator[Family]:
    for stage in (name for name in study.stages if study.compared(name)):
        entries, metrics = study.compared(stage), list(STAGES[stage].each_metric())
        for family in dict.fromkeys(metric.family for metric in metrics if metric.family):
            keys = [metric.key for metric in metrics if metric.family == family]
            rows = (entry.records[stage].metrics for entry in entries)
            values = np.array([[row.get(key) for key in keys] for row in rows], float)
            only = next(metric.only for metric in metrics if metric.family == family)
            if stage == "axons":
                yield _of_axons(study, Family(family, stage, entries, values, keys), values)
            else:
                yield _scaled(Family(family, stage, entries, values, keys, only), values)


def _scaled(family: Family, values: Array) -> Family:
    scales = [_scale(family.name, measure) for measure in family.measures]
    for column, scale in zip(values.T, scales, strict=True):
        column[:] = scale.apply(column)
    return family._replace(values=values, scales=[scale.name for scale in scales])


def _scale(family: str, measure: str) -> Scale:
    if family.endswith("log10"):
        return LOG
    if measure == "wmh_count":
        return LOG_COUNT
    is_in_ml = measure.endswith("_ml") or family.endswith("_ml")
    return LOG_ML if is_in_ml and _SKEWED.fullmatch(measure) else LINEAR


def _of_axons(study: Study, family: Family, values: Array) -> Family:
    """Divide totals by the analysed area, unless most images hold one whole arbor each.

    Lengths and areas are those of the tissue before it shrank.
    """
    records = [entry.records["axons"] for entry in family.entries]
    metrics = [record.metrics for record in records]
    scales = np.array([record.details.get("tissue_scale", 1.0) for record in records])
    values[:, np.char.endswith(family.measures, "_um")] /= scales[:, None]
    is_whole = np.array([bool(of_scan.get("whole_arbor")) for of_scan in metrics])
    is_total, are_whole = np.isin(family.measures, _TOTALS), is_whole.mean() > 0.5
    if (is_other := is_whole != are_whole).any():
        study.warn(
            f"{is_whole.sum()} of {len(is_whole)} images hold one whole arbor, whose lengths and "
            "counts cannot be compared with those of a field. They are tested on the "
            f"{'whole arbors' if are_whole else 'fields'} alone."
        )
        values[np.ix_(is_other, is_total)] = np.nan
    if are_whole:
        return _scaled(family, values)
    area_mm2 = (
        np.array([of_scan.get("area_um2") or None for of_scan in metrics], float) / 1e6 / scales**2
    )
    values[:, is_total] /= area_mm2[:, None]
    values[np.isnan(area_mm2)] = np.nan
    names = [_PER_AREA if is_sum else LINEAR.name for is_sum in is_total]
    return family._replace(values=values, scales=names, sizes=np.nan_to_num(area_mm2, nan=1))


def _regional_families(study: Study, parts: Mapping[str, Parts]) -> Iterator[Family]:
    for atlas, gathered in parts.items():
        stage, measures = gathered.stage, gathered.tested
        if not measures or not (entries := study.compared(stage)):
            continue
        tables = [gathered.of_scan.get(entry, {"name": []}) for entry in entries]
        regions = [_regions(table) for table in tables]
        names = list(dict.fromkeys(name for of_scan in regions for name in of_scan))
        for measure in measures:
            named = (
                dict(zip(of_scan, table.get(measure, ()), strict=False))
                for of_scan, table in zip(regions, tables, strict=True)
            )
            values = np.array([[by_name.get(name) for name in names] for by_name in named], float)
            yield _scaled(Family(f"{atlas} {measure}", stage, entries, values, names), values)


def _regions(table: Mapping[str, Sequence[str]]) -> list[str]:
    sides = table.get("hemi", [""] * len(table["name"]))
    return [f"{hemi} {name}".strip() for hemi, name in zip(sides, table["name"], strict=True)]
