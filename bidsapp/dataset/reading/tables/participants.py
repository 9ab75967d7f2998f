"""The users' columns from participants.tsv and sessions.tsv, with their sidecars."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from bidsapp.dataset.annex import is_tracked
from bidsapp.dataset.reading.tables.sharing import shared_values
from bidsapp.dataset.reading.tables.user_columns import Cell, UserColumn
from bidsapp.dataset.reading.tables.user_tables import MISSING, Labels, label_key, table_rows
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.formula import normal_name


class Participants:
    """The users' values for each participant and session.

    `columns` are by their normal names. A session's value overrides its participant's.

    `shared` holds the values that may be copied into other files, by column.
    """

    def __init__(self) -> None:
        self.columns: dict[str, UserColumn] = {}
        self._cells: dict[str, dict[tuple[str, str | None], Cell]] = {}
        self._about: dict[str, dict[str, Any]] = {}
        self._labels = Labels(())
        self._not_taken: set[tuple[str, str, str | None]] = set()
        self._changing: set[str] = set()
        self._dashes: list[tuple[str, tuple[str, str | None], Cell]] = []
        self.shared: dict[str, set[str]] = {}

    @classmethod
    def read(cls, bids_dir: Path, labels: Collection[str]) -> "Participants":
        table = cls()
        table._labels = Labels(labels)
        for name in ("participants.tsv", "sessions.tsv"):
            table._add(bids_dir / name, None)
        for label in labels:
            table._add(bids_dir / f"sub-{label}" / f"sub-{label}_sessions.tsv", label)
        table._take_minus_signs()
        table.columns = {
            name: UserColumn(name, cells.values(), table._about.get(name, {}))
            for name, cells in table._cells.items()
        }
        for name, cells in table._cells.items():
            distinct = {(label, cell.text.casefold()) for (label, _), cell in cells.items()}
            if len(distinct) > len({label for label, _ in distinct}):
                table._changing.add(name)
        return table

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def choose_shared(self, categories: Collection[str]) -> None:
        """Fill `shared`. `categories` name columns that are known to hold groups or sites."""
        for name, column in self.columns.items():
            cells = ((label, column.text(x.text)) for (label, _), x in self._cells[name].items())
            if (values := shared_values(column, cells, categories)) or not self._cells[name]:
                self.shared[name] = values

    def shared_text(self, name: str, label: str, session: str | None) -> str:
        """Give a value as `text` does, or an empty string if it may not be shared."""
        text = self.text(name, label, session)
        return text if text in self.shared[name] else ""

    def text(self, name: str, label: str, session: str | None) -> str:
        """Give a value as text, or an empty string where it is missing."""
        cell = self._cell(name, label, session)
        return self.columns[name].text(cell.text) if cell else ""

    def level(self, name: str, label: str, session: str | None) -> str:
        """Give a value as `text` does, with one spelling for each level."""
        cell = self._cell(name, label, session)
        return self.columns[name].level(cell.text) if cell else ""

    def is_numeric(self, name: str) -> bool:
        return self.columns[name].is_numeric()

    def _cell(self, name: str, label: str, session: str | None) -> Cell | None:
        cells = self._cells[name]
        key = label, session and label_key(session, "ses")
        # The participant's value cannot stand in where one that changes was not taken.
        if name in self._changing and key not in cells and (name, *key) in self._not_taken:
            return None
        return cells.get(key) or cells.get((label, None))

    def _add(self, path: Path, owner: str | None) -> None:
        if is_tracked(sidecar := path.with_suffix(".json")):
            for name, about in read_json(sidecar, ExitCode.BAD_DATA).items():
                if isinstance(about, dict):
                    self._about[normal_name(name)] = about
        if not is_tracked(path):
            return
        for place, row in table_rows(path, ["session_id" if owner else "participant_id"]):
            given, session = row.pop("participant_id", ""), row.pop("session_id", "")
            if not (owner or given):
                raise UserError(f"{place} has no participant_id. Fill it in.", ExitCode.BAD_DATA)
            label = owner or self._labels.match(given, place)
            key = label, None if session.casefold() in MISSING else label_key(session, "ses")
            for name, text in row.items():
                cells = self._cells.setdefault(name, {})
                if self._is_missing(name, text):
                    self._not_taken.add((name, *key))
                    if text in ("-", "--"):
                        self._dashes.append((name, key, Cell(text, place)))
                    continue
                earlier = cells.setdefault(key, Cell(text, place))
                if earlier.text.casefold() != text.casefold():
                    raise UserError(
                        f"{place}: sub-{label} has the {name} {text!r}, but {earlier.text!r} in "
                        f"{earlier.place}. Keep one row, or add a session_id column.",
                        ExitCode.BAD_DATA,
                    )

    def _take_minus_signs(self) -> None:
        """Take a dash for negative and not for missing, in a column that has plus signs."""
        signed = {
            name
            for name, cells in self._cells.items()
            if any(set(cell.text) == {"+"} for cell in cells.values())
        }
        for name, key, cell in self._dashes:
            if name in signed:
                self._cells[name].setdefault(key, cell)

    def _is_missing(self, name: str, text: str) -> bool:
        """Tell whether a text stands for a missing value.

        The sidecar may give it a meaning, as NA for North America or - for negative.
        """
        levels = self._about.get(name, {}).get("Levels")
        is_declared = isinstance(levels, dict) and text in levels and text not in ("", "n/a")
        return text.casefold() in MISSING and not is_declared
