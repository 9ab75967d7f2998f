"""Run one task: skip it if it is finished, and contain its failure."""

import json
import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.checks.earlier import passed_on
from bidsapp.compute.resources import return_freed_memory, spare_the_collector, use_threads
from bidsapp.dataset.annex import is_unfetched
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.reading.earlier import NotKeptError
from bidsapp.dataset.reading.mri.acquisition import scanner_of
from bidsapp.dataset.records import (
    SHARES,
    Record,
    has_all_files,
    read_record,
    read_records,
    write_record,
)
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.stamps import Effort, Stamp
from bidsapp.dataset.text import json_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding, UnusableImageError
from bidsapp.planning.fingerprint import fingerprint_of, stamp_inputs
from bidsapp.planning.remembered import options_of, reason_to_keep, recalled_job
from bidsapp.report.pages import describe_methods
from bidsapp.run.bookkeeping import note_status
from bidsapp.stages.declaration import Outcome, Task
from bidsapp.stages.job import Job, NotApplicableError
from bidsapp.stages.options import Options

_log = logging.getLogger(__name__)


def run_task(
    task: Task,
    settings: Any,
    options: Options,
    with_spare: bool,
    *,
    reserve: Callable[[float], int],
    progress: Callable[[str, float], None],
) -> ExitCode | None:
    """Run a task in a worker, unless it is finished, and return its exit code.

    The stages that it needs must have succeeded. No `settings` are the defaults.

    `reserve` waits until so many megabytes are free, and returns the threads to use. None is
    returned if a file of an earlier stage was not kept. That stage must then run `with_spare`.
    """
    scan, output_dir, steps = task.scan, options.output_dir, task.stage.load()
    spare_the_collector()
    earlier, is_begun = read_record(output_dir, scan, task.stage.name), False
    try:
        job = recalled_job(task, settings, options, earlier, progress)
        if reason := reason_to_keep(job, earlier, Effort.ALL):
            _log.info("%s: already finished, and left as it is: %s", task.title, reason)
            return ExitCode.SUCCESS
        stamps = checked_stamps(job, earlier, Effort.ALL)
        fingerprint = fingerprint_of(job, stamps)
        unchanged = earlier is not None and earlier.fingerprint == fingerprint
        if earlier and unchanged and is_finished(earlier, options, with_spare=with_spare):
            record = _resume(job, earlier)
        else:
            is_begun = True
            if not unchanged:
                _outdate_others(task, output_dir)
            note_status(task, options, "running")
            use_threads(reserve(steps.peak_mb(job)))
            with job.ledger as ledger:
                ledger.retire()
                record = replace(_compute(job), fingerprint=fingerprint, inputs=stamps)
                ledger.result = record
                ledger.commit()
            _log.info("%s: finished in %.0f s", task.title, record.seconds)
    except NotKeptError as error:
        with suppress(UserError):
            note_status(task, options, "failed", str(error))
        return None
    except NotApplicableError as reason:
        _log.warning("%s is skipped: %s", task.title, reason)
        note_status(task, options, "skipped", str(reason))
        return ExitCode.SUCCESS
    except Exception as error:
        failure = explain(error, scan)
        _log.error("%s failed: %s", task.title, failure)
        _log.debug("Where it failed:", exc_info=True)
        # Neither an input that is out of reach for now nor a wrong command voids a result.
        is_passing = failure.exit_code in (ExitCode.UNREADABLE_INPUT, ExitCode.USAGE)
        if is_begun or not (is_passing and earlier and earlier.status == "done"):
            with suppress(UserError):
                if not is_begun:
                    _outdate_others(task, output_dir)
                note_status(task, options, "failed", str(failure))
        return failure.exit_code
    finally:
        return_freed_memory()
    for finding in record.findings:
        level = logging.WARNING if finding["is_warning"] else logging.INFO
        _log.log(level, "%s: %s", task.title, finding["message"])
    return ExitCode.SUCCESS


def checked_stamps(job: Job[Any], earlier: Record | None, effort: Effort) -> dict[str, Stamp]:
    """Stamp the inputs. Whatever headers can show is refused before any file is read whole."""
    stamp_inputs(job, earlier, Effort.NONE)
    job.check()
    return stamp_inputs(job, earlier, effort)


def is_finished(record: Record, options: Options, *, with_spare: bool = False) -> bool:
    """Tell whether all files are there. Whole outputs serve a minimal run, but not the reverse."""
    is_enough = options.is_minimal or not record.spare
    return is_enough and has_all_files(options.output_dir, record, with_spare=with_spare)


def _resume(job: Job[Any], earlier: Record) -> Record:
    """Mark a result as done: it holds again when its inputs are back as they were."""
    output_dir, scan = job.options.output_dir, job.scan
    title = f"{scan.stem} {job.stage.name}"
    _log.info("%s: already finished", title)
    record = replace(
        earlier, status="done", error="", source=str(scan.relative), options=options_of(job)
    )
    if record != earlier:
        write_record(output_dir, record)
    if absent := [name for name in record.outputs if is_unfetched(output_dir / name)]:
        message = "%s: %d of its files are not here. To use them: datalad get %s"
        _log.warning(message, title, len(absent), output_dir / scan.relative.parts[0])
    return record


def _outdate_others(task: Task, output_dir: Path) -> None:
    """Outdate what was built on this task's result, and what its files gave under another name."""
    scan, changed = task.scan, {task.stage.name}
    records = read_records(output_dir, scan.participant)
    sources = {str(file.relative) for file in (scan, *scan.files)}
    for record in records:
        is_renamed = record.source in sources and record.scan(output_dir).stem != scan.stem
        if is_renamed and record.status != "skipped":
            message = f"This file's results are now those of {scan.stem}."
            write_record(output_dir, replace(record, status="skipped", error=message))
    message = f"The {task.stage.name} results have changed since. Run this stage again."
    covering = [record for record in records if record.scan(output_dir).covers(scan)]
    while stale := [x for x in covering if x.stage not in changed and changed & set(x.built_on)]:
        for record in stale:
            changed.add(record.stage)
            write_record(output_dir, replace(record, status="outdated", error=message))


def _compute(job: Job[Any]) -> Record:
    started, stage = time.monotonic(), job.stage
    outcome = stage.load().run(job)
    inherited = list(
        _passed_on(job, {x for x, share in outcome.shares.items() if share.is_left_out})
    )
    findings = [*outcome.findings, *inherited]
    is_detail = {metric.key: metric.is_detail for metric in stage.each_metric()}
    given = set(outcome.metrics).union(*(share.metrics for share in outcome.shares.values()))
    if undeclared := given - is_detail.keys():
        raise ValueError(f"the stage does not declare the metric {min(undeclared)}")
    figures = {name: job.writer.figure(name, picture) for name, picture in outcome.pictures.items()}
    details = {key: value for key, value in outcome.metrics.items() if is_detail.get(key)}

    for scan, share in outcome.shares.items():
        of_scan = [*share.findings, *([] if share.is_left_out else inherited)]

        details.setdefault(SHARES, []).append(
            {
                "source": str(scan.relative),
                "stem": scan.own_stem,
                "status": "skipped" if share.is_left_out else "done",
                "error": " ".join(finding.message for finding in of_scan)
                if share.is_left_out
                else "",
                "findings": _stored(job, of_scan),
                "metrics": dict(share.metrics),
            }
        )
    if job.writer.contrasts:
        details["contrasts"] = job.writer.contrasts
    if not stage.built_on:
        details["scanner"] = scanner_of(job.scan)
    record = Record(
        stage=stage.name,
        source=str(job.scan.relative),
        stem=job.scan.own_stem,
        status="done",
        version=__version__,
        results_version=stage.version,
        built_on=stage.built_on,
        members=[scan.stem for scan in job.members],
        options=options_of(job),
        dataset_inode=job.options.bids_dir.stat().st_ino,
        findings=_stored(job, findings),
        metrics={key: value for key, value in outcome.metrics.items() if not is_detail[key]},
        figures=figures,
        details={**details, **outcome.details, "settings": asdict(job.settings)},
    )
    _write_verdicts(job, record, outcome)
    # The templates take the values as a stored record has them.
    methods, references = describe_methods(json.loads(json_text(asdict(record))))
    return replace(
        record,
        methods=methods,
        references=references,
        seconds=round(time.monotonic() - started, 1),
        outputs=sorted(job.writer.written),
        spare=sorted(job.writer.spare) if job.is_minimal else [],
    )


def _stored(job: Job[Any], findings: Sequence[Finding]) -> list[dict[str, Any]]:
    places = job.options.places
    return [
        asdict(x) | {"message": without_paths(x.message, places), "parts": list(x.parts)}
        for x in findings
    ]


def _write_verdicts(job: Job[Any], record: Record, outcome: Outcome) -> None:
    """Write the metrics, and take what is void out of them and the other files."""
    voiding = job.voiding(record)
    job.writer.void(voiding.of(record))
    given = {scan: share.metrics for scan, share in outcome.shares.items()}
    given = given if job.stage.is_longitudinal else {job.scan: outcome.metrics}
    for (scan, raw), of_scan in zip(given.items(), record.by_scan(), strict=True):
        writer, voids = job.writer.of(scan), voiding.of(of_scan)
        if scan != job.scan:
            writer.void(voids)
        warnings = [finding for finding in of_scan.findings if finding["is_warning"]]
        reasons = voiding.reasons_shown(of_scan)
        verdict = {
            "warnings": [warning["message"] for warning in warnings],
            "warning_codes": list(dict.fromkeys(warning["code"] for warning in warnings)),
            "voided": [
                {"code": reason.finding.code, "measures": reason.words} for reason in reasons
            ],
        }
        metrics = voids.metrics(job.stage.name, raw)
        writer.json(job.stage.metrics_file, metrics | verdict)


def _passed_on(job: Job[Any], left_out: Collection[Scan]) -> Iterator[Finding]:
    """Yield one warning for each earlier stage that has any that matter here."""
    used = [record for (scan, _), record in job.earlier.items() if scan not in left_out]
    for stage, harmless in job.stage.needs:
        findings = (
            finding for record in used if record.stage == stage.name for finding in record.findings
        )
        warned = (finding["code"] for finding in findings if finding["is_warning"])
        if codes := ", ".join(dict.fromkeys(code for code in warned if code not in harmless)):
            yield passed_on(stage.name).finding(codes=codes)


def explain(error: Exception, scan: Scan) -> UserError:
    if isinstance(error, UserError):
        return error
    if isinstance(error, UnusableImageError):
        return UserError(f"{scan.on_disk}: {error}", ExitCode.BAD_DATA)
    if isinstance(error, MemoryError):
        message = f"{scan.on_disk}: memory ran out. Give the job more."
        return UserError(message, ExitCode.TEMPORARY_FAILURE)
    if isinstance(error, OSError) and error.filename:
        message = f"{scan.on_disk}: {error.filename} cannot be used ({error.strerror})."
        return UserError(message, ExitCode.UNREADABLE_INPUT)
    return UserError(
        f"{scan.on_disk}: unexpected {type(error).__name__} ({error}). This is a fault in "
        "Kopfwerk; please report it with the log from the output's logs folder.",
        ExitCode.FAILURE,
    )
