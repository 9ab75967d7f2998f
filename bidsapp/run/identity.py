"""Refuse an output folder that holds the results of another dataset.

A path proves nothing: every container mounts its dataset at the same one, and a dataset may move.
Nor does a name alone, since converters give all datasets the same. So the scans decide.
"""

from collections.abc import Iterator
from itertools import islice

from bidsapp.dataset.finding.discovery import list_participants
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.stamps import Effort, compare_with_dataset
from bidsapp.dataset.writing.output_folder import SOURCE_NAME, dataset_name, read_description
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES

# So many results are asked at most, which keeps a large study's jobs quick to start.
_MOST_WITNESSES = 20


def require_same_dataset(options: Options) -> None:
    if not (description := read_description(options.output_dir)):
        return
    bids_dir, stored = options.bids_dir, description.get(SOURCE_NAME)
    # Format 1 knew its dataset by nothing but the path.
    is_same_path = {"URL": bids_dir.resolve().as_uri()} in description.get("SourceDatasets", ())
    name = dataset_name(bids_dir)
    is_renamed = bool(stored and name and stored != name)
    votes, is_same_folder, has_results = [], False, False
    for record in islice(_witnesses(options), _MOST_WITNESSES):
        is_same_folder |= record.dataset_inode == bids_dir.stat().st_ino
        if not is_renamed and (is_same_folder or (stored and not record.inputs)):
            return
        has_results = True
        if (vote := _has_same_images(record, options)) is not None:
            votes.append(vote)
        if vote and not is_renamed:
            return
    if is_same_path:
        is_same = len(votes) < 2
    elif votes:
        is_same = is_renamed and 2 * sum(votes) + is_same_folder > len(votes)
    else:
        is_same = not is_renamed or is_same_folder or not has_results
    if not is_same:
        raise UserError(
            f"{options.output_dir} holds the results of another dataset"
            + (f", {stored!r}" if is_renamed else "")
            + (f": the scans in {bids_dir} differ from those of the same names" if votes else "")
            + ". Choose another output folder.",
            ExitCode.CANNOT_CREATE_OUTPUT,
        )


def _witnesses(options: Options) -> Iterator[Record]:
    """Yield the results of first stages, beginning with those that this run could overwrite."""
    present = set(list_participants(options.bids_dir))
    labels = list_participants(options.output_dir)
    for label in sorted(labels, key=lambda x: (x not in options.participants, x not in present)):
        try:
            records = read_records(options.output_dir, label)
        except UserError:  # They are not fetched, which the run says where it matters.
            continue
        yield from (x for x in records if x.fingerprint and not x.built_on and x.stage in STAGES)


def _has_same_images(record: Record, options: Options) -> bool | None:
    if not record.inputs:
        from bidsapp.planning.standing import Standing  # It would burden a mere scheduler.

        return None if options.dry_run else Standing(options, STAGES).was_made_here(record)
    effort = Effort.SMALL if options.dry_run else Effort.TOUCHED
    image = dict(islice(record.inputs.items(), 1))
    return next(iter(compare_with_dataset(image, options.bids_dir, effort).values()), None)
