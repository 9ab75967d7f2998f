"""Which values a stage's findings void, and why."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from bidsapp.checks._check import Checks, Finding, Measures
from bidsapp.checks.measures import CORTICAL, FINE_DEGREES, HEMISPHERES, OFF_THE_MIDDLE

# These columns say what a row is, and are never void.
LABELS = frozenset(
    {"index", "hemi", "name", "kind", "image", "depth", "system", "degree", "mode", "order"}
    | {"ring", "sector", "radius_um"}
)
_FIRST_FINE_DEGREE = 61


@dataclass(frozen=True)
class Reason:
    """A `finding` voids these `measures`, but for the `spared` parts.

    If it is another scan's finding, it reaches only the measures that are `within` that set.
    """

    finding: Finding
    measures: Measures
    spared: frozenset[str] = frozenset()
    within: Measures | None = None

    def concerns(self, name: str) -> bool:
        return all(
            any(fnmatchcase(name, pattern) for pattern in measures.patterns.split())
            for measures in (self.measures, self.within)
            if measures
        )

    def reaches(self, places: Collection[str]) -> bool:
        if self.measures.places and not any(place in places for place in self.measures.places):
            return False
        if not self.measures.is_named:
            return True
        is_total = not any(hemi in places for hemi in HEMISPHERES)
        return any(part in places or (is_total and part in HEMISPHERES) for part in self.parts)

    @property
    def parts(self) -> list[str]:
        return [part for part in self.finding.parts if part not in self.spared]

    @property
    def words(self) -> str:
        """What is void, for the user."""
        named = f" ({', '.join(self.parts)})" if self.measures.is_named else ""
        words = self.measures.words + named
        return (
            f"{self.within.words}, where another scan lacks this: {words}" if self.within else words
        )


class Voids:
    """All that is void of one scan's results in one stage."""

    def __init__(self, reasons: Iterable[Reason] = ()) -> None:
        self.reasons = tuple(dict.fromkeys(reasons))
        self._by_name: dict[str, list[Reason]] = {}

    def of(self, name: str) -> list[Reason]:
        """List the reasons that void this measure anywhere."""
        if name not in self._by_name:
            self._by_name[name] = [reason for reason in self.reasons if reason.concerns(name)]
        return self._by_name[name]

    def has(self, name: str, places: Collection[str] = ()) -> bool:
        """Whether the measure is void at the `places` of one value. A total has none."""
        return any(reason.reaches(places) for reason in self.of(name))

    def metrics(self, stage: str, metrics: Mapping[str, Any]) -> dict[str, Any]:
        return {
            key: None if self.has(f"{stage}.{key}", _side_of(key)) else value
            for key, value in metrics.items()
        }

    def columns(self, table: str, names: Iterable[str]) -> list[str]:
        """List the columns that are void in some row."""
        return [key for key in names if key not in LABELS and self.of(f"{table}.{key}")]

    def row(self, table: str, row: Mapping[str, Any]) -> dict[str, Any]:
        places = places_of(row)
        void = (key for key in self.columns(table, row) if self.has(f"{table}.{key}", places))
        return {**row, **dict.fromkeys(void)}


def places_of(row: Mapping[str, Any]) -> set[str]:
    """What a finding or a set of measures can call a table's row."""
    name = str(row.get("name", ""))
    # The change stage's rates have the cortical regions under their names in aparc+aseg.
    cortical = re.fullmatch(r"ctx-([lr])h-(.+)", name)
    hemi, name = (cortical[1].upper(), cortical[2]) if cortical else (row.get("hemi"), name)
    places = {f"{hemi} {name}", str(hemi), CORTICAL} if hemi else {name, *_side_of(name)}
    places |= {str(row[key]) for key in ("image", "kind") if key in row}
    places |= {*_side_of(f"{row.get('side')}_")}
    if "depth" in row and float(row["depth"]) != 0.5:
        places.add(OFF_THE_MIDDLE)
    if "degree" in row and float(row["degree"]) >= _FIRST_FINE_DEGREE:
        places.add(FINE_DEGREES)
    return places


def _side_of(name: str) -> tuple[str, ...]:
    return (name[0].upper(),) if re.match(r"(?i)(left|right)[-_]", name) else ()


def reasons_of(
    checks: Checks, findings: Sequence[Finding], stored: Mapping[str, Any]
) -> Iterator[Reason]:
    """Find what one stage's `findings` void. `stored` are the values that the conditions test.

    Those of a hemisphere are under ``"left"`` or ``"right"``.
    """
    implied = [check.finding() for check in checks if check.implied and check.implied.holds(stored)]
    for finding in (*findings, *implied):
        values = {**stored, "parts": finding.parts}
        for hemi, side in zip(HEMISPHERES, ("left", "right"), strict=True):
            values |= stored.get(side, {}) if hemi in finding.parts else {}
        for measures in checks.voiding(finding):
            excuses = [other.parts for other in findings if other.code in measures.spared_by]
            if all(excuses) and (not measures.condition or measures.condition.holds(values)):
                reason = Reason(finding, measures, frozenset(x for parts in excuses for x in parts))
                if reason.parts or not measures.is_named:
                    yield reason


def with_parts(voids: Voids, parts: Mapping[Reason, Sequence[str]]) -> Voids:
    """Replace the `parts` of some reasons, as by those of another atlas."""
    return Voids(
        replace(reason, finding=replace(reason.finding, parts=tuple(parts[reason])))
        if reason in parts
        else reason
        for reason in voids.reasons
    )
