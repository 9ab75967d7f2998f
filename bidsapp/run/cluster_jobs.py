"""The jobs that a study makes on a cluster: which have work, and their memory and time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from bidsapp import __version__
from bidsapp.dataset.reading.microscopy.mosaic import Mosaic
from bidsapp.dataset.stamps import Effort
from bidsapp.dataset.text import read_json
from bidsapp.dataset.writing.ledger import has_content
from bidsapp.errors import ExitCode, UserError
from bidsapp.run.budget import IDLE_MB, USUAL_MB
from bidsapp.run.preview import preview
from bidsapp.stages.declaration import Task
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options

# A job over its memory is killed, so it gets more than a stage reserves, and than a usual worker.
_MEMORY_MARGIN = 1.25
# For one stage and scan: about four times what one core needs, for slow and busy nodes
_MINUTES_BY_MODALITY = {"T1w": 3, "dwi": 8, "micr": 2}
_VALUES_PER_MINUTE = 5e7
# The group level's, with room for a model's permutations and for atlases
_GROUP_MB = 4096
_GROUP_MB_PER_SCAN = 0.5
_GROUP_MINUTES = 20
_GROUP_MINUTES_PER_SCAN = 0.05


class ClusterJob(NamedTuple):
    """A row of the table of jobs.

    `job` is a participant, as ``sub-01``, or ``group``. `minutes` are those of one core.
    """

    job: str
    is_due: bool
    memory_mb: int
    minutes: int


def list_jobs(
    participants: Iterable[tuple[str, Sequence[Task] | None]],
    settings: Mapping[str, Any],
    options: Options,
) -> Iterator[ClusterJob]:
    """Yield a job for each label with its tasks, and then the group's, which is always due.

    The tasks are None if the participant's folder cannot be read, which its job will report.
    The needs cover finished stages too, since a later one may want files that they did not keep.
    """
    scans = 0
    for label, tasks in participants:
        forecasts = list(preview(tasks or (), settings, options, Effort.TOUCHED))
        is_due = tasks is None or any(forecast.is_due for forecast in forecasts)
        needs = [_needs(forecast.job) for forecast in forecasts if forecast.job]
        peak_mb = max([USUAL_MB, *(memory_mb for memory_mb, _ in needs)])
        scans += len({scan for task in tasks or () for scan in task.members})
        yield ClusterJob(
            f"sub-{label}",
            is_due or options.reports_only or not _is_closed(options, label, has_tasks=bool(tasks)),
            math.ceil(IDLE_MB + _MEMORY_MARGIN * peak_mb),
            max(1, math.ceil(sum(minutes for _, minutes in needs))),
        )
    yield ClusterJob(
        "group",
        True,
        math.ceil(_GROUP_MB + _GROUP_MB_PER_SCAN * scans),
        math.ceil(_GROUP_MINUTES + _GROUP_MINUTES_PER_SCAN * scans),
    )


def _needs(job: Job[Any]) -> tuple[float, float]:
    """Estimate a stage's megabytes and minutes from the headers."""
    peak_mb, values = 0.0, 0
    # The job itself says what is wrong with a header.
    with suppress(UserError):
        peak_mb = job.stage.load().peak_mb(job)
        if job.stage.modality == "micr":
            values = sum(math.prod(Mosaic(scan, "auto", False).shape) for scan in job.members)
        else:
            values = job.voxel_count()
    minutes = _MINUTES_BY_MODALITY[job.stage.modality] * len(job.members)
    return peak_mb, minutes + values / _VALUES_PER_MINUTE


def _is_closed(options: Options, label: str, *, has_tasks: bool) -> bool:
    """Tell whether this release ended the participant's last run, and no file came or went since.

    A run may be killed after its last stage, and a scan that is gone must leave the report.
    """
    name = f"sub-{label}"
    path, raw = options.output_dir / name / "logs" / f"{name}_status.json", options.bids_dir / name
    try:
        status = read_json(path, ExitCode.BAD_DATA)
    except UserError:
        return False
    folders = (raw, *raw.glob("*/"), *raw.glob("ses-*/*/"))
    return (
        status.get("status") == ("done" if has_tasks else "empty")
        and status.get("version") == __version__
        and (not status.get("report") or has_content(options.output_dir / status["report"]))
        and all(folder.stat().st_mtime_ns <= path.stat().st_mtime_ns for folder in folders)
    )
