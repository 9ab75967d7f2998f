"""The dry run: say what would happen to each scan, and write nothing."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from bidsapp.dataset.records import read_record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.stamps import Effort
from bidsapp.errors import ExitCode
from bidsapp.workflow.execution import checked_stamps, explain, is_finished
from bidsapp.workflow.fingerprint import fingerprint_of
from bidsapp.workflow.job import NotApplicableError
from bidsapp.workflow.options import Options
from bidsapp.workflow.plan import Task, without_blocked
from bidsapp.workflow.remembered import reason_to_keep, recalled_job


def preview(
    tasks: Iterable[Task], settings: Mapping[str, Any], options: Options
) -> Iterator[tuple[str, ExitCode]]:
    """A line and the exit code for each task. Only headers and small files are looked into."""
    done: set[tuple[Scan, str]] = set()
    changed: set[tuple[Scan, str]] = set()
    for planned in tasks:
        (stage, scan, members, _), code = planned, ExitCode.SUCCESS
        try:
            if not (task := without_blocked(planned, done)):
                raise NotApplicableError(f"it needs {' and '.join(stage.built_on)}")
            is_moved = any((one, name) in changed for one in members for name in stage.built_on)
            verdict, is_changed = _foresee(task, settings.get(stage.name), options, is_moved)
            done.add((scan, stage.name))
            changed.update([(scan, stage.name)] * is_changed)
        except NotApplicableError as reason:
            verdict = f"skipped: {reason}"
        except Exception as error:
            failure = explain(error, scan)
            verdict, code = f"would fail: {failure}", failure.exit_code
        yield f"{scan.files[0].relative}\t{stage.name}\t{verdict}", code


def _foresee(task: Task, settings: Any, options: Options, is_moved: bool) -> tuple[str, bool]:
    """The verdict, and whether the results would change."""
    earlier = read_record(options.output_dir, task.scan, task.stage.name)
    job = recalled_job(task, settings, options, earlier)
    if reason := reason_to_keep(job, earlier, Effort.SMALL):
        return f"skipped: already finished, and {reason}", False
    stamps = checked_stamps(job, earlier, Effort.SMALL)
    if not (earlier and earlier.fingerprint):
        return "would run", True
    if is_moved or earlier.fingerprint != fingerprint_of(job, stamps):
        return "would run again: its input, parameters or version changed", True
    if not is_finished(earlier, options):
        return "would run again: it is not complete", False
    times = ((x.get("modified_ns"), earlier.inputs.get(uri, x)) for uri, x in stamps.items())
    is_touched = any(now != known.get("modified_ns") for now, known in times)
    return "skipped: already finished" + ", unless a newer image differs" * is_touched, False
