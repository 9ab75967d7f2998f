"""The file of --exclude: participants, sessions or scans, in a list, a table or YAML."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import yaml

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
from bidsapp.methods.cohort.formula import normal_name

_SCAN_COLUMNS = ("source", "filename", "scan")
_ID_COLUMNS = ("participant_id", *_SCAN_COLUMNS)
_REASON_COLUMN = re.compile(r"(^|_)(why|(reason|comment|note|remark)s?)(_|$)")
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
    """One entry of the file.

    Scans match if they have all the `entities`, and the `suffix` if there is one.
    """

    given: str
    place: str
    participant: str
    entities: dict[str, str]
    suffix: str

    @property
    def name(self) -> str:
        """The entry in one spelling, and without the folders that `given` may hold."""
        entities = (f"{key}-{value}" for key, value in self.entities.items())
        return "_".join(filter(None, (f"sub-{self.participant}", *entities, self.suffix)))

    def matches(self, scan: Scan) -> bool:
        files = (scan, *scan.files)
        return scan.participant == self.participant and any(map(self._is_named, files))

    def _is_named(self, file: Scan) -> bool:
        name = file.name
        entities = {key: label_key(value, key) for key, value in name.entities.items()}
        # A whole name means that file, and not also those that have further entities.
        if self.suffix and set(entities) - {"sub", "chunk", "mod", "desc"} - set(self.entities):
            return False
        return (
            self.suffix in ("", name.suffix.casefold())
            and self.entities.items() <= entities.items()
        )


def read_exclusions(path: Path, labels: Collection[str]) -> list[Exclusion]:
    """Read the file of --exclude. `labels` are the dataset's participants."""
    known = Labels(labels)
    try:
        is_yaml = path.suffix.casefold() in (".yml", ".yaml", ".json")
        rows = list(_from_yaml(path, labels) if is_yaml else _from_table(path))
    except NoHeaderError:
        rows = list(_from_list(path, labels))
    if not rows:
        message = f"{path} lists nobody. Fill it in, or end all exclusions with --forget-options."
        raise UserError(message, ExitCode.USAGE)
    return [_exclusion(place, given, known) for place, given in rows if given]


def named_exclusions(names: Iterable[str]) -> list[Exclusion]:
    """Rebuild exclusions from their `name`."""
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
    """Find the column that says which rows are meant. Without one, all are."""
    texts: dict[str, set[str]] = {}
    for name, text in (cell for row in rows for cell in row.items()):
        if name not in (*_ID_COLUMNS, *_ENTITY_COLUMNS):
            texts.setdefault(name, set()).update({text.casefold()} - MISSING)
    if plain := [name for name in texts if name.removesuffix("d") in ("exclude", "include")]:
        return plain[0]
    deciding = [
        name
        for name, values in texts.items()
        if (not _REASON_COLUMN.search(name) and values & _VERDICTS.keys())
        or (
            values
            and values <= _ANSWERS.keys()
            and (len(values) > 1 or _yes_means_out(name) is not None)
        )
    ]
    if len(deciding) > 1:
        message = (
            f"{path} has verdicts in {' and '.join(deciding)}. Add a column exclude: yes or no."
        )
        raise UserError(message, ExitCode.USAGE)
    return next(iter(deciding), None)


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
    for number, line in enumerate(read_text(path, ExitCode.UNREADABLE_INPUT).splitlines(), 1):
        yield from ((f"{path}, line {number}", name) for name in _names_in(line, labels))


def _names_in(line: str, labels: Collection[str]) -> list[str]:
    """List the names that a line holds before any reason. Those that have passed are empty."""
    before = re.sub(r"^\s*[-*]\s", "", line.replace('"', "")).partition("#")[0]
    names: list[str] = []
    for word in _NAME.finditer(before):
        if names and _ENTITY.match(word[0]):
            names[-1] += f"_{word[0]}"
            continue
        is_alike = word[0] in labels and not (names and names[0].casefold().startswith("sub-"))
        if names and not (word[0].casefold().startswith("sub-") or is_alike):
            has_passed = _VERDICTS.get(before[word.start() :].strip().casefold()) is False
            return [""] * len(names) if has_passed else names
        names.append(word[0])
    return names


def _from_yaml(path: Path, labels: Collection[str]) -> Iterator[tuple[str, str]]:
    """Read lists of names under any headings, and names as keys with their reasons."""

    def walk(node: yaml.Node, headings: tuple[str, ...]) -> Iterator[tuple[str, str]]:
        place = f"{path}, line {node.start_mark.line + 1}"
        if isinstance(node, yaml.SequenceNode):
            yield from (row for item in node.value for row in walk(item, headings))
        elif isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                yield from walk(value, (*headings, str(key.value)))
        else:
            yield from ((place, x) for x in _names_under(place, headings, node.value, labels))

    try:
        # Without types, the label 010 stays as it is.
        text = read_text(path, ExitCode.UNREADABLE_INPUT).expandtabs()
        for document in yaml.compose_all(text, yaml.BaseLoader):
            if isinstance(document, yaml.ScalarNode):  # YAML would join a plain list's lines.
                yield from _from_list(path, labels) if document.value else ()
            else:
                yield from walk(document, ())
    except (yaml.YAMLError, RecursionError) as error:
        message = f"{path} is not valid YAML ({' '.join(str(error).split())}). Correct it."
        raise UserError(message, ExitCode.USAGE) from error


def _names_under(
    place: str, headings: Sequence[str], text: str, labels: Collection[str]
) -> list[str]:
    """The names that a value of a YAML file leaves out, given the keys above it."""
    named = [key for key in headings if key.casefold().startswith("sub-") or key in labels]
    names = _names_in(" ".join([*named, text]), labels)
    if any(_yes_means_out(normal_name(key)) is False for key in headings if key not in named):
        names = [""] * len(names)
    is_too_wide = any(map(_ENTITY.match, headings)) and any(x and "_" not in x for x in names)
    if is_too_wide or (named and (headings[-1] not in named or text.casefold() in _ANSWERS)):
        advice = "Write each as an item of a list, such as - sub-01 or - sub-01_ses-a_T1w."
        raise UserError(f"{place} does not say which scans to leave out. {advice}", ExitCode.USAGE)
    return names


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
