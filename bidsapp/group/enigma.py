"""The three tables that the ENIGMA consortium's scripts make of FreeSurfer's statistics."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.dataset.writing.output_folder import NAME
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Parts

_FOLDER = "group_enigma"
_VOLUMES = "LandRvolumes.csv"
# Each table's end of the regions' columns, and our measure in them
_CORTICAL = {
    "CorticalMeasuresENIGMA_ThickAvg.csv": ("thickavg", "thickness_nearest_mm"),
    "CorticalMeasuresENIGMA_SurfAvg.csv": ("surfavg", "white_area_mm2"),
}
_STRUCTURES = {
    "LatVent": aseg.LATERAL_VENTRICLE,
    "thal": aseg.THALAMUS,
    "caud": aseg.CAUDATE,
    "put": aseg.PUTAMEN,
    "pal": aseg.PALLIDUM,
    "hippo": aseg.HIPPOCAMPUS,
    "amyg": aseg.AMYGDALA,
    "accumb": aseg.ACCUMBENS,
}


def write_enigma_tables(study: Study, parts: Mapping[str, Parts]) -> None:
    """Write the tables in the form of the ENIGMA consortium.

    These go straight into statistics, so scans that the user leaves out have no row.
    """
    if "aseg" in parts:
        tables = parts["aseg"].of_scan
        _write(study, _VOLUMES, "tissue", {entry: _volumes(x) for entry, x in tables.items()})
    for name, (ending, measure) in _CORTICAL.items() if "DK" in parts else ():
        tables = parts["DK"].of_scan
        _write(
            study,
            name,
            "cortex",
            {entry: _cortex(x, ending, measure) for entry, x in tables.items()},
        )


def _volumes(table: Mapping[str, Any]) -> dict[str, float]:
    volumes_ml = dict(zip(table["name"], table["volume_ml"], strict=True))
    return {
        f"{hemi}{name}": 1000 * volumes_ml.get(aseg.NAMES[number], math.nan)
        for name, pair in _STRUCTURES.items()
        for hemi, number in zip(SIDES, pair, strict=True)
    }


def _cortex(table: Mapping[str, Any], ending: str, measure: str) -> dict[str, float]:
    def of_side(hemi: str, key: str) -> dict[str, float]:
        rows = zip(table["hemi"], table["name"], table.get(key, ()), strict=False)
        by_region = {name: value for side, name, value in rows if side == hemi}
        return {x: by_region.get(x, math.nan) for n, x in load_average(hemi).names.items() if n}

    row = {
        f"{hemi}_{name}_{ending}": x for hemi in SIDES for name, x in of_side(hemi, measure).items()
    }
    thickness_mm, area_mm2 = {}, {}
    for hemi in SIDES:
        # An empty region adds nothing. A void one leaves no total, which would be too small.
        areas = {name: x for name, x in of_side(hemi, "white_area_mm2").items() if x != 0}
        means = of_side(hemi, "thickness_nearest_mm")
        total = area_mm2[f"{hemi}SurfArea"] = sum(areas.values()) or math.nan
        thickness_mm[f"{hemi}Thickness"] = sum(means[x] * areas[x] for x in areas) / total
    return row | thickness_mm | area_mm2


def _write(study: Study, name: str, stage: str, rows: Mapping[Entry, Mapping[str, float]]) -> None:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["SubjID", *next(iter(rows.values())), "ICV", "Freesurfer_Version"])
    for entry, row in rows.items():
        if not entry.left_out:
            intracranial_mm3 = 1000 * (entry.metrics.get("tiv_ml") or math.nan)
            made_by = f"{NAME}-{entry.records[stage].version}"
            table.writerow([entry.scan.stem, *_cells((*row.values(), intracranial_mm3)), made_by])
    study.add_file(f"{_FOLDER}/{name}", text.getvalue())


def _cells(values: Iterable[float]) -> list[str]:
    """Format a row for the consortium's scripts. They are in R, which knows NA."""
    return [f"{value:.7g}" if math.isfinite(value) else "NA" for value in values]
