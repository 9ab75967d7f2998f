"""The participant level: every stage on every selected scan, then each participant's report."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.records import record_paths
from bidsapp.dataset.stamps import Effort
from bidsapp.dataset.text import tsv_lines
from bidsapp.dataset.writing.status import write_status
from bidsapp.errors import ExitCode, UserError, summary_code
from bidsapp.planning.plan import (
    Selection,
    plan_stages,
    plan_tasks,
    require_participant,
    select_participants,
    unknown_sessions,
)
from bidsapp.run.budget import Budget
from bidsapp.run.pool import Participant, Pool
from bidsapp.stages.declaration import Stage, Task
from bidsapp.stages.options import Options

_log = logging.getLogger(__name__)


def run_participants(
    options: Options, wanted: EntityFilter, settings: Mapping[str, Any], budget: Budget
) -> ExitCode:
    """Run the participant level.

    A failure stops only its own scan. If all have one cause, the exit code names it.
    """
    stages = plan_stages(options)
    modalities = list(dict.fromkeys(stage.modality for stage in stages))
    if not modalities:
        raise UserError("None of these --stages takes any of these --modalities.", ExitCode.USAGE)
    codes: list[ExitCode] = []
    for message in unknown_sessions(options):
        _log.warning("%s", message)
    labels = _existing(options, codes)
    if options.lists_jobs:
        return _list_jobs(options, list(labels), stages, wanted, settings, codes)
    participants = _with_tasks(options, labels, stages, wanted, codes)
    if options.reports_only:
        _rebuild_reports(options, labels, codes)
    elif options.dry_run:
        _preview(options, participants, settings, codes)
    else:
        pool = Pool(options, settings, budget)
        pool.run(participants)
        codes += pool.codes
    if not codes:
        missing = "finished outputs" if options.reports_only else f"{' or '.join(modalities)} image"
        message = f"No {missing} matched. Check the dataset's path, the labels and the filters."
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    if failures := sum(map(bool, codes)):
        _log.error("%d of %d tasks failed; the reasons stand above.", failures, len(codes))
    return summary_code(codes)


def _existing(options: Options, codes: list[ExitCode]) -> Iterator[str]:
    for label in select_participants(options):
        try:
            require_participant(options, label)
        except UserError as error:
            _log.error("%s", error)
            codes.append(error.exit_code)
        else:
            yield label


def _with_tasks(
    options: Options,
    labels: Iterator[str],
    stages: Sequence[Stage],
    wanted: EntityFilter,
    codes: list[ExitCode],
) -> Iterator[Participant]:
    selection = Selection(options, stages, wanted)
    for label in labels:
        try:
            record_paths(options.output_dir, label)  # Unfetched ones must not be overwritten.
            if tasks := list(plan_tasks(stages, selection.scans(label))):
                yield Participant(label, tasks)
                continue
            kinds = " or ".join(dict.fromkeys(stage.modality for stage in stages))
            _log.warning("sub-%s has no %s image to process.", label, kinds)
            status, code = "empty", ExitCode.NOTHING_SELECTED
        except UserError as error:
            _log.error("%s", error)
            status, code = "failed", error.exit_code
            codes.append(code)
        if not options.dry_run:
            with suppress(UserError):
                write_status(options.output_dir, label, status, code, ())


# These compute nothing, so they run here. Their imports would burden a mere scheduler.


def _rebuild_reports(options: Options, labels: Iterator[str], codes: list[ExitCode]) -> None:
    from bidsapp.run.reporting import write_report

    for label in labels:
        if (code := write_report(options, label)) is not None:
            codes.append(code)


def _preview(
    options: Options,
    participants: Iterator[Participant],
    settings: Mapping[str, Any],
    codes: list[ExitCode],
) -> None:
    from bidsapp.run.preview import preview

    for participant in participants:
        for forecast in preview(participant.tasks, settings, options, Effort.SMALL):
            stage, scan, *_ = forecast.task
            print(scan.files[0].relative, stage.name, forecast.verdict, sep="\t")
            codes.append(forecast.code)


def _list_jobs(
    options: Options,
    labels: Sequence[str],
    stages: Sequence[Stage],
    wanted: EntityFilter,
    settings: Mapping[str, Any],
    label_codes: Sequence[ExitCode],
) -> ExitCode:
    """Print the table of cluster jobs.

    Only a wrong label is an error. Any other fault is left for its job to report.
    """
    from bidsapp.run.cluster_jobs import ClusterJob, list_jobs

    if label_codes:
        return summary_code(label_codes)
    if not labels:
        message = f"{options.bids_dir} has no participant. Check the dataset's path."
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    selection = Selection(options, stages, wanted)

    def tasks_of(label: str) -> list[Task] | None:
        with suppress(UserError):
            return list(plan_tasks(stages, selection.scans(label)))
        return None

    jobs = list_jobs(((label, tasks_of(label)) for label in labels), settings, options)
    sys.stdout.writelines(tsv_lines(ClusterJob._fields, (job._asdict() for job in jobs)))
    return ExitCode.SUCCESS
