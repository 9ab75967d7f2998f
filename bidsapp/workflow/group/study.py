"""Every scan of a study, with what each stage made of it."""

import difflib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bidsapp.dataset.discovery import find_scans, list_participants
from bidsapp.dataset.earlier import DerivativeReader
from bidsapp.dataset.filters import EntityFilter
from bidsapp.dataset.participants import Participants, as_number
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.design import ModelError
from bidsapp.volume.arrays import Array
from bidsapp.workflow.options import Options
from bidsapp.workflow.plan import STAGES

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Entry:
    """One scan. `records` are by stage, whatever their status."""

    scan: Scan
    records: dict[str, Record] = field(default_factory=dict)

    def done(self, stage: str) -> Record | None:
        record = self.records.get(stage)
        return record if record and record.status == "done" else None

    @cached_property
    def metrics(self) -> dict[str, Any]:
        finished = filter(None, map(self.done, self.records))
        return {key: value for record in finished for key, value in record.metrics.items()}

    @cached_property
    def identity(self) -> dict[str, str]:
        return {"participant_id": f"sub-{self.scan.participant}", "source": str(self.scan.relative)}

    @cached_property
    def session(self) -> str | None:
        return self.scan.name.entities.get("ses")


@dataclass(eq=False)
class Study:
    """`stages` are those that ran on anyone. `problems` are for the top of the report."""

    output_dir: Path
    entries: list[Entry]
    stages: list[str]
    participants: Participants
    problems: list[str] = field(default_factory=list)

    def finished(self, stage: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.done(stage)]

    def reader(self, entry: Entry) -> DerivativeReader:
        return DerivativeReader(self.output_dir, entry.scan, [])

    def warn(self, message: str) -> None:
        if message not in self.problems:
            _log.warning("%s", message)
            self.problems.append(message)

    def texts(self, name: str, entries: Sequence[Entry]) -> list[str]:
        """One of the users' columns. Levels that differ only in their case get one spelling."""
        if name not in self.participants.names:
            return [""] * len(entries)
        texts = [self.participants.text(name, one.scan.participant, one.session) for one in entries]
        return [text.casefold() for text in texts]

    def variable(self, name: str, entries: Sequence[Entry]) -> Array:
        """One of the users' columns, or one of our measures: the scan's own, else its person's."""
        if name in self.participants.names:
            texts = self.texts(name, entries)
            is_numeric = self.participants.is_numeric(name)
            return np.array([as_number(text) for text in texts]) if is_numeric else np.array(texts)
        if name == "session":
            return np.array([entry.session or "" for entry in entries])
        by_person: dict[str, list[float]] = {}
        for entry in self.entries:
            if type(entry.metrics.get(name)) in (int, float):
                by_person.setdefault(entry.scan.participant, []).append(entry.metrics[name])
        if not by_person:
            known = [
                *self.participants.names,
                *{key for one in self.entries for key in one.metrics},
            ]
            alike = "".join(
                f" Did you mean {one}?" for one in difflib.get_close_matches(name, known, 1)
            )
            raise ModelError(
                f"{name!r} is no column of participants.tsv or sessions.tsv "
                f"({', '.join(self.participants.names) or 'none found'}), and no numeric column "
                f"of the group tables.{alike}"
            )
        return np.array(
            [
                entry.metrics.get(name, np.mean(by_person.get(entry.scan.participant, np.nan)))
                for entry in entries
            ],
            float,
        )


def gather_study(options: Options, wanted: EntityFilter) -> Study:
    everyone = sorted(
        {*list_participants(options.output_dir), *list_participants(options.bids_dir)}
    )
    labels = [one for one in everyone if not options.participants or one in options.participants]
    entries: dict[tuple[PurePosixPath, str], Entry] = {}

    def entry_of(scan: Scan) -> Entry:
        return entries.setdefault((scan.beside(""), str(scan.name.modality)), Entry(scan))

    for label in labels:
        for record in read_records(options.output_dir, label):
            scan = Scan(options.bids_dir, PurePosixPath(record.source))
            is_wanted = wanted.accepts(scan.relative) and record.stage in (options.stages or STAGES)
            if is_wanted and (not options.modalities or scan.name.modality in options.modalities):
                entry_of(scan).records[record.stage] = _lightened(record)
    stages = [name for name in STAGES if any(name in one.records for one in entries.values())]
    if not stages:
        message = (
            f"{options.output_dir} holds no matching results. Run the participant level first."
        )
        raise UserError(message, ExitCode.NOTHING_SELECTED)
    # The raw series of a preprocessed one is not missing.
    replaced = {
        (one.scan.visit, "dwi") for one in entries.values() if "desc" in one.scan.name.entities
    }
    for label in labels:
        if (options.bids_dir / f"sub-{label}").is_dir():
            modalities = {STAGES[name].modality for name in stages}
            for scan in find_scans(options.bids_dir, label, modalities, wanted):
                if (scan.visit, scan.name.modality) not in replaced:
                    entry_of(scan)

    study = Study(
        options.output_dir, [entries[key] for key in sorted(entries)], stages, Participants()
    )
    for label in sorted(set(options.participants) - set(everyone)):
        study.warn(f"There is no participant sub-{label}.")
    try:
        study.participants = Participants.read(options.bids_dir, everyone)
    except UserError as error:
        if options.model:
            raise
        study.warn(f"{error} The participants' columns are left out.")
    return study


def _lightened(record: Record) -> Record:
    """The details are most of a record's memory, and only the PinWheels need them here."""
    return record if record.stage == "axons" else replace(record, details={})
