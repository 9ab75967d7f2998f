"""The file of --exclude: participants, sessions or scans, in a plain list or in a table."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from bidsapp.dataset.names import parse_name
from bidsapp.dataset.reading.tables.user_tables import (
    MISSING,
    Labels,
    NoHeaderError,
    label_key,
    table_rows,
)
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_text
from bidsapp.errors import ExitCode, UserError

_SCAN_COLUMNS = ("source", "filename", "scan")
_ID_COLUMNS = ("participant_id", *_SCAN_COLUMNS)
_CHOICE_COLUMNS = {"exclude": True, "excluded": True, "include": False, "included": False}
_ANSWERS = dict.fromkeys(("1", "true", "yes", "y", "x"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)
_ENTITY_COLUMNS = dict.fromkeys(("session_id", "session", "ses"), "ses") | {
    **dict.fromkeys(("acquisition", "acq"), "acq"),
    **dict.fromkeys(("run", "run_id"), "run"),
    **dict.fromkeys(("sample", "sample_id"), "sample"),
}
_ENTITY = re.compile(r"(ses|acq|ce|rec|dir|run|sample|stain)-|(T1w|UNIT1|dwi)(\.|$)")
_NAME = re.compile(r"[^\s,;#]+")


@dataclass(frozen=True)
class Exclusion:
    """Scans match if they have all the `entities`, and the `suffix` if there is one."""

    given: str
    place: str
    participant: str
    entities: dict[str, str]
    suffix: str

    @property
    def name(self) -> str:
        """In one spelling, and without the folders that `given` may hold."""
        entities = (f"{key}-{value}" for key, value in self.entities.items())
        return "_".join(filter(None, (f"sub-{self.participant}", *entities, self.suffix)))

    def matches(self, scan: Scan) -> bool:
        files = (scan, *scan.files)
        return scan.participant == self.participant and any(map(self._is_named, files))

    def _is_named(self, file: Scan) -> bool:
        name = file.name
        own = {key: label_key(value, key) for key, value in name.entities.items()}
        # A whole name means that file, and not also those that have further entities.
        if self.suffix and set(own) - {"sub", "chunk", "mod", "desc"} - set(self.entities):
            return False
        return self.suffix in ("", name.suffix.casefold()) and self.entities.items() <= own.items()


def read_exclusions(path: Path, labels: Collection[str]) -> list[Exclusion]:
    known = Labels(labels)
    try:
        rows = list(_from_table(path))
    except NoHeaderError:
        rows = list(_from_list(path, labels))
    return [_exclusion(place, given, known) for place, given in rows]


def named_exclusions(names: Iterable[str]) -> list[Exclusion]:
    """From their `name`."""
    return [_exclusion(name, name, Labels(())) for name in names]


def _from_table(path: Path) -> Iterator[tuple[str, str]]:
    for place, cells in table_rows(path, _ID_COLUMNS):
        row = {name: text for name, text in cells.items() if text.casefold() not in MISSING}
        if choice := next((name for name in _CHOICE_COLUMNS if name in cells), None):
            if (answer := _ANSWERS.get(row.get(choice, "no").casefold())) is None:
                message = f"{place}: {choice} is {row[choice]!r}. Write yes or no."
                raise UserError(message, ExitCode.USAGE)
            if answer != _CHOICE_COLUMNS[choice]:
                continue
        scans = [row[name] for name in _SCAN_COLUMNS if "sub-" in row.get(name, "")]
        if not scans and "participant_id" not in row:
            raise UserError(f"{place} names no participant or scan. Fill it in.", ExitCode.USAGE)
        given = scans[0] if scans else row["participant_id"]
        if not scans:
            given += "".join(
                f"_{key}-{row[name].removeprefix(f'{key}-')}"
                for name, key in _ENTITY_COLUMNS.items()
                if name in row
            )
            given += "".join(f"_{row[x]}" for x in _SCAN_COLUMNS if _ENTITY.match(row.get(x, "")))
        yield place, given


def _from_list(path: Path, labels: Collection[str]) -> Iterator[tuple[str, str]]:
    """A line holds names, and then perhaps a reason."""
    for number, line in enumerate(read_text(path, ExitCode.UNREADABLE_INPUT).splitlines(), 1):
        place, before = f"{path}, line {number}", line.replace('"', "").partition("#")[0]
        names: list[str] = []
        for word in _NAME.finditer(before):
            if names and _ENTITY.match(word[0]):
                names[-1] += f"_{word[0]}"
                continue
            is_alike = word[0] in labels and not (names and names[0].casefold().startswith("sub-"))
            if names and not (word[0].casefold().startswith("sub-") or is_alike):
                break
            names.append(word[0])
        yield from ((place, name) for name in names)


def _exclusion(place: str, given: str, known: Labels) -> Exclusion:
    path = PurePosixPath(given.replace("\\", "/").rstrip(":"))
    # A folder is named by its participant and session, and a file by its own name.
    last = path.name if "_" in path.name else "_".join(p for p in path.parts if "-" in p)
    first, _, rest = (last or path.name).partition(".")[0].partition("_")
    entities = parse_name(f"{rest}_").entities
    suffix = next((key for key, value in entities.items() if not value), "")
    if len(path.parts) > 1 and "-" not in path.name:
        message = f"{place}: {given!r} is a folder of scans. Name the session, or each scan."
        raise UserError(message, ExitCode.USAGE)
    keys = {key.casefold(): label_key(value, key) for key, value in entities.items() if value}
    return Exclusion(given, place, known.match(first, place), keys, suffix.casefold())
