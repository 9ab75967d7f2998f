"""Every scan of a study, with what each stage made of it."""

import difflib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.checks.voids import Voids
from bidsapp.compute.arrays import Array
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.group_folder import GroupFolder
from bidsapp.dataset.privacy import without_paths
from bidsapp.dataset.reading.earlier import DerivativeReader
from bidsapp.dataset.reading.tables.participants import Participants
from bidsapp.dataset.reading.tables.session_order import in_time_order
from bidsapp.dataset.reading.tables.user_columns import UserColumn, as_number
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.void_values import VoidingReader
from bidsapp.dataset.writing.atomic import Content
from bidsapp.group.sessions import sessions_in_order
from bidsapp.methods.cohort.design import Variable
from bidsapp.methods.cohort.formula import ModelError
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES

_log = logging.getLogger(__name__)

# Before the name of a user's column, in a table that has one of ours by that name.
RENAMED = "user_"
# The part of the group's folder that every run writes
TABLES = "tables"


@dataclass(eq=False)
class Entry:
    """One scan. `records` are by stage, whatever their status.

    `left_out` holds the reasons for which the user keeps it out of comparisons. What is among
    a stage's `voids` is None in its record here, and missing in what the study's reader gives.
    """

    scan: Scan
    records: dict[str, Record] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    voids: dict[str, Voids] = field(default_factory=dict)

    def done(self, stage: str) -> Record | None:
        record = self.records.get(stage)
        return record if record and record.status == "done" else None

    def settings(self, stage: str) -> dict[str, Any]:
        return dict(self.records[stage].details.get("settings", {}))

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """Merge the stages' metrics. Of two of one name, such as ``gm_ml``, the earlier wins."""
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
    """All scans, and what the group level makes of them.

    `stages` are those that ran on anyone, and `tested_stages` those that were asked for.

    `everyone` also holds the labels of those who were not selected. `selection` names the folder
    of a part of the study. `problems` and `notes` are for the top of the report. `files` wait to be
    written, by their part of the folder and their name.
    """

    options: Options
    everyone: list[str]
    entries: list[Entry]
    stages: list[str]
    tested_stages: list[str] = field(default_factory=list)
    selection: str = ""
    participants: Participants = field(default_factory=Participants)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, dict[str, Content]] = field(default_factory=dict)

    @property
    def output_dir(self) -> Path:
        return self.options.output_dir

    @cached_property
    def folder(self) -> GroupFolder:
        return GroupFolder(self.output_dir, self.selection)

    def add_file(self, name: str, content: Content, part: str = TABLES) -> None:
        self.files.setdefault(part, {})[name] = content

    def finished(self, stage: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.done(stage)]

    def compared(self, stage: str) -> list[Entry]:
        """List the scans that a model tests."""
        return self.usable(stage) if stage in self.tested_stages else []

    def usable(self, stage: str) -> list[Entry]:
        return [entry for entry in self.finished(stage) if not entry.left_out]

    def all_scans(self, label: str) -> list[Scan]:
        """List the dataset's scans, whatever the selection."""
        records = read_records(self.output_dir, label)
        scans = [record.scan(self.options.bids_dir) for record in records]
        if (self.options.bids_dir / f"sub-{label}").is_dir():
            scans += Index(self.options.bids_dir).images(label)
        return scans

    def reader(self, entry: Entry) -> DerivativeReader:
        products = (product for name in self.stages for product in STAGES[name].products)
        spare = {name for record in entry.records.values() for name in record.spare}
        voids = {
            x.template: of_stage
            for name, of_stage in entry.voids.items()
            for x in STAGES[name].products
        }
        return VoidingReader(self.output_dir, entry.scan, products, [], spare, voids=voids)

    def warn(self, message: str) -> None:
        if (shown := without_paths(message, self.options.places)) not in self.problems:
            _log.warning("%s", message)
            self.problems.append(shown)

    @property
    def column_names(self) -> list[str]:
        return [
            name for heading in self.participants.names for name in (heading, RENAMED + heading)
        ]

    @cached_property
    def metric_names(self) -> set[str]:
        ours = {key for entry in self.entries for key in entry.metrics}
        return ours - set(self.participants.names)

    def column(self, name: str) -> UserColumn | None:
        """Find a user's column, also by the name that it has where it clashes with ours."""
        columns = self.participants.columns
        return columns.get(name) or columns.get(name.removeprefix(RENAMED))

    def texts(self, name: str, entries: Sequence[Entry]) -> list[str]:
        """Read a user's column, with one spelling for each level."""
        if not (column := self.column(name)):
            return [""] * len(entries)
        level = self.participants.level
        return [level(column.name, entry.scan.participant, entry.session) for entry in entries]

    def variable(self, name: str, entries: Sequence[Entry], *, is_time: bool = False) -> Variable:
        """Read a user's column, the session, or one of our measures."""
        if column := self.column(name):
            texts = self.texts(name, entries)
            values = (
                np.array(list(map(as_number, texts)))
                if column.is_numeric()
                else np.array(texts, str)
            )
            order = None if column.is_numeric() else in_time_order(set(texts) - {""})
            return Variable(values, column.is_coded, column.spellings, order or ())
        if name in ("session", "session_id"):
            sessions = [entry.session or "" for entry in entries]
            spellings = {f"ses-{x}".casefold(): x for x in sessions}
            return Variable(np.array(sessions), spellings=spellings, order=self._sessions)
        return Variable(self._measured(name, entries, is_time))

    @cached_property
    def _sessions(self) -> list[str]:
        return sessions_in_order(entry.scan for entry in self.entries)

    def _measured(self, name: str, entries: Sequence[Entry], is_time: bool) -> Array:
        """Take the scan's value, else its session's mean, else its person's unless it is time."""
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
        for stage in (candidate for candidate in STAGES if name in STAGES[candidate].dictionary):
            if stage not in self.stages:
                return ModelError(f"{name} comes from the {stage} stage. Run that first.")
        if name in self.metric_names and all(x.metrics.get(name) is None for x in self.entries):
            return ModelError(f"{name} is n/a in every scan. Their reports say why.")
        names = [*self.participants.names, *sorted(self.metric_names), "session"]
        alike = "".join(f" Did you mean {x}?" for x in difflib.get_close_matches(name, names, 1))
        return ModelError(
            f"{name!r} is no column of participants.tsv or sessions.tsv "
            f"({', '.join(self.participants.names) or 'none found'}), and no numeric column "
            f"of the group tables.{alike}"
        )
