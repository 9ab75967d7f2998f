"""Note in a task's record that it has no result that holds, and why."""

from dataclasses import replace
from typing import Literal

from bidsapp import __version__
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.records import Record, read_record, write_record
from bidsapp.stages.declaration import Task
from bidsapp.stages.options import Options


def note_status(
    task: Task, options: Options, status: Literal["running", "failed", "skipped"], error: str = ""
) -> None:
    """An earlier result stays in the record, and its files where they are."""
    stage, scan = task.stage, task.scan
    record = read_record(options.output_dir, scan, stage.name) or Record(
        stage=stage.name,
        source=str(scan.relative),
        stem=scan.own_stem,
        status=status,
        version=__version__,
        results_version=stage.version,
        built_on=stage.built_on,
        members=[one.stem for one in task.members],
        options={"sources": [one.flag for one in stage.sources if one.flag in options.sources]},
    )
    error = without_paths(error, options.places)
    write_record(
        options.output_dir, replace(record, source=str(scan.relative), status=status, error=error)
    )
