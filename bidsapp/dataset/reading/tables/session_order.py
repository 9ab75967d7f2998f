"""The order in time that labels such as ``pre``, ``baseline`` and ``12m`` mean."""

import re
from collections.abc import Collection
from typing import NamedTuple

_OF_WHAT = r"(?:op\w*?|test|treat\w*?|surg\w*?|train\w*?|interv\w*?|therapy|scan|dose|drug)?"
# From the first to the last. Durations lie after the baseline, but not clearly before any word.
_PHASES = (
    r"screen(?:ing)?|sc",
    rf"(?:pre|before){_OF_WHAT}|base(?:line)?|bl|initial|start|test|scan|first",
    r"mid|during|second",
    rf"(?:post|after){_OF_WHAT}|retest|rescan|repeat|third",
    r"follow(?:up)?|fup?|fourth",
    r"final|end|last",
)
_BASELINE = 1
_DAYS = {"h": 1 / 24, "d": 1.0, "w": 7.0, "m": 365.25 / 12, "y": 365.25}
_UNIT = r"(?:hour|hr?|day|d|week|wk?|month|mon?|m|year|yr?)s?"
_DURATION = re.compile(
    rf"(?:post|followup|fu)?(?:\d+{_UNIT}|{_UNIT}\d+)(?:post|followup|fu|later)?"
)


class _Place(NamedTuple):
    """Labels after the baseline can be compared only if they are of one `kind`."""

    phase: int
    numbers: tuple[float, ...]
    kind: str


def in_time_order(labels: Collection[str]) -> list[str] | None:
    """None if the labels do not tell. Numbers count as numbers, and single letters by alphabet."""
    places = {label: _place(label) for label in labels}
    later = {place.kind for place in places.values() if place.phase > _BASELINE}
    ranks = {place[:2] for place in places.values()}
    if len(later) > 1 or "" in later or len(ranks) < len(places):
        return None
    return sorted(places, key=places.__getitem__)


def _place(label: str) -> _Place:
    plain = re.sub(r"^ses-|[\W_]", "", label.casefold())
    numbers = tuple(map(float, re.findall(r"\d+", label)))
    for phase, words in enumerate(_PHASES):
        if re.fullmatch(rf"(?:{words})\d*", plain):
            return _Place(phase, numbers, "word")
    if _DURATION.fullmatch(plain):
        unit = re.sub(r"post|followup|fu|later|\d", "", plain)[0]
        return _Place(len(_PHASES), (numbers[0] * _DAYS[unit],), "duration")
    if re.fullmatch("[a-z]", plain):
        return _Place(len(_PHASES), (ord(plain),), "letter")
    return _Place(len(_PHASES), numbers, re.sub(r"\d+", "#", plain) if numbers else "")
