"""Put a participant's report together from the records."""

import logging
from dataclasses import asdict
from typing import Any

from bidsapp.dataset.pictures import read_pictures
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.records import Record, read_records, report_ledger
from bidsapp.errors import ExitCode, UserError
from bidsapp.planning.standing import Standing
from bidsapp.report.pages import participant_page
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES
from bidsapp.stages.voiding import Voiding

_log = logging.getLogger(__name__)


def write_report(options: Options, label: str) -> ExitCode | None:
    """Write a participant's report. Return None if the participant has no records."""
    order, name = list(STAGES), f"sub-{label}.html"
    path = options.output_dir / name
    try:
        results = Standing(options, STAGES).of(label)
        if not (results.records or results.gone):
            return None
        records, gone = results.records, {x.source for x in results.gone if x.status == "done"}
        voiding, shown = Voiding(records, STAGES), records
        if options.reports_only:  # It shows what is stored, whatever has become of the dataset.
            stored = read_records(options.output_dir, label)
            shown, gone = [record for record in stored if record.stage in order], set()
        shown = sorted(shown, key=lambda record: (record.source, order.index(record.stage)))
        of_shown = Voiding(shown, STAGES)
        sections = [_section(record, of_shown, options) for record in shown]
        with report_ledger(options.output_dir, label) as ledger:
            ledger.retire(file for file in ledger.checksums() if "/figures/" not in file)
            summaries = [
                summary
                for stage in STAGES.values()
                if (
                    of_stage := [
                        voiding.applied(record) for record in records if record.stage == stage.name
                    ]
                )
                for summary in stage.load().summarise(of_stage, ledger)
            ]
            ledger.write(name, participant_page(label, sections, summaries, sorted(gone)))
            ledger.commit()
    except UserError as error:
        _log.error("%s", error)
        return error.exit_code
    except Exception as error:
        message = "%s cannot be made: unexpected %s (%s). Please report it with the log."
        _log.error(message, path, type(error).__name__, error)
        _log.debug("Where it failed:", exc_info=True)
        return ExitCode.FAILURE
    _log.info("Report: %s", path)
    return ExitCode.SUCCESS


def _section(record: Record, voiding: Voiding, options: Options) -> dict[str, Any]:
    """Prepare a record for its template. Messages of format 1 may still hold paths."""
    output_dir, is_done = options.output_dir, record.status == "done"
    figures = record.figures if is_done else {}
    codes = {finding["code"] for finding in record.findings}
    reasons = voiding.reasons_shown(record)
    voided = {
        code: [reason for reason in reasons if reason.finding.code == code]
        for code in dict.fromkeys(reason.finding.code for reason in reasons)
    }
    shown = voiding.applied(record)
    unmeasured = dict.fromkeys(metric.key for metric in STAGES[record.stage].each_metric())
    return asdict(shown) | {
        "metrics": unmeasured | shown.metrics,
        "voids": voiding.of(record),
        "voided": [
            {
                "code": code,
                "measures": list(dict.fromkeys(reason.words for reason in of_code)),
                # The stage's own findings stand just above.
                "message": ""
                if code in codes
                else without_paths(of_code[0].finding.message, options.places),
            }
            for code, of_code in voided.items()
        ],
        "figures": read_pictures(output_dir, record.scan(output_dir), figures),
        "error": without_paths(record.error, options.places),
        "findings": [
            finding | {"message": without_paths(finding["message"], options.places)}
            for finding in record.findings
        ],
    }
