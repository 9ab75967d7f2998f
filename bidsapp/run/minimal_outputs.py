"""``--outputs minimal``: once a participant's stages have run, delete what only they needed."""

from collections.abc import Sequence

from bidsapp.dataset.pictures import archive_path, pack_pictures
from bidsapp.dataset.records import RecordLedger, read_records, report_ledger
from bidsapp.stages.declaration import Task
from bidsapp.stages.options import Options


def thin_outputs(options: Options, tasks: Sequence[Task]) -> None:
    """Only results that were computed as minimal have spare files, so whole ones stay whole.

    Scans outside the `tasks` are left alone: another job may be at work on them.
    """
    output_dir, label = options.output_dir, tasks[0].scan.participant
    records = [one for one in read_records(output_dir, label) if one.spare]
    for archive, scan in {archive_path(output_dir, x.scan): x.scan for x in tasks}.items():
        own = [one for one in records if archive_path(output_dir, one.scan(output_dir)) == archive]
        with report_ledger(output_dir, label) as pictures:
            pack_pictures(pictures, scan, [x for one in own for x in one.figures.values()])
            pictures.commit()
        for record in own:
            ledger = RecordLedger(output_dir, record.scan(output_dir), record.stage)
            ledger.retire(record.spare)
            ledger.commit()
