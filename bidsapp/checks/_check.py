"""What a check declares, and the finding that it gives."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf, isnan, nan
from typing import Any, Self


@dataclass(frozen=True)
class Finding:
    """Something that the reader of a result should know.

    Attributes
    ----------
    code : str
        A stable name for scripts, such as ``"brain_cut_off"``.
    message : str
        What was found, what it affects and what to do.
    is_warning : bool
        True if the result is doubtful, False for a note.
    parts : tuple of str
        What it names: hemispheres as ``"L"``, cortical regions as ``"L insula"``, structures as
        ``"Left-Thalamus"``, or images.
    """

    code: str
    message: str
    is_warning: bool = True
    parts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Condition:
    """A test of the values that a stage has stored, and the `words` for it in the manual.

    Declarations are pickled for the workers, so `holds` cannot be a lambda or a closure.
    """

    words: str
    holds: Callable[[Mapping[str, Any]], bool]

    def __and__(self, other: "Condition") -> "Condition":
        words = f"{self.words} and {other.words}"
        return Condition(words, partial(_joined, all, (self, other)))

    def __or__(self, other: "Condition") -> "Condition":
        words = f"{self.words}, or {other.words}"
        return Condition(words, partial(_joined, any, (self, other)))


def beyond(measure: str, *, low: float = -inf, high: float = inf) -> Condition:
    """Require that the stored `measure` lies outside these limits. One not stored does not."""

    words = f"exceeds {high:,g}" if low == -inf else f"is outside {low:,g} to {high:,g}"
    return Condition(f"`{measure}` {words}", partial(_is_beyond, measure, low, high))


def _is_beyond(measure: str, low: float, high: float, stored: Mapping[str, Any]) -> bool:
    return (value := stored.get(measure)) is not None and not low <= value <= high


def _joined(
    join: Callable[[Iterable[bool]], bool], parts: Iterable[Condition], stored: Mapping[str, Any]
) -> bool:
    return join(part.holds(stored) for part in parts)


@dataclass(frozen=True)
class Measures:
    """A set of values that a check can void.

    Attributes
    ----------
    words : str
        The set's name in the manual and the reports.
    patterns : str
        Globs, parted by blanks, over ``<stage>.<metric>``, ``<table>.<column>`` and the names of
        maps. A table or a map has its name in its product's `measure`.
    places : tuple of str
        If there are any, only values at one of them count, such as ``("L", "R")``.
    is_named : bool
        Only values at the finding's `parts` count. A hemisphere takes the brain's totals with it.
    condition : Condition, optional
        What must hold besides the finding.
    spared_by : tuple of str
        Codes that excuse the parts that they name, or all if they name none.
    """

    words: str
    patterns: str
    places: tuple[str, ...] = ()
    is_named: bool = False
    condition: Condition | None = None
    spared_by: tuple[str, ...] = ()

    def when(self, condition: Condition) -> Self:
        return replace(self, condition=condition)

    def named(self, words: str) -> Self:
        return replace(self, words=words, is_named=True)

    def unless(self, *codes: str) -> Self:
        return replace(self, spared_by=codes)


@dataclass(frozen=True, eq=False)
class Check:
    """A warning that a stage may give, or a note if it has no `remedy`.

    Attributes
    ----------
    code : str
    cause, message : str
        For the manual and for the user. Both are formatted with the limits by their names, and
        the message also with the `value` and what else the caller gives.
    remedy : str
    measure : str
        The key under which `Checks.judge` finds the value.
    low, high : float
        A value within these passes.
    note_up_to : float, optional
        Up to this value the finding is only a note, and voids nothing.
    limits : dict
        Any further numbers that decide it.
    voids : sequence of Measures
    implied : Condition, optional
        No finding is stored for such a check: it follows from any record of which this holds.
    """

    code: str
    cause: str
    message: str
    remedy: str = ""
    measure: str = ""
    low: float = -inf
    high: float = inf
    note_up_to: float | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    voids: Sequence[Measures] = ()
    implied: Condition | None = None

    def fails(self, value: float) -> bool:
        return bool(value < self.low or value > self.high)

    def is_slight(self, value: float) -> bool:
        return bool(self.note_up_to is not None and value <= self.note_up_to)

    def finding(
        self,
        value: float = nan,
        *,
        parts: Iterable[str] = (),
        is_warning: bool = True,
        **words: object,
    ) -> Finding:
        """Word the finding for this value."""
        message = self.message.format(value=value, **self._numbers, **words)
        is_warning = bool(is_warning and self.remedy and not self.is_slight(value))
        return Finding(self.code, message, is_warning, tuple(parts))

    def test(self, value: float, *, parts: Iterable[str] = (), **words: Any) -> list[Finding]:
        """Give the finding if the value fails, and else none."""
        return [self.finding(value, parts=parts, **words)] if self.fails(value) else []

    def worded(self, message: str) -> Self:
        """Copy the check with another message."""
        return replace(self, message=message)

    @property
    def raised_when(self) -> str:
        return re.sub(r"(?<=\d)%", " %", self.cause.format(**self._numbers))

    @property
    def _numbers(self) -> dict[str, float | None]:
        return {"low": self.low, "high": self.high, "note_up_to": self.note_up_to, **self.limits}


class Checks(list[Check]):
    """A table of checks, in the manual's order."""

    def add(self, code: str, cause: str, message: str, remedy: str = "", **more: Any) -> Check:
        """Declare a `Check` in this table."""
        self.append(check := Check(code, cause, message, remedy, **more))
        return check

    def judge(self, measured: Mapping[str, float]) -> Iterator[Finding]:
        """Apply each check whose measure is there. A measure that came out as NaN fails."""
        for check in self:
            value = measured.get(check.measure)
            if value is not None and (isnan(value) or check.fails(value)):
                yield check.finding(value)

    def voiding(self, finding: Finding) -> list[Measures]:
        """List what the finding's check may void."""
        of_code = (check for check in self if check.code == finding.code)
        counting = (check for check in of_code if finding.is_warning or not check.remedy)
        return list(dict.fromkeys(measures for check in counting for measures in check.voids))
