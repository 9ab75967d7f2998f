"""One wide table for the whole study, with a row for each scan and names that R keeps."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from bidsapp.dataset.products import Table, column
from bidsapp.group.columns import describe
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Parts, Row, write_scan_table
from bidsapp.stages.registry import STAGES

# The long tables that are spread over columns, and their measures
_REGIONAL = {
    "aseg": ("volume_ml",),
    "DK": ("thickness_mm", "area_mm2", "volume_mm3"),
}
_ADDED = {
    "session_id": "The session, or n/a",
    "kind": "The scan's suffix, such as T1w",
    "outlier": "Whether the group level flags the scan",
}


def write_study_table(
    study: Study, tables: Mapping[str, Mapping[Entry, Row]], parts: Mapping[str, Parts]
) -> None:
    """Write one row for each scan, with the columns of all stages.

    `tables` are by stage. A stage's columns begin with its name, a region's with its atlas.
    """
    rows: dict[Entry, Row] = {}
    dictionary: dict[str, Any] = {name: column(text) for name, text in _ADDED.items()}
    for entry in study.entries:
        session = entry.session and f"ses-{entry.session}"
        flags = [table[entry].get("outlier") for table in tables.values() if entry in table]
        is_outlier = any(flags) if any(flag is not None for flag in flags) else None
        added = zip(_ADDED, (session, entry.scan.suffix, is_outlier), strict=True)
        rows[entry] = entry.identity | dict(added)
    for stage, of_stage in tables.items():
        described = {
            "status": column(f"Of the {stage} stage: done, or why not"),
            "warnings": column(f"The codes of the {stage} stage's warnings"),
            **describe(("version", "settings"), {}),
            **STAGES[stage].dictionary,
        }
        names = {key: _plain(stage, key) for key in described}
        dictionary |= {names[key]: about for key, about in described.items()}
        for entry, row in of_stage.items():
            rows[entry] |= {name: row.get(key) for key, name in names.items()}
    for atlas in (atlas for atlas in _REGIONAL if atlas in parts):
        for entry, name, value, about in _by_region(atlas, parts[atlas]):
            rows[entry][name] = value
            dictionary.setdefault(name, about)
    write_scan_table(study, "study", rows, dictionary)


def _by_region(atlas: str, parts: Parts) -> Iterator[tuple[Entry, str, Any, dict[str, str]]]:
    tables = (product for product in STAGES[parts.stage].products if isinstance(product, Table))
    columns = next(
        table.columns for table in tables if table.gathered and table.gathered.name == atlas
    )
    known: dict[tuple[str, str], tuple[str, dict[str, str]]] = {}
    for entry, part in parts.of_scan.items():
        sides = part.get("hemi", [""] * len(part["name"]))
        regions = [f"{hemi} {name}".strip() for hemi, name in zip(sides, part["name"], strict=True)]
        for key in _REGIONAL[atlas]:
            for region, value in zip(regions, part.get(key, ()), strict=False):
                if (region, key) not in known:
                    text = f"{region}: {columns[key]['Description']}"
                    known[region, key] = (
                        _plain(atlas, region, key),
                        column(text, columns[key]["Units"]),
                    )
                name, about = known[region, key]
                yield entry, name, value, about


def _plain(*words: str) -> str:
    return re.sub(r"\W+", "_", "_".join(words), flags=re.ASCII)
