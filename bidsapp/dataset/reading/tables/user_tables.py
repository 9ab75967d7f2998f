"""Tables and labels, as people and spreadsheets save them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.formula import normal_name

MISSING = {"", "n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>", "missing", "-", "--", ".", "?"}
# A title and notes may stand above the header.
_LINES_BEFORE_HEADER = 20


class Labels:
    """The participants' labels, among which a table's spellings are looked up."""

    def __init__(self, labels: Iterable[str]) -> None:
        self._by_key: dict[str, list[str]] = {}
        for label in labels:
            self._by_key.setdefault(label_key(label, "sub"), []).append(label)

    def match(self, given: str, place: str) -> str:
        """Find the label that is meant. One that is not there stays as it is, without ``sub-``."""
        bare = re.sub("^sub-", "", given, flags=re.IGNORECASE)
        candidates = self._by_key.get(label_key(given, "sub"), [bare])
        if bare not in candidates and len(candidates) > 1:
            message = f"{place}: {given!r} may be sub-{' or sub-'.join(candidates)}. Spell it out."
            raise UserError(message, ExitCode.BAD_DATA)
        return bare if bare in candidates else candidates[0]


def label_key(label: str, prefix: str) -> str:
    """Normalise a label, since spreadsheets drop leading zeros and people change the case."""
    return label.casefold().removeprefix(f"{prefix}-").lstrip("0") or "0"


class NoHeaderError(UserError):
    """The file has no line that names one of the columns sought."""

    pass


def table_rows(path: Path, id_columns: Collection[str]) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's place and its cells by normal name. The header holds one of the `id_columns`."""
    text = read_text(path, ExitCode.UNREADABLE_INPUT).translate({0: None, 0x2212: "-"})
    try:
        tables = [
            list(csv.reader(io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=True))
            for mark in "\t;,|"
        ]
    except csv.Error as error:
        raise UserError(f"{path} is not a readable table ({error}).", ExitCode.BAD_DATA) from error
    headers = [
        (len(line), number, lines)
        for lines in tables
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER], 1)
        if any(normal_name(cell) in id_columns for cell in line)
        and not line[0].casefold().startswith("sub-")  # A list's line, with a reason such as "scan"
    ]
    if not headers:
        raise NoHeaderError(
            f"{path} has no column {' or '.join(id_columns)}. Name it in the header, and part "
            "columns by tabs.",
            ExitCode.BAD_DATA,
        )
    _, first, lines = max(headers, key=lambda header: (header[0], -header[1]))
    names = [normal_name(name) for name in lines[first - 1]]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"{path} has the column {twice[0]} twice. Rename one.", ExitCode.BAD_DATA)
    for number, line in enumerate(lines[first:], first + 1):
        cells, place = [" ".join(cell.split()) for cell in line], f"{path}, line {number}"
        if not any(cells) or list(map(normal_name, cells)) == names:
            continue
        # A lone quotation mark takes the following rows into its cell.
        if any(re.search(r"[\r\n]\s*sub-", cell, re.IGNORECASE) for cell in line):
            message = f"{place} opens a quotation mark that runs into the next rows. Remove it."
            raise UserError(message, ExitCode.BAD_DATA)
        if any(cells[len(names) :]):
            raise UserError(
                f"{place} has {len(cells)} values for {len(names)} columns. A decimal comma "
                "between commas needs quotes; better, part columns by tabs.",
                ExitCode.BAD_DATA,
            )
        yield place, {name: cell for name, cell in zip(names, cells, strict=False) if name}
