"""Change stored results without computing: note a task's status, and delete spare files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from bidsapp import __version__
from bidsapp.dataset.pictures import archive_path, pack_pictures
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.records import (
    Record,
    RecordLedger,
    read_record,
    read_records,
    report_ledger,
    write_record,
)
from bidsapp.stages.declaration import Task
from bidsapp.stages.options import Options


def note_status(
    task: Task, options: Options, status: Literal["running", "failed", "skipped"], error: str = ""
) -> None:
    """Note in a task's record that it has no result that holds, and why.

    An earlier result stays in the record, and its files where they are.
    """
    stage, scan = task.stage, task.scan
    record = read_record(options.output_dir, scan, stage.name) or Record(
        stage=stage.name,
        source=str(scan.relative),
        stem=scan.own_stem,
        status=status,
        version=__version__,
        results_version=stage.version,
        built_on=stage.built_on,
        members=[member.stem for member in task.members],
        options={
            "sources": [source.flag for source in stage.sources if source.flag in options.sources]
        },
    )
    error = without_paths(error, options.places)
    write_record(
        options.output_dir, replace(record, source=str(scan.relative), status=status, error=error)
    )


def delete_spare_files(options: Options, tasks: Sequence[Task]) -> None:
    """For ``--outputs minimal``, delete what only a participant's stages needed.

    Only results that were computed as minimal have spare files, so whole ones stay whole.
    Scans outside the `tasks` are left alone: another job may be at work on them.
    """
    output_dir, label = options.output_dir, tasks[0].scan.participant
    records = [record for record in read_records(output_dir, label) if record.spare]
    for archive, scan in {archive_path(output_dir, x.scan): x.scan for x in tasks}.items():
        archived = [
            record
            for record in records
            if archive_path(output_dir, record.scan(output_dir)) == archive
        ]
        with report_ledger(output_dir, label) as pictures:
            pack_pictures(
                pictures, scan, [x for record in archived for x in record.figures.values()]
            )
            pictures.commit()
        for record in archived:
            ledger = RecordLedger(output_dir, record.scan(output_dir), record.stage)
            ledger.retire(record.spare)
            ledger.commit()
