"""When a participant's scans were made, from the sessions and scans tables."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from bidsapp.dataset.annex import is_tracked
from bidsapp.dataset.finding.discovery import list_participants
from bidsapp.dataset.reading.tables.user_columns import as_number
from bidsapp.dataset.reading.tables.user_tables import MISSING, Labels, label_key, table_rows
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_DAYS_PER_YEAR = 365.25
_YEARS_PER_UNIT = {"y": 1.0, "m": 1 / 12, "w": 7 / _DAYS_PER_YEAR, "d": 1 / _DAYS_PER_YEAR}
_AGE_UNIT = re.compile(r"y|m(o|th|$)|w|d(ay|p[fn]|$)")
_OLDEST_YEARS = 120
# BIDS caps ages here, so two such ages give no interval.
_CAPPED_AGE = re.compile(r"(89|90) ?\+")
_FIRST_NUMBER = re.compile(r"\d+([.,]\d+)?")
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)


@dataclass
class Times:
    """When a participant's scans were made.

    By scan, where known, `dates` are in years from an arbitrary day, and `ages` in years.

    `age_step_years` is the ages' unit if all are whole numbers of it, or else 0. `any_age` is the
    youngest, and also takes a participant's single age. `problems` name what could not be read.
    """

    dates: dict[Scan, float] = field(default_factory=dict)
    ages: dict[Scan, float] = field(default_factory=dict)
    age_step_years: float = math.inf
    any_age: float | None = None
    problems: list[str] = field(default_factory=list)


class _Cell(NamedTuple):
    place: str
    text: str
    scans: Sequence[Scan]


def read_times(scans: Sequence[Scan]) -> Times:
    """Read the times of one participant's scans. A scan's own row comes before its session's."""
    times = Times()
    for path, find in _tables(scans):
        try:
            rows = [(place, row, find(place, row)) for place, row in _rows(path)]
            dates, ages = (
                [
                    _Cell(place, row[column], meant)
                    for place, row, meant in rows
                    if meant is not None and row.get(column, "").casefold() not in MISSING
                ]
                for column in ("acq_time", "age")
            )
            _take(dates, _date, times.dates, times.problems)
            if ages:
                _take_ages(ages, _age_unit_years(path, scans[0].bids_dir), times)
        except UserError as error:
            times.problems.append(str(error))
    return times


def _take_ages(cells: Sequence[_Cell], unit_years: float, times: Times) -> None:
    for cell in cells:
        # A range such as 22-25 still says whether the skull grows.
        if (start := _FIRST_NUMBER.match(cell.text)) and (
            years := as_number(start[0]) * unit_years
        ) <= _OLDEST_YEARS:
            times.any_age = years if times.any_age is None else min(years, times.any_age)
            if cell.scans:
                step = unit_years * as_number(start[0]).is_integer()
                times.age_step_years = min(times.age_step_years, step)
    exact = [cell for cell in cells if not _CAPPED_AGE.fullmatch(cell.text)]
    _take(exact, partial(_age, unit_years=unit_years), times.ages, times.problems)


def _take(
    cells: Sequence[_Cell],
    parse: Callable[[str, str], float],
    values: dict[Scan, float],
    problems: list[str],
) -> None:
    """Parse the cells into `values`.

    A cell that is unreadable, or contradicts an earlier one, leaves its scans without one.
    """
    seen: dict[Scan, float] = {}
    for place, text, scans in (cell for cell in cells if cell.scans):
        try:
            value = parse(text, place)
            if any(seen.setdefault(scan, value) != value for scan in scans):
                message = f"{place}: the time is unlike in an earlier row. Keep one."
                raise UserError(message, ExitCode.BAD_DATA)
            values |= dict.fromkeys(scans, value)
        except UserError as error:
            problems.append(str(error))
            for scan in scans:
                values.pop(scan, None)


_Finder = Callable[[str, Mapping[str, str]], list[Scan] | None]


def _tables(scans: Sequence[Scan]) -> Iterator[tuple[Path, _Finder]]:
    """List the tables that may hold times, from the most general on.

    Each comes with a function that gives a row's scans, or None for another participant's row.
    """
    root, label = scans[0].bids_dir, scans[0].participant

    def by_session(_: str, row: Mapping[str, str]) -> list[Scan]:
        wanted = label_key(row["session_id"], "ses") if row.get("session_id") else None
        sessions = {scan: scan.name.entities.get("ses") for scan in scans}
        exact = [x for x, session in sessions.items() if f"ses-{session}" == row.get("session_id")]
        return exact or [
            x for x, session in sessions.items() if session and label_key(session, "ses") == wanted
        ]

    def by_participant(place: str, row: Mapping[str, str]) -> list[Scan] | None:
        given = row.get("participant_id", "")
        is_own = given == f"sub-{label}" or (
            label_key(given, "sub") == label_key(label, "sub")
            and Labels(list_participants(root)).match(given, place) == label
        )
        return by_session(place, row) if is_own else None

    def by_file(_: str, row: Mapping[str, str]) -> list[Scan]:
        name = PurePosixPath(row.get("filename", "").replace("\\", "/")).name.partition(".")[0]
        return [scan for scan in scans if scan.relative.name.partition(".")[0] == name]

    yield root / "participants.tsv", by_participant
    yield root / "sessions.tsv", by_participant
    yield root / f"sub-{label}" / f"sub-{label}_sessions.tsv", by_session
    yield root / f"sub-{label}" / f"sub-{label}_scans.tsv", by_file
    for folder, visit in {scan.folder.parent: scan.visit for scan in scans}.items():
        yield root / folder / f"{visit}_scans.tsv", by_file


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    kind = path.stem.rpartition("_")[2] if "_" in path.stem else ""
    column = {"scans": "filename", "sessions": "session_id"}.get(kind, "participant_id")
    if not path.is_file():
        return table_rows(path, [column]) if is_tracked(path) else iter(())
    return iter(_rows_as_of(path, column, path.stat().st_ctime_ns, path.stat().st_size))


@lru_cache(maxsize=16)
def _rows_as_of(path: Path, column: str, *_: int) -> list[tuple[str, dict[str, str]]]:
    """Cache a table, since the group level asks it once for each participant."""
    return list(table_rows(path, [column]))


def _age_unit_years(table: Path, root: Path) -> float:
    kind = table.stem.rpartition("_")[2]
    for path in (table.with_suffix(".json"), root / f"{kind}.json"):
        keys = read_json(path, ExitCode.BAD_DATA) if is_tracked(path) else {}
        about: Any = next((entry for key, entry in keys.items() if key.casefold() == "age"), None)
        if isinstance(about, dict) and (unit := str(about.get("Units") or "").strip(" ()")):
            if _AGE_UNIT.match(unit.casefold()):
                return _YEARS_PER_UNIT[unit[0].casefold()]
            raise _unreadable(
                str(path), "age's unit", unit, "which is not years, months, weeks or days"
            )
    return 1.0


def _age(text: str, place: str, *, unit_years: float) -> float:
    try:
        years = as_number(text) * unit_years
    except ValueError:
        years = math.nan
    if not 0 <= years <= _OLDEST_YEARS:
        advice = "which is no age. Give a number, and its unit in the sidecar unless it is years"
        raise _unreadable(place, "age", text, advice)
    return years


def _date(text: str, place: str) -> float:
    """Parse a date as years. Only year, month and day, in this order, are the same everywhere."""
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", text))
    except ValueError as error:
        # The message goes into the report, so it does not quote the time.
        message = f"{place}: the acq_time is no date. Write it as 2021-03-28T14:05:00."
        raise UserError(message, ExitCode.BAD_DATA) from error
    days = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / (24 * 3600)
    return days / _DAYS_PER_YEAR


def _unreadable(place: str, what: str, text: str, advice: str) -> UserError:
    return UserError(f"{place}: the {what} is {text!r:.40}, {advice}.", ExitCode.BAD_DATA)
