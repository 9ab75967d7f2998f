"""Every scan of a study, with what each stage made of it."""

import difflib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bidsapp.dataset.finding.discovery import choose_scans, list_participants
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.reading.tables.participants import Participants
from bidsapp.dataset.reading.tables.user_columns import UserColumn, as_number
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.design import Variable
from bidsapp.methods.cohort.formula import ModelError
from bidsapp.volume.arrays import Array
from bidsapp.workflow.options import Options
from bidsapp.workflow.plan import STAGES
from bidsapp.workflow.selection import unknown_sessions

_log = logging.getLogger(__name__)

# Before the name of a user's column, in a table that has one of ours by that name.
RENAMED = "user_"


@dataclass(eq=False)
class Entry:
    """One scan. `records` are by stage, whatever their status.

    `left_out` holds the reasons for which the user keeps it out of comparisons.
    """

    scan: Scan
    records: dict[str, Record] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)

    def done(self, stage: str) -> Record | None:
        record = self.records.get(stage)
        return record if record and record.status == "done" else None

    def settings(self, stage: str) -> dict[str, Any]:
        return dict(self.records[stage].details.get("settings", {}))

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """Of two stages' metrics of one name, such as ``gm_ml``, the earlier stage's."""
        finished = filter(None, map(self.done, reversed(STAGES)))
        return {key: value for record in finished for key, value in record.metrics.items()}

    @cached_property
    def identity(self) -> dict[str, str]:
        return {"participant_id": f"sub-{self.scan.participant}", "source": str(self.scan.relative)}

    @cached_property
    def session(self) -> str | None:
        return self.scan.name.entities.get("ses")


@dataclass(eq=False)
class Study:
    """`stages` are those that ran on anyone. `problems` are for the top of the report.

    `everyone` also holds the labels of those who were not selected.
    """

    bids_dir: Path
    output_dir: Path
    everyone: list[str]
    entries: list[Entry]
    stages: list[str]
    participants: Participants = field(default_factory=Participants)
    problems: list[str] = field(default_factory=list)

    def finished(self, stage: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.done(stage)]

    def compared(self, stage: str) -> list[Entry]:
        return [entry for entry in self.finished(stage) if not entry.left_out]

    def all_scans(self, label: str) -> list[Scan]:
        """Whatever the selection."""
        records = read_records(self.output_dir, label)
        scans = [record.scan(self.bids_dir) for record in records]
        if (self.bids_dir / f"sub-{label}").is_dir():
            scans += Index(self.bids_dir).images(label)
        return scans

    def reader(self, entry: Entry) -> DerivativeReader:
        products = (one for name in self.stages for one in STAGES[name].products)
        spare = {name for record in entry.records.values() for name in record.spare}
        return DerivativeReader(self.output_dir, entry.scan, products, [], spare)

    def warn(self, message: str) -> None:
        if message not in self.problems:
            _log.warning("%s", message)
            self.problems.append(message)

    @property
    def column_names(self) -> list[str]:
        return [name for one in self.participants.names for name in (one, RENAMED + one)]

    @cached_property
    def metric_names(self) -> set[str]:
        ours = {key for entry in self.entries for key in entry.metrics}
        return ours - set(self.participants.names)

    def column(self, name: str) -> UserColumn | None:
        """One of the users' columns, also by the name that it has where it clashes with ours."""
        columns = self.participants.columns
        return columns.get(name) or columns.get(name.removeprefix(RENAMED))

    def texts(self, name: str, entries: Sequence[Entry]) -> list[str]:
        """One of the users' columns, with one spelling for each level."""
        if not (column := self.column(name)):
            return [""] * len(entries)
        level = self.participants.level
        return [level(column.name, one.scan.participant, one.session) for one in entries]

    def variable(self, name: str, entries: Sequence[Entry], *, is_time: bool = False) -> Variable:
        """One of the users' columns, the session, or one of our measures."""
        if column := self.column(name):
            texts = self.texts(name, entries)
            values = (
                np.array(list(map(as_number, texts)))
                if column.is_numeric()
                else np.array(texts, str)
            )
            return Variable(values, column.is_coded, column.spellings)
        if name in ("session", "session_id"):
            sessions = [entry.session or "" for entry in entries]
            return Variable(
                np.array(sessions), spellings={f"ses-{x}".casefold(): x for x in sessions}
            )
        return Variable(self._measured(name, entries, is_time))

    def _measured(self, name: str, entries: Sequence[Entry], is_time: bool) -> Array:
        """The scan's own, else its session's mean, else its person's unless it is time."""
        known: dict[object, list[float]] = {}
        for entry in self.entries:
            if type(entry.metrics.get(name)) in (int, float) and not entry.left_out:
                for key in (entry, entry.scan.visit + "/", entry.scan.participant):
                    known.setdefault(key, []).append(entry.metrics[name])
        if not known:
            raise self._unknown(name)

        def value(entry: Entry) -> float:
            keys = (entry, entry.scan.visit + "/", None if is_time else entry.scan.participant)
            return next((float(np.mean(known[key])) for key in keys if key in known), np.nan)

        return np.array(list(map(value, entries)))

    def _unknown(self, name: str) -> ModelError:
        if name in ("participant_id", "participant", "subject"):
            return ModelError(f"Leave out {name}: scans of one person are always treated as such.")
        for stage in (one for one in STAGES if name in STAGES[one].dictionary):
            if stage not in self.stages:
                return ModelError(
                    f"{name} comes from the {stage} stage. Run it, and select it too."
                )
        names = [*self.participants.names, *sorted(self.metric_names), "session"]
        alike = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(name, names, 1))
        return ModelError(
            f"{name!r} is no column of participants.tsv or sessions.tsv "
            f"({', '.join(self.participants.names) or 'none found'}), and no numeric column "
            f"of the group tables.{alike}"
        )


def gather_study(options: Options, wanted: EntityFilter) -> Study:
    everyone = sorted(
        {*list_participants(options.output_dir), *list_participants(options.bids_dir)}
    )
    labels = [one for one in everyone if not options.participants or one in options.participants]
    chosen = [
        name
        for name in options.stages or STAGES
        if STAGES[name].modality in (options.modalities or MODALITIES)
    ]
    entries: dict[tuple[PurePosixPath, str], Entry] = {}

    def entry_of(scan: Scan) -> Entry:
        return entries.setdefault((scan.beside(""), str(scan.name.modality)), Entry(scan))

    for label in labels:
        for record in (x for one in read_records(options.output_dir, label) for x in one.by_scan()):
            scan = record.scan(options.bids_dir)
            if record.stage in chosen and wanted.accepts(scan.relative):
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
    index = Index(options.bids_dir, database_dir=options.database_dir)
    for label in labels:
        if (options.bids_dir / f"sub-{label}").is_dir():
            modalities = {STAGES[name].modality for name in stages}
            for scan in choose_scans(index.images(label), modalities, wanted):
                if (scan.visit, scan.name.modality) not in replaced:
                    entry_of(scan)

    ordered = [entries[key] for key in sorted(entries)]
    study = Study(options.bids_dir, options.output_dir, everyone, ordered, stages)
    for message in unknown_sessions(options):
        study.warn(message)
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
    """The details are most of a record's memory, and only the PinWheels need them all here."""
    kept = {"settings": record.details.get("settings", {}), "contrasts": record.contrasts}
    of_protocol = ("scanner", "voxel_mm", "shells", "preprocessed", "surfaces")
    kept |= {key: record.details[key] for key in of_protocol if key in record.details}
    return record if record.stage == "axons" else replace(record, details=kept)
