"""Select scans by their entities."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.names import MODALITIES, entities_of, entity_names, parse_name, plain_value
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

# One filter file may serve other BIDS Apps too, whose keys are accepted and have no effect here.
_OTHER_KINDS = (
    "pdw pdt2 mp2rage t2w flair roi fmap bold sbref pet asl m0scan epi phasediff magnitude "
    "fieldmap t2starw t1map t2map t1rho angio inplanet1 inplanet2 eeg meg ieeg events physio"
)
_KINDS = sorted(
    {*_OTHER_KINDS.split()}
    | {word.lower() for name, kind in MODALITIES.items() for word in (name, *kind.suffixes)}
)


@dataclass(frozen=True)
class EntityFilter:
    """The user's choice of sessions and entities.

    `by_suffix` maps a lower-case suffix or ``micr`` to the values that each entity may take.

    Among them, None accepts a missing entity and ``"*"`` any value. `sessions` keeps scans that
    have no session, as the BIDS App specification asks.
    """

    sessions: Sequence[str] = ()
    by_suffix: Mapping[str, Mapping[str, list[Any]]] = field(default_factory=dict)

    def accepts(self, relative: PurePosixPath) -> bool:
        name = parse_name(relative)
        if self.sessions and name.entities.get("ses", self.sessions[0]) not in self.sessions:
            return False
        kinds = {name.suffix, str(name.modality), "PDw" if name.suffix == "PDT2" else ""}
        kinds |= {"fmap"} & {relative.parent.name}
        rules = [rule for kind in kinds for rule in self.by_suffix.get(kind.lower(), {}).items()]
        entities = entities_of(relative) if rules else {}
        return all(
            any(_matches(entities.get(key), value) for value in values) for key, values in rules
        )


def read_filter(path: Path | None, sessions: Sequence[str]) -> EntityFilter:
    """Read a filter file in the form that fMRIPrep and MRIQC use."""
    if path is None:
        return EntityFilter(sessions)
    by_suffix: dict[str, dict[str, list[Any]]] = {}
    names = entity_names()
    for suffix, rules in read_json(path, ExitCode.USAGE).items():
        if not isinstance(rules, dict):
            example = '{"t1w": {"acquisition": "mprage"}}'
            raise UserError(
                f"{path}: {suffix!r} must hold entities, as in {example}.", ExitCode.USAGE
            )
        if suffix.lower() not in _KINDS:
            nearest = difflib.get_close_matches(suffix.lower(), _KINDS)
            nearest.sort(key=lambda kind: kind[0] != suffix.lower()[0])
            advice = f"Did you mean {nearest[0]}?" if nearest else "Use t1w, pdw, dwi or micr."
            raise UserError(f"{path}: {suffix!r} is no kind of scan. {advice}", ExitCode.USAGE)
        by_suffix.setdefault(suffix.lower(), {})
        for key, values in rules.items():
            if key not in names:
                message = (
                    f"{path}: {key!r} is no BIDS entity. Use one of {', '.join(sorted(names))}."
                )
                raise UserError(message, ExitCode.USAGE)
            by_suffix[suffix.lower()][names[key]] = values if isinstance(values, list) else [values]
    return EntityFilter(sessions, by_suffix)


def _matches(value: str | None, wanted: Any) -> bool:
    if value is None or wanted is None:
        return value is wanted
    return wanted == "*" or value == plain_value(wanted)
