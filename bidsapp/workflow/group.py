"""The group level: one table and one page for all T1w scans."""

import logging
from pathlib import PurePosixPath
from typing import Any

from bidsapp.dataset.atomic import write_atomically
from bidsapp.dataset.discovery import find_scans, list_participants
from bidsapp.dataset.filters import EntityFilter
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.text import json_text, tsv_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.report.pages import group_page
from bidsapp.workflow.options import Options
from bidsapp.workflow.stages.tissue import METRICS

_log = logging.getLogger(__name__)

# The rating that best separated usable from failed scans of about 1 mm (Dahnke 2018).
_PASS_RPS = 76.2
_COLUMNS = {
    "participant_id": {"Description": "The participant"},
    "source": {"Description": "The scan, relative to the raw dataset"},
    **METRICS,
    "outlier": {"Description": f"Whether iqr_rps is below {_PASS_RPS}"},
    "status": {
        "Description": "done, failed, running (or interrupted), or missing if never started"
    },
    "warnings": {"Description": "The codes of the report's warnings, separated by commas"},
}


def run_group(options: Options, wanted: EntityFilter) -> ExitCode:
    everyone = {*list_participants(options.output_dir), *list_participants(options.bids_dir)}
    selected = everyone.intersection(options.participants) if options.participants else everyone
    rows = [row for label in sorted(selected) for row in _rows(options, label, wanted)]
    if all(row["status"] == "missing" for row in rows):
        message = (
            f"{options.output_dir} holds no matching results. Run the participant level first."
        )
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    for row in rows:
        if row["status"] != "done":
            _log.warning("%s has no result (%s).", row["source"], row["status"])
    write_atomically(options.output_dir / "group_T1w.tsv", tsv_text(list(_COLUMNS), rows))
    write_atomically(options.output_dir / "group_T1w.json", json_text(_COLUMNS))
    write_atomically(options.output_dir / "group.html", group_page(rows, _PASS_RPS))
    _log.info("Report: %s", options.output_dir / "group.html")
    return ExitCode.SUCCESS


def _rows(options: Options, participant: str, wanted: EntityFilter) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    if (options.bids_dir / f"sub-{participant}").is_dir():
        scans = find_scans(options.bids_dir, participant, ["T1w"], wanted)
        rows = {str(scan.relative): {"status": "missing"} for scan in scans}
    for record in read_records(options.output_dir, participant):
        if record.stage == "tissue" and wanted.accepts(PurePosixPath(record.source)):
            rows[record.source] = _results(record)
    return [
        {"participant_id": f"sub-{participant}", "source": source, **rows[source]}
        for source in sorted(rows)
    ]


def _results(record: Record) -> dict[str, Any]:
    if record.status != "done":
        return {"status": record.status}
    return {
        **record.metrics,
        "outlier": record.metrics["iqr_rps"] < _PASS_RPS,
        "status": record.status,
        "warnings": ",".join(f["code"] for f in record.findings if f["is_warning"]) or None,
    }
