"""Select scans by their entities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.names import parse_name
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

# Filter files use pybids's names, or those in the files' names.
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "staining": "stain",
    "modality": "mod",
}
_OTHER_NAMES = (
    "task run echo flip inv mt part chunk sample space desc res datatype suffix extension"
)
_KEYS = {key: key for key in (*_LONG_NAMES.values(), *_OTHER_NAMES.split())} | _LONG_NAMES


@dataclass(frozen=True)
class EntityFilter:
    """`by_suffix` maps a lower-case suffix or ``micr`` to the values that each entity may take.

    Among them, None accepts a missing entity and ``"*"`` any value. `sessions` keeps scans that
    have no session, as the BIDS App specification asks.
    """

    sessions: Sequence[str] = ()
    by_suffix: Mapping[str, Mapping[str, list[Any]]] = field(default_factory=dict)

    def accepts(self, relative: PurePosixPath) -> bool:
        name, datatype = parse_name(relative), relative.parent.name
        found = {"datatype": datatype, "suffix": name.suffix, "extension": name.extension}
        found |= name.entities
        if self.sessions and found.get("ses", self.sessions[0]) not in self.sessions:
            return False
        return all(
            any(_matches(found.get(key), value) for value in values)
            for kind in {name.suffix.lower(), str(name.modality).lower()}
            for key, values in self.by_suffix.get(kind, {}).items()
        )


def read_filter(path: Path | None, sessions: Sequence[str]) -> EntityFilter:
    """Read a filter file in the form that fMRIPrep and MRIQC use."""
    if path is None:
        return EntityFilter(sessions)
    by_suffix: dict[str, dict[str, list[Any]]] = {}
    for suffix, rules in read_json(path, ExitCode.USAGE).items():
        if not isinstance(rules, dict):
            example = '{"t1w": {"acquisition": "mprage"}}'
            raise UserError(
                f"{path}: {suffix!r} must hold entities, as in {example}.", ExitCode.USAGE
            )
        by_suffix[suffix.lower()] = {}
        for key, values in rules.items():
            if key not in _KEYS:
                message = (
                    f"{path}: {key!r} is no BIDS entity. Use one of {', '.join(sorted(_KEYS))}."
                )
                raise UserError(message, ExitCode.USAGE)
            by_suffix[suffix.lower()][_KEYS[key]] = values if isinstance(values, list) else [values]
    return EntityFilter(sessions, by_suffix)


def _matches(found: str | None, wanted: Any) -> bool:
    if found is None or wanted is None:
        return found is wanted
    if found.isdecimal() and str(wanted).isdecimal():  # run-01 is run 1
        return int(found) == int(wanted)
    return wanted == "*" or found.lstrip(".") == str(wanted).lstrip(".")
