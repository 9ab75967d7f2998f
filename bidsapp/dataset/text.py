"""JSON, TOML and TSV: read as users' editors save them, and write one way."""

import codecs
import hashlib
import json
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from bidsapp.dataset.annex import is_unfetched
from bidsapp.errors import ExitCode, UserError

_MOST_BYTES = 2**25
_NUMBER = re.compile(r"[-+][\d.,]+([eE][-+]?\d+)?")


def read_json(path: Path, exit_code: ExitCode) -> dict[str, Any]:
    """Read a JSON object. Any fault is a UserError with this `exit_code`."""
    return _parse(path, json.loads, "JSON", exit_code)


def read_toml(path: Path, exit_code: ExitCode) -> dict[str, Any]:
    """Read a TOML file. Any fault is a UserError with this `exit_code`."""
    return _parse(path, tomllib.loads, "TOML", exit_code)


def read_text(path: Path, exit_code: ExitCode) -> str:
    """Read a small text file in UTF-8, UTF-16 or a legacy code page."""
    try:
        with path.open("rb") as file:
            if len(raw := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
                message = f"{path} is larger than {_MOST_BYTES >> 20} MB, which no such file needs."
                raise UserError(message, exit_code)
        return _decode(raw)
    except OSError as error:
        advice = f" Fetch it: datalad get {path}" if is_unfetched(path) else ""
        raise UserError(f"{path} cannot be read ({error.strerror}).{advice}", exit_code) from error
    except ValueError as error:
        raise UserError(f"{path} is not a text file ({error}).", exit_code) from error


def json_text(content: Mapping[str, Any]) -> str:
    """Encode as indented JSON, with null for numbers that are not finite."""
    return json.dumps(_without_nan(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def json_digest(content: object) -> str:
    """Hash a JSON value. Records store this, so a change here would outdate every result."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def tsv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Encode rows as a BIDS table, with ``n/a`` for what is missing."""
    return "".join(tsv_lines(columns, rows))


def tsv_lines(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """Yield the lines of `tsv_text` one by one."""
    lines = chain([columns], (map(row.get, columns) for row in rows))
    return ("\t".join(map(_cell, line)) + "\n" for line in lines)


def _parse(
    path: Path, parse: Callable[[str], Any], kind: str, exit_code: ExitCode
) -> dict[str, Any]:
    try:
        content = parse(read_text(path, exit_code))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid {kind}: {error}.", exit_code) from error
    if not isinstance(content, dict):
        raise UserError(f"{path} must hold an object in braces, not {content!r:.40}.", exit_code)
    return content


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):  # UTF-16 without its mark
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A legacy code page. Keys and labels are ASCII, so only free text can come out wrong.
        return raw.decode("cp1252", errors="replace")


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.8g}" if math.isfinite(value) else "n/a"
    if value is None or isinstance(value, bool):
        return "n/a" if value is None else str(value).lower()
    text = " ".join(str(value).split()).replace('"', "'")
    # A spreadsheet would run this as a formula.
    is_formula = text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text
