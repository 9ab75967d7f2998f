"""The dry run: say what would happen to each scan, and write nothing."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from bidsapp.dataset.records import Record, read_record, record_path
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.stamps import Effort, Stamp
from bidsapp.errors import ExitCode
from bidsapp.planning.fingerprint import fingerprint_of
from bidsapp.planning.plan import without_blocked
from bidsapp.planning.remembered import options_of, reason_to_keep, recalled_job
from bidsapp.run.execution import checked_stamps, explain, is_finished
from bidsapp.stages.declaration import Task
from bidsapp.stages.job import Job, NotApplicableError
from bidsapp.stages.options import Options


class Forecast(NamedTuple):
    """What a run would do with a task.

    It `is_due` if the run would write anything, be it only why the task fails or is skipped.
    There is a `job` if the task has a result, or would get one. With `is_changed`, a new one.
    """

    task: Task
    verdict: str
    job: Job[Any] | None = None
    is_due: bool = True
    is_changed: bool = False
    code: ExitCode = ExitCode.SUCCESS


def preview(
    tasks: Iterable[Task], settings: Mapping[str, Any], options: Options, effort: Effort
) -> Iterator[Forecast]:
    """Foresee one participant's tasks. `effort` says which inputs of stored results are read."""
    done: set[tuple[Scan, str]] = set()
    changed: set[tuple[Scan, str]] = set()
    for planned in tasks:
        stage, scan, members, _ = planned
        if not (task := without_blocked(planned, done)):
            verdict = f"skipped: it needs {' and '.join(stage.built_on)}"
            yield Forecast(planned, verdict, is_due=False)
            continue
        is_moved = any((member, name) in changed for member in members for name in stage.built_on)
        earlier = None
        try:
            earlier = read_record(options.output_dir, scan, stage.name)
            job = recalled_job(task, settings.get(stage.name), options, earlier)
            forecast = _foresee(task, job, earlier, effort, is_moved)
        except NotApplicableError as reason:
            is_noted = earlier is not None and earlier.status == "skipped"
            forecast = Forecast(task, f"skipped: {reason}", is_due=not is_noted)
        except Exception as error:
            failure = explain(error, scan)
            forecast = Forecast(task, f"would fail: {failure}", code=failure.exit_code)
        if forecast.job:
            done.add((scan, stage.name))
        if forecast.is_changed:
            changed.add((scan, stage.name))
        yield forecast


def _foresee(
    task: Task, job: Job[Any], earlier: Record | None, effort: Effort, is_moved: bool
) -> Forecast:
    if reason := reason_to_keep(job, earlier, effort):
        return Forecast(task, f"skipped: already finished, and {reason}", job, is_due=False)
    is_compared = earlier and earlier.fingerprint and not is_moved
    stamps = checked_stamps(job, earlier, effort if is_compared else Effort.SMALL)
    if earlier and not is_moved and _stays_skipped(job, earlier, stamps):
        return Forecast(task, f"skipped: {earlier.error}", is_due=False)
    if not (earlier and earlier.fingerprint):
        return Forecast(task, "would run", job, is_changed=True)
    if is_moved or earlier.fingerprint != fingerprint_of(job, stamps):
        verdict = "would run again: its input, parameters or version changed"
        return Forecast(task, verdict, job, is_changed=True)
    if not is_finished(earlier, job.options):
        return Forecast(task, "would run again: it is not complete", job)
    times = ((x.get("modified_ns"), earlier.inputs.get(uri, x)) for uri, x in stamps.items())
    is_touched = any(now != known.get("modified_ns") for now, known in times)
    doubt = ", unless a newer image differs" if is_touched and effort is Effort.SMALL else ""
    is_recorded = (earlier.status, earlier.options) == ("done", options_of(job))
    return Forecast(task, f"skipped: already finished{doubt}", job, is_due=not is_recorded)


def _stays_skipped(job: Job[Any], earlier: Record, stamps: Mapping[str, Stamp]) -> bool:
    """Tell whether the stage stood aside for an earlier one's finding, such as a stripped skull.

    A new result of that stage would have marked this record as outdated.
    """
    stage = job.stage
    is_skipped = (earlier.status, earlier.results_version) == ("skipped", stage.version)
    if not (is_skipped and stage.built_on):
        return False
    noted_ns = record_path(job.options.output_dir, job.scan, stage.name).stat().st_mtime_ns
    return all(stamp.get("changed_ns", 0) <= noted_ns for stamp in stamps.values())
