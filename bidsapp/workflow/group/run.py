"""The group level: tables, outliers, statistics and one page, from the participants' outputs."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from bidsapp.dataset.atomic import write_atomically
from bidsapp.dataset.filters import EntityFilter
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.design import ModelError, normal_name
from bidsapp.report.group_figures import draw_spectra
from bidsapp.report.pages import group_page
from bidsapp.workflow.group import quality
from bidsapp.workflow.group.axons import compare_axons
from bidsapp.workflow.group.columns import describe
from bidsapp.workflow.group.settings import Settings
from bidsapp.workflow.group.statistics import Tester
from bidsapp.workflow.group.study import Entry, Study, gather_study
from bidsapp.workflow.group.tables import Parts, Row, collect_parts, scan_rows, write_scan_table
from bidsapp.workflow.options import Options
from bidsapp.workflow.plan import STAGES
from bidsapp.workflow.stages.tissue import METRICS

_log = logging.getLogger(__name__)

# A model may not make all of these, and another model's would pass for its own.
_OF_A_MODEL = ("group_statistics.*", "group_*_stat-*")
# These make a page of 10 MB, which any browser opens.
_MOST_PICTURES = 1000


def run_group(options: Options, wanted: EntityFilter, settings: Settings | None) -> ExitCode:
    settings, study = settings or Settings(), gather_study(options, wanted)
    try:
        tester = Tester(study, options.model, options.contrast, settings) if options.model else None
    except ModelError as error:
        raise UserError(str(error), ExitCode.USAGE) from error

    tables = {stage: scan_rows(study, stage) for stage in study.stages}
    if "tissue" in tables:
        quality.mark_outliers(study, tables["tissue"], settings)
    for stage, rows in tables.items():
        known = METRICS | describe(quality.COLUMNS, {}) if stage == "tissue" else {}
        write_scan_table(study, "T1w" if stage == "tissue" else stage, rows, known)
    parts = collect_parts(study)
    for pattern in ("group_sectors.*", *(_OF_A_MODEL if tester else ())):
        for path in options.output_dir.glob(pattern):
            path.unlink()
    column = _group_column(study, tester, settings)
    page = group_page(
        tables={stage: list(rows.values()) for stage, rows in tables.items()},
        unfinished=_unfinished(tables),
        sheet=_contact_sheet(study, tables.get("tissue", {})),
        statistics=tester.run(parts) if tester else None,
        spectra=_spectra(study, parts["spectra"], column) if "spectra" in parts else None,
        axons=compare_axons(study, column, settings),
        problems=study.problems,
        settings=settings,
    )
    write_atomically(options.output_dir / "group.html", page)
    _log.info("Report: %s", options.output_dir / "group.html")
    return ExitCode.SUCCESS


def _group_column(study: Study, tester: Tester | None, settings: Settings) -> str:
    """The contrast's, if that is a category."""
    name, is_level, _ = tester.result.contrast.partition("[") if tester else ("", "", "")
    return (
        name
        if is_level and name in study.participants.names
        else normal_name(settings.group_column)
    )


def _unfinished(tables: Mapping[str, Mapping[Entry, Row]]) -> list[Row]:
    """A stage is not listed as missing where one that it needs is listed."""
    found = []
    for stage, rows in tables.items():
        for entry, row in rows.items():
            record = entry.records.get(stage)
            is_blocked = any(
                name in tables and not entry.done(name) for name in STAGES[stage].needs
            )
            if row["status"] != "done" and (record or not is_blocked):
                _log.warning("%s has no %s result (%s).", row["source"], stage, row["status"])
                found.append(row | {"stage": stage, "error": record.error if record else ""})
    return found


def _contact_sheet(study: Study, rows: Mapping[Entry, Row]) -> list[Row]:
    """Worst first. In a large study, only the worst and the outliers."""

    def badness(entry: Entry) -> tuple[Any, ...]:
        return not rows[entry]["outlier"], rows[entry]["iqr_rps"] + rows[entry]["noise_rps"]

    sheet: list[Row] = []
    for entry in sorted((one for one in rows if one.done("tissue")), key=badness):
        if len(sheet) < _MOST_PICTURES or rows[entry]["outlier"]:
            path = study.output_dir / entry.records["tissue"].figures.get("thumbnail", "")
            sheet.append(rows[entry] | {"picture": path.read_bytes() if path.is_file() else None})
    return sheet


def _spectra(study: Study, parts: Parts, column: str) -> bytes:
    people: dict[str, dict[str, list[Any]]] = {}
    entries = list(parts.of_scan)
    count = 1 + min(int(max(one["degree"])) for one in parts.of_scan.values())
    for entry, group in zip(entries, study.texts(column, entries), strict=True):
        own = parts.of_scan[entry]
        power = np.array([own[key] for key in ("radius", "convexity", "curvature")])
        sides = power[:, np.array(own["degree"]) < count].reshape(3, -1, count)
        people.setdefault(group or "all", {}).setdefault(entry.scan.participant, []).append(
            sides.mean(axis=1)
        )
    return draw_spectra(
        {
            group: np.array([np.mean(one, axis=0) for one in members.values()])
            for group, members in people.items()
        }
    )
