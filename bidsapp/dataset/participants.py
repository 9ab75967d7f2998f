"""participants.tsv and sessions.tsv, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.design import normal_name

_MISSING = {"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>", "missing", "-", "--", ".", "?"}
_MISSING_NUMBER = {"none", "unknown", "nd"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# A comma before exactly three digits may also group thousands, and so may a point before zeros.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3}|\.\d00)")


@dataclass(frozen=True)
class Cell:
    """`place` names the file and the line."""

    text: str
    place: str


class Participants:
    """The users' columns, by their normal names. A session's value overrides its participant's."""

    def __init__(self) -> None:
        self._cells: dict[str, dict[tuple[str, str | None], Cell]] = {}
        self._labels: dict[str, list[str]] = {}

    @classmethod
    def read(cls, bids_dir: Path, labels: Collection[str]) -> "Participants":
        table = cls()
        for label in labels:
            table._labels.setdefault(_key(label, "sub"), []).append(label)
        for name in ("participants.tsv", "sessions.tsv"):
            table._add(bids_dir / name, None)
        for label in labels:
            table._add(bids_dir / f"sub-{label}" / f"sub-{label}_sessions.tsv", label)
        return table

    @property
    def names(self) -> list[str]:
        return list(self._cells)

    def text(self, name: str, label: str, session: str | None) -> str:
        """An empty string where the value is missing."""
        cells = self._cells[name]
        cell = cells.get((label, session and _key(session, "ses"))) or cells.get((label, None))
        return cell.text if cell and not self._means_missing(name, cell) else ""

    def is_numeric(self, name: str) -> bool:
        """Raises if the column is neither clearly numbers nor clearly text."""
        cells = [one for one in self._cells[name].values() if not self._means_missing(name, one)]
        texts = [cell for cell in cells if not _NUMBER.fullmatch(cell.text)]
        if 0 < len(texts) <= len(cells) / 2:
            raise UserError(
                f"{texts[0].place}: {name} is {texts[0].text!r}, among numbers. Give a plain "
                "number, or n/a.",
                ExitCode.BAD_DATA,
            )
        marked = [cell for cell in cells if "," in cell.text or "." in cell.text]
        if not texts and marked and all(_AMBIGUOUS.fullmatch(cell.text) for cell in marked):
            raise UserError(
                f"{marked[0].place}: {name} is {marked[0].text!r}, which may hold decimals "
                "or thousands. Write it as 1200 or as 1.2.",
                ExitCode.BAD_DATA,
            )
        return not texts

    def _means_missing(self, name: str, cell: Cell) -> bool:
        """Among numbers. Among words, these may be a level, as in medication: none."""
        return cell.text.casefold() in _MISSING_NUMBER and any(
            _NUMBER.fullmatch(one.text) for one in self._cells[name].values()
        )

    def _add(self, path: Path, owner: str | None) -> None:
        if not path.exists() and not path.is_symlink():
            return
        for place, row in _rows(path, "session_id" if owner else "participant_id"):
            given, session = row.pop("participant_id", ""), row.pop("session_id", "")
            if not (owner or given):
                raise UserError(f"{place} has no participant_id. Fill it in.", ExitCode.BAD_DATA)
            label = owner or self._match(given, place)
            key = label, None if session.casefold() in _MISSING else _key(session, "ses")
            for name, text in row.items():
                cells = self._cells.setdefault(name, {})
                if text.casefold() in _MISSING:
                    continue
                earlier = cells.setdefault(key, Cell(text, place))
                if earlier.text.casefold() != text.casefold():
                    raise UserError(
                        f"{place}: sub-{label} has the {name} {text!r}, but {earlier.text!r} in "
                        f"{earlier.place}. Keep one row, or add a session_id column.",
                        ExitCode.BAD_DATA,
                    )

    def _match(self, given: str, place: str) -> str:
        bare = re.sub("^sub-", "", given, flags=re.IGNORECASE)
        candidates = self._labels.get(_key(given, "sub"), [bare])
        if bare not in candidates and len(candidates) > 1:
            message = f"{place}: {given!r} may be sub-{' or sub-'.join(candidates)}. Spell it out."
            raise UserError(message, ExitCode.BAD_DATA)
        return bare if bare in candidates else candidates[0]


def as_number(text: str) -> float:
    return float(text.replace(",", ".")) if text else float("nan")


def _key(label: str, prefix: str) -> str:
    """Spreadsheets drop leading zeros, and people change the case."""
    return label.casefold().removeprefix(f"{prefix}-").lstrip("0") or "0"


def _rows(path: Path, id_column: str) -> Iterator[tuple[str, dict[str, str]]]:
    text = read_text(path, ExitCode.UNREADABLE_INPUT).translate({0: None, 0x2212: "-"})
    try:
        tables = [
            list(csv.reader(io.StringIO(text, newline=None), delimiter=one, skipinitialspace=True))
            for one in "\t;,|"
        ]
    except csv.Error as error:
        raise UserError(f"{path} is not a readable table ({error}).", ExitCode.BAD_DATA) from error
    headers = [
        (len(line), number, lines)
        for lines in tables
        for number, line in enumerate(lines[:20], 1)
        if id_column in map(normal_name, line)
    ]
    if not headers:
        message = (
            f"{path} has no column {id_column}. Name it in the header, and part columns by tabs."
        )
        raise UserError(message, ExitCode.BAD_DATA)
    _, first, lines = max(headers, key=lambda one: (one[0], -one[1]))
    names = [normal_name(name) for name in lines[first - 1]]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise UserError(f"{path} has the column {twice[0]} twice. Rename one.", ExitCode.BAD_DATA)
    for number, line in enumerate(lines[first:], first + 1):
        cells, place = [" ".join(cell.split()) for cell in line], f"{path}, line {number}"
        if not any(cells) or list(map(normal_name, cells)) == names:
            continue
        if any(cells[len(names) :]):
            raise UserError(
                f"{place} has {len(cells)} values for {len(names)} columns. A decimal comma "
                "between commas needs quotes; better, part columns by tabs.",
                ExitCode.BAD_DATA,
            )
        yield place, {name: cell for name, cell in zip(names, cells, strict=False) if name}
