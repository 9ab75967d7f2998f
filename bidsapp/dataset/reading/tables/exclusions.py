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
_REASON_COLUMNS = ("reason", "comment", "comments", "note", "notes")
# Whether a word means that a scan is left out: as a cell, or in the name of a column of answers.
_VERDICTS = {
    **dict.fromkeys(("exclude", "excluded", "fail", "failed", "reject", "rejected"), True),
    **dict.fromkeys(("bad", "unusable", "drop", "discard", "outlier"), True),
    **dict.fromkeys(("include", "included", "pass", "passed", "accept", "accepted"), False),
    **dict.fromkeys(("good", "usable", "keep", "ok", "okay"), False),
}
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
    if not rows:
        message = f"{path} lists nobody. Fill it in, or end all exclusions with --forget-options."
        raise UserError(message, ExitCode.USAGE)
    return [_exclusion(place, given, known) for place, given in rows if given]


def named_exclusions(names: Iterable[str]) -> list[Exclusion]:
    """From their `name`."""
    return [_exclusion(name, name, Labels(())) for name in names]


def _from_table(path: Path) -> Iterator[tuple[str, str]]:
    """Each row's place, and the name if it is left out."""
    table = list(table_rows(path, _ID_COLUMNS))
    choice = _deciding_column(path, [cells for _, cells in table])
    for place, cells in table:
        row = {name: text for name, text in cells.items() if text.casefold() not in MISSING}
        if choice and not _says_out(place, choice, row.get(choice, "")):
            yield place, ""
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


def _deciding_column(path: Path, rows: list[dict[str, str]]) -> str | None:
    """The one that says which rows are meant. Without one, all are."""
    texts: dict[str, set[str]] = {}
    for name, text in (cell for row in rows for cell in row.items()):
        if name not in (*_ID_COLUMNS, *_ENTITY_COLUMNS):
            texts.setdefault(name, set()).update({text.casefold()} - MISSING)
    if plain := [name for name in texts if name.removesuffix("d") in ("exclude", "include")]:
        return plain[0]
    found = [
        name
        for name, own in texts.items()
        if (name not in _REASON_COLUMNS and own & _VERDICTS.keys())
        or (own and own <= _ANSWERS.keys() and (len(own) > 1 or _yes_means_out(name) is not None))
    ]
    if len(found) > 1:
        message = f"{path} has verdicts in {' and '.join(found)}. Add a column exclude: yes or no."
        raise UserError(message, ExitCode.USAGE)
    return next(iter(found), None)


def _yes_means_out(column: str) -> bool | None:
    words = column.split("_")
    meanings = {_VERDICTS[word] for word in words if word in _VERDICTS}
    return meanings.pop() if len(meanings) == 1 and not {"no", "not"} & set(words) else None


def _says_out(place: str, column: str, text: str) -> bool:
    if (verdict := _VERDICTS.get(text.casefold())) is not None:
        return verdict
    answer, yes_means_out = _ANSWERS.get(text.casefold() or "no"), _yes_means_out(column)
    if answer is None or yes_means_out is None:
        advice = "Write pass or fail, or yes or no in a column named exclude."
        raise UserError(f"{place}: {column} is {text or 'empty'!r}. {advice}", ExitCode.USAGE)
    return answer == yes_means_out


def _from_list(path: Path, labels: Collection[str]) -> Iterator[tuple[str, str]]:
    """A line holds names, and then perhaps a reason."""
    for number, line in enumerate(read_text(path, ExitCode.UNREADABLE_INPUT).splitlines(), 1):
        place, before = f"{path}, line {number}", line.replace('"', "").partition("#")[0]
        names: list[str] = []
        has_passed = False
        for word in _NAME.finditer(before):
            if names and _ENTITY.match(word[0]):
                names[-1] += f"_{word[0]}"
                continue
            is_alike = word[0] in labels and not (names and names[0].casefold().startswith("sub-"))
            if names and not (word[0].casefold().startswith("sub-") or is_alike):
                has_passed = _VERDICTS.get(before[word.start() :].strip().casefold()) is False
                break
            names.append(word[0])
        yield from ((place, "" if has_passed else name) for name in names)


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
