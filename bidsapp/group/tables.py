"""The group tables: a row for each scan, or for each of its regions, degrees or cells."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bidsapp.dataset.products import Gathered, Table, spellings
from bidsapp.dataset.text import json_text, tsv_lines
from bidsapp.errors import UserError
from bidsapp.group.columns import describe
from bidsapp.group.likeness import settings_text
from bidsapp.group.study import RENAMED, TABLES, Entry, Study
from bidsapp.stages.registry import STAGES

Row = dict[str, Any]
LEFT_OUT = "left_out_because"


@dataclass(frozen=True, eq=False)
class Parts:
    """One of the participants' tables, from all scans. A scan's part is a list for each column."""

    stage: str
    tested: Sequence[str]
    of_scan: dict[Entry, dict[str, Sequence[Any]]]

    def rows(self) -> Iterator[Row]:
        for entry, columns in self.of_scan.items():
            for values in zip(*columns.values(), strict=True):
                yield entry.identity | dict(zip(columns, values, strict=True))


def scan_rows(study: Study, stage: str) -> dict[Entry, Row]:
    """Make a row for each scan, also where the stage failed or, unless on request, never ran."""
    rows, declared = {}, STAGES[stage]
    for entry in study.entries:
        is_taken = not declared.is_longitudinal and entry.scan.name.modality == declared.modality
        if (is_taken and not declared.is_on_request) or stage in entry.records:
            record, done = entry.records.get(stage), entry.done(stage)
            codes = (
                [finding["code"] for finding in done.findings if finding["is_warning"]]
                if done
                else []
            )
            rows[entry] = {
                **entry.identity,
                **(done.metrics if done else {}),
                "status": record.status if record else "missing",
                "warnings": ",".join(codes) or None,
                "version": done.results_version if done else None,
                "settings": settings_text(done) if done else None,
            }
    return rows


def write_scan_table(
    study: Study, name: str, rows: Mapping[Entry, Row], known: Mapping[str, Any]
) -> None:
    """Write a stage's table. Users' shared columns follow ours, and are renamed if they clash."""
    names = list(
        dict.fromkeys(key for row in sorted(rows.values(), key=len, reverse=True) for key in row)
    )
    names += [key for key in known if key not in names]
    theirs = {}
    for name_given in study.participants.shared:
        free = name_given
        while free in (*names, LEFT_OUT) or (
            free != name_given and free in study.participants.names
        ):
            free = RENAMED + free
        theirs[free] = name_given
    known = {**known, **{key: _users_entry(study, key, given) for key, given in theirs.items()}}
    joined = (
        row
        | {
            key: study.participants.shared_text(given, entry.scan.participant, entry.session)
            or None
            for key, given in theirs.items()
        }
        | {LEFT_OUT: "; ".join(entry.left_out) or None}
        for entry, row in rows.items()
    )
    write_table(study, name, describe([*names, *theirs, LEFT_OUT], known), joined)


def _users_entry(study: Study, key: str, given: str) -> dict[str, Any]:
    column = study.participants.columns[given]
    origin = "From the participants' tables" + (f", where it is {given}" if key != given else "")
    said = [f"{origin}.", str(column.about.get("Description", "")), *column.notes]
    kept = {key: column.about[key] for key in ("Units", "Levels") if key in column.about}
    return {"Description": " ".join(filter(None, said)), **kept}


def write_table(
    study: Study, name: str, dictionary: Mapping[str, Any], rows: Any, part: str = TABLES
) -> None:
    """Add a table to the study. The `rows` are read when the study's files are written."""
    lines = (line.encode(errors="replace") for line in tsv_lines(list(dictionary), rows))
    study.add_file(f"group_{name}.tsv", lines, part)
    study.add_file(f"group_{name}.json", json_text(dictionary), part)


def collect_parts(study: Study) -> dict[str, Parts]:
    """Write the long tables, and return them by name."""
    gathered_parts = {}
    for stage, table in (
        (name, product) for name in study.stages for product in STAGES[name].products
    ):
        if not isinstance(table, Table) or not table.gathered:
            continue
        name, parts = table.gathered.name, Parts(stage, table.gathered.tested, {})
        for entry in study.finished(stage):
            try:
                # Outputs of an earlier version may lack the whole table.
                if part := _read_part(study, entry, stage, table, table.gathered):
                    parts.of_scan[entry] = part
            except UserError as error:
                study.warn(f"{error} Until then, that scan is left out of group_{name}.tsv.")
        if parts.of_scan:
            # Outputs of an earlier version lack the later columns.
            headings = dict.fromkeys(key for part in parts.of_scan.values() for key in part)
            names = ["participant_id", "source", *headings]
            write_table(study, name, describe(names, table.columns), parts.rows())
            gathered_parts[name] = parts
    return gathered_parts


def _read_part(
    study: Study, entry: Entry, stage: str, table: Table, gathered: Gathered
) -> dict[str, Sequence[Any]]:
    """Read a scan's table. Those of the hemispheres, of which one may be missing, become one."""
    columns: dict[str, list[Any]] = {}
    for name, sides in spellings(table.template):
        relative = entry.scan.beside(name)
        is_there = not sides and (study.output_dir / relative).is_file()
        if is_there or str(relative) in entry.records[stage].outputs:
            of_side = study.reader(entry).table(table(*sides), gathered.columns, gathered.rows)
            hemi = {"hemi": list(sides) * len(next(iter(of_side.values())))} if sides else {}
            for key, values in (hemi | of_side).items():
                columns.setdefault(key, []).extend(values)
    return {key: packed(values) for key, values in columns.items()}


def packed(values: list[Any]) -> Sequence[Any]:
    """Pack numbers into an array, a quarter of their memory. Missing ones become NaN."""
    if any(isinstance(value, str) for value in values):
        return values
    return array("d", (math.nan if value is None else value for value in values))
