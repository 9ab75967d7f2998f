"""Which of the stored results still hold for the dataset as it now is."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path, PurePosixPath

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.finding.discovery import choose_scans, list_participants
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.records import Record, read_records, record_path
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.stamps import Effort, compare_with_dataset
from bidsapp.errors import ExitCode, UserError
from bidsapp.planning.fingerprint import fingerprint_of, input_files, stamp_inputs
from bidsapp.planning.remembered import recalled_job, settings_from
from bidsapp.stages.declaration import Stage, Task
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options

_EXTENSIONS = tuple({extension for kind in MODALITIES.values() for extension in kind.extensions})
_CHANGED = "What it was computed from has changed. Run the participant level again."


@dataclass
class Results:
    """One participant's stored results, beside the dataset's images.

    `records` are those of scans that are still there, and `gone` the others.
    `scans` are the records' own by folder and stem, as far as their images are there.
    `raw_scans` are all that the dataset has.
    """

    images: Sequence[Scan]
    records: list[Record] = field(default_factory=list)
    gone: list[Record] = field(default_factory=list)
    scans: dict[tuple[PurePosixPath, str], Scan] = field(default_factory=dict)
    raw_scans: list[Scan] = field(default_factory=list)


class Standing:
    """A judge of records by the dataset. An image that is merely out of reach changes nothing."""

    def __init__(self, options: Options, stages: Mapping[str, Stage]) -> None:
        self._options, self._stages = options, stages
        self.index = Index(options.bids_dir, database_dir=options.database_dir)

    def of(self, label: str) -> Results:
        """Judge a participant's records.

        A record whose inputs have changed comes back "outdated", and without a fingerprint.
        """
        with _quietly():
            results = Results(_images(self.index, label))
            judged_before: dict[tuple[str, str], Record] = {}
            results.raw_scans = choose_scans(results.images, MODALITIES, EntityFilter())
            order, stored = list(self._stages), read_records(self._options.output_dir, label)
            known = (record for record in stored if record.stage in order)
            for record in sorted(known, key=lambda record: order.index(record.stage)):
                if not (judged := self._judge(record, results, judged_before)):
                    results.gone.append(record)
                    continue
                results.records.append(judged)
                judged_before[record.scan(self._options.bids_dir).stem, record.stage] = judged
        return results

    def was_made_here(self, record: Record) -> bool | None:
        """Tell whether a first stage's inputs are this dataset's; None if that is unknown."""
        with _quietly():
            images = _images(self.index, record.scan(self._options.bids_dir).participant)
            if record.options.get("sources") or not (scan := self._find(record, images)):
                return None
            return self._reproduces(record, [scan], images)

    def _judge(
        self, record: Record, results: Results, judged_before: Mapping[tuple[str, str], Record]
    ) -> Record | None:
        stage, named = self._stages[record.stage], record.scan(self._options.bids_dir)
        stems, images = record.members or [named.stem], results.images
        if not stage.is_longitudinal:
            flag = stage.source.flag if stage.source else ""
            is_raw = flag not in record.options.get("sources", ())
            if stage.source and not is_raw and (folder := self._options.sources.get(flag)):
                images = _images(Index(folder, dataset=stage.source.name), named.participant)
                is_raw = True
            if scan := self._find(record, images) if is_raw else None:
                results.scans[scan.folder, scan.stem] = scan
            elif self._is_gone(record, results.images, may_have_image=is_raw):
                return None
        elif record.members:
            left = [
                judged_before[stem, x]
                for stem in stems
                for x in stage.built_on[:1]
                if (stem, x) in judged_before
            ]
            if not stage.has_enough([earlier.scan(named.bids_dir) for earlier in left]):
                return None
        if not record.fingerprint:
            return record
        needed = [judged_before.get((stem, name)) for stem in stems for name in record.built_on]
        alike = (scan for scan in results.scans.values() if scan.folder.name == named.folder.name)
        by_stem = {scan.stem: scan for scan in alike}
        members = [by_stem[stem] for stem in stems if stem in by_stem]
        # A stage that failed to repeat itself has left its earlier result whole.
        is_built = all(
            earlier and (earlier.status == "done" or earlier.fingerprint) for earlier in needed
        )
        if is_built and self._has_same_inputs(
            record, members if len(members) == len(stems) else [], images
        ):
            return record
        if record.status == "done":
            record = replace(record, status="outdated", error=_CHANGED)
        return replace(record, fingerprint="")

    def _find(self, record: Record, images: Sequence[Scan]) -> Scan | None:
        named = record.scan(self._options.bids_dir)
        if named.suffix in self._stages[record.stage].fallback_contrasts:
            scans = [image for image in images if image.suffix == named.suffix]
        else:
            wanted = EntityFilter((), record.options.get("filter", {}))
            scans = choose_scans(images, [self._stages[record.stage].modality], wanted)
            if record.status != "skipped":  # A file's own results hold until the whole has its.
                scans += [part for scan in scans for part in scan.parts]
        return next((x for x in scans if (x.folder, x.stem) == (named.folder, named.stem)), None)

    def _is_gone(self, record: Record, images: Sequence[Scan], *, may_have_image: bool) -> bool:
        """Tell a scan that was removed from one of a dataset that is kept without its images.

        A record of format 1 does not say that its image ever lay here, and needs more proof.
        """
        root, named = self._options.bids_dir, record.scan(self._options.bids_dir)
        folder = root / f"sub-{named.participant}"
        if self.index.ignores(named.relative):
            return True
        if not folder.is_dir():
            others = self._have_images.keys()
            return bool(others if record.inputs else others & self._with_results)
        if not any(folder.iterdir()):  # A subdataset of DataLad's that is not installed
            return False
        if not may_have_image:
            return not (root / named.folder.parent).is_dir()
        if _has_image(folder):
            return True
        share = sum(self._have_images.values()) / len(self._have_images)
        return share > 0 if record.inputs else share >= 0.5

    @cached_property
    def _have_images(self) -> dict[str, bool]:
        """Whether each of the dataset's participants has an image."""
        root = self._options.bids_dir
        return {label: _has_image(root / f"sub-{label}") for label in list_participants(root)}

    @cached_property
    def _with_results(self) -> set[str]:
        return set(list_participants(self._options.output_dir))

    def _has_same_inputs(self, record: Record, members: list[Scan], images: Sequence[Scan]) -> bool:
        is_whole = (
            members and set(record.options.get("sources", ())) <= self._options.sources.keys()
        )
        if is_whole and (is_same := self._reproduces(record, members, images)) is not None:
            # Format 1 does not name all options, so only a file that is newer proves a change.
            return is_same or not (record.inputs or self._has_newer_input(record, members, images))
        return all(
            compare_with_dataset(record.inputs, self._options.bids_dir, Effort.TOUCHED).values()
        )

    def _reproduces(
        self, record: Record, members: list[Scan], images: Sequence[Scan]
    ) -> bool | None:
        """Tell whether the inputs give the record's fingerprint; None if any is out of reach."""
        switches = [role.switch for role in self._stages[record.stage].roles if role.switch]
        guesses = (guess for n in range(len(switches) + 1) for guess in combinations(switches, n))
        try:
            for ignored in [record.options["ignored"]] if record.inputs else guesses:
                job = self._job(record, members, images, ignored)
                if fingerprint_of(job, stamp_inputs(job, record, Effort.TOUCHED), record) == (
                    record.fingerprint
                ):
                    return True
        except UserError as error:
            return None if error.exit_code is ExitCode.UNREADABLE_INPUT else False
        return False

    def _has_newer_input(self, record: Record, members: list[Scan], images: Sequence[Scan]) -> bool:
        output_dir = self._options.output_dir
        written = record_path(output_dir, record.scan(output_dir), record.stage).stat().st_mtime
        try:
            files = input_files(self._job(record, members, images, ()))
        except UserError:
            return True
        return any(x.path.exists() and x.path.stat().st_mtime > written for x in files)

    def _job(
        self, record: Record, members: list[Scan], images: Sequence[Scan], ignored: Sequence[str]
    ) -> Job[object]:
        """Make the job as it was when the record was made."""
        stage, given = self._stages[record.stage], self._options.sources
        options = Options(
            bids_dir=self._options.bids_dir,
            output_dir=self._options.output_dir,
            level="participant",
            ignored=ignored,
            sources={flag: given[flag] for flag in record.options.get("sources", ())},
        )
        scan = record.scan(options.bids_dir) if stage.is_longitudinal else members[0]
        task = Task(
            stage, scan, members, Surroundings(images, [image.relative for image in images])
        )
        settings = settings_from(stage.load().settings, record.details.get("settings", {}))
        return recalled_job(task, settings, options, record)


def _images(index: Index, label: str) -> list[Scan]:
    return index.images(label) if (index.root / f"sub-{label}").is_dir() else []


def _has_image(participant: Path) -> bool:
    paths = (*participant.glob("*/sub-*"), *participant.glob("ses-*/*/sub-*"))
    return any(PurePosixPath(path).name.endswith(_EXTENSIONS) for path in paths)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the search for scans. The selection has already said which files it skips."""
    log = logging.getLogger("bidsapp.dataset.finding")
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)
