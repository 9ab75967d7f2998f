"""The order in time that labels such as ``pre``, ``baseline`` and ``12m`` mean."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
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
_UNCLEAR_PAIRS = (
    # A follow-up may come after the end of a treatment.
    (r"\bend\b", rf"\b(?:{_PHASES[4]})\d*\b"),
    # Beside hours, m may be minutes.
    (r"\d+m\b|\bm\d", r"\d+h(?:r|our)?s?\b|\bh(?:r|our)?\d"),
)
# Time before an event counts down, and a date that ends in its year does not count at all.
_NOT_RISING = re.compile(
    rf"(?:pre|before|minus){_OF_WHAT}(?:\d+{_UNIT}|{_UNIT}\d+)|\d+{_UNIT}(?:pre|before){_OF_WHAT}"
    r"|[a-z]*minus\d+|[0-3]\d[0-3]\d(?:19|20)\d\d"
)


class _Place(NamedTuple):
    """A label's place in time.

    Labels after the baseline can be compared only if they are of one `kind`.
    """

    phase: int
    numbers: tuple[float, ...]
    kind: str


def in_time_order(labels: Collection[str]) -> list[str] | None:
    """Sort session labels by time, or give None if they do not tell.

    Numbers count as numbers, and single letters by alphabet.
    """
    places = {label: _place(label) for label in labels}
    later = {place.kind for place in places.values() if place.phase > _BASELINE}
    ranks = {place[:2] for place in places.values()}
    if len(later) > 1 or "" in later or len(ranks) < len(places) or _has_two_readings(places):
        return None
    return sorted(places, key=places.__getitem__)


def _has_two_readings(places: Mapping[str, _Place]) -> bool:
    """Tell whether the labels are as common in another order as in that of their places."""
    words = [place.phase for place in places.values() if place.kind == "word"]
    # pre1, post1, pre2, post2
    has_rounds = sum(count > 1 for count in Counter(words).values()) > 1
    text = " ".join(map(_plain, places))
    return has_rounds or any(
        re.search(first, text) and re.search(second, text) for first, second in _UNCLEAR_PAIRS
    )


def _plain(label: str) -> str:
    return re.sub(r"^ses-|[\W_]", "", label.casefold())


def _place(label: str) -> _Place:
    plain = _plain(label)
    numbers = tuple(map(float, re.findall(r"\d+", label)))
    for phase, words in enumerate(_PHASES):
        if re.fullmatch(rf"(?:{words})\d*", plain):
            return _Place(phase, numbers, "word")
    if _DURATION.fullmatch(plain):
        unit = re.sub(r"post|followup|fu|later|\d", "", plain)[0]
        return _Place(len(_PHASES), (numbers[0] * _DAYS[unit],), "duration")
    if _NOT_RISING.fullmatch(plain):
        return _Place(len(_PHASES), numbers, "")
    if re.fullmatch("[a-z]", plain):
        return _Place(len(_PHASES), (ord(plain),), "letter")
    return _Place(len(_PHASES), numbers, re.sub(r"\d+", "#", plain) if numbers else "")
