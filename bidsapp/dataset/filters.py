"""Select scans by their entities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from bids.layout import parse_file_entities
from bids.layout.models import Config

from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_SHORT_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}


@dataclass(frozen=True)
class EntityFilter:
    """`by_suffix` maps a lower-case suffix to the values that each entity may take.

    Among them, None accepts a missing entity and ``"*"`` any value. `sessions` keeps scans that
    have no session, as the BIDS App specification asks.
    """

    sessions: Sequence[str] = ()
    by_suffix: Mapping[str, Mapping[str, list[Any]]] = field(default_factory=dict)

    def accepts(self, relative: PurePosixPath) -> bool:
        entities = parse_entities(relative)
        if self.sessions and entities.get("session", self.sessions[0]) not in self.sessions:
            return False
        rules = self.by_suffix.get(entities["suffix"].lower(), {})
        return all(
            any(_matches(entities.get(name), value) for value in values)
            for name, values in rules.items()
        )


def parse_entities(relative: PurePosixPath) -> dict[str, Any]:
    """The entities of a path below the dataset, by pybids's names."""
    return dict(parse_file_entities(f"/{relative}", config=[_bids_names()]))


def read_filter(path: Path | None, sessions: Sequence[str]) -> EntityFilter:
    """Read a filter file in the form that fMRIPrep and MRIQC use."""
    if path is None:
        return EntityFilter(sessions)
    known = set(_bids_names().entities)
    by_suffix: dict[str, dict[str, list[Any]]] = {}
    for suffix, rules in read_json(path, ExitCode.USAGE).items():
        if not isinstance(rules, dict):
            example = '{"t1w": {"acquisition": "mprage"}}'
            raise UserError(
                f"{path}: {suffix!r} must hold entities, as in {example}.", ExitCode.USAGE
            )
        by_suffix[suffix.lower()] = {}
        for key, values in rules.items():
            name = _SHORT_NAMES.get(key, str(key))
            if name not in known:
                message = (
                    f"{path}: {key!r} is no BIDS entity. Use one of {', '.join(sorted(known))}."
                )
                raise UserError(message, ExitCode.USAGE)
            by_suffix[suffix.lower()][name] = values if isinstance(values, list) else [values]
    return EntityFilter(sessions, by_suffix)


@cache
def _bids_names() -> Config:
    return Config.load("bids")


def _matches(found: Any, wanted: Any) -> bool:
    if found is None or wanted is None:
        return found is wanted
    if isinstance(found, int) and str(wanted).isdecimal():  # run-01 is run 1
        return found == int(wanted)
    return wanted == "*" or str(found) == str(wanted)
