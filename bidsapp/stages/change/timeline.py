"""Put a participant's scans in order, and give them times if the tables have any."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bidsapp.checks.change import (
    CONFLICTING_TIMES,
    GUESSED_ORDER,
    INCOMPLETE_TIMES,
    NO_TIMES,
    ROUNDED_AGES,
    SHORT_INTERVAL,
    UNREADABLE_TIMES,
)
from bidsapp.dataset.reading.tables.session_order import in_time_order
from bidsapp.dataset.reading.tables.times import Times
from bidsapp.dataset.scan import Scan
from bidsapp.methods import Finding

# Two ages that were each rounded have this SD between them, in steps.
_ROUNDING_SD_STEPS = 6**-0.5


class Timeline(NamedTuple):
    """The scans in order, with any `years` since the first session and their SD."""

    scans: list[Scan]
    years: dict[Scan, float]
    error_years: float
    findings: list[Finding]

    @property
    def first(self) -> list[Scan]:
        return [scan for scan in self.scans if scan.visit == self.scans[0].visit]

    @property
    def years_in_order(self) -> list[float]:
        return [self.years[scan] for scan in self.scans] if self.years else []

    @property
    def has_rates(self) -> bool:
        return max(self.years.values(), default=0) >= SHORT_INTERVAL.low


def session_of(scan: Scan) -> str:
    return scan.visit.partition("_")[2] or scan.visit


def short_name(scan: Scan) -> str:
    """Name a scan by its entities after the participant's, such as ``ses-1_run-2``."""
    return scan.stem.partition("_")[2] or scan.stem


def natural_order(scans: Sequence[Scan]) -> list[Scan]:
    """Sort with runs of digits as numbers, so ``ses-2`` comes before ``ses-10``."""

    def parts(text: str) -> list[tuple[int, str]]:
        runs = re.findall(r"(\d+)|(\D+)", text.casefold())
        return [(int(digits or -1), words) for digits, words in runs]

    return sorted(scans, key=lambda scan: (parts(scan.visit), parts(scan.stem), scan.stem))


def arrange(scans: Sequence[Scan], times: Times) -> Timeline:
    ordered = natural_order(scans)
    dates, ages = (_of_all(column, ordered) for column in (times.dates, times.ages))
    findings = [
        UNREADABLE_TIMES.finding(problem=problem, is_warning=not dates)
        for problem in times.problems
    ]
    if not (given := dates or ages):
        ordered, doubts = _without_times(ordered, times)
        return Timeline(ordered, {}, 0.0, [*findings, *doubts])
    ordered.sort(key=lambda scan: min(given[x] for x in scans if x.visit == scan.visit))
    years = {scan: given[scan] - min(given.values()) for scan in ordered}
    first, last = ordered[0], ordered[-1]
    if (
        dates
        and ages
        and any(abs(ages[x] - ages[first] - years[x]) > CONFLICTING_TIMES.high for x in ordered)
    ):
        findings.append(
            CONFLICTING_TIMES.finding(
                years[last],
                first=session_of(first),
                last=session_of(last),
                by_ages=ages[last] - ages[first],
            )
        )
    timeline = Timeline(
        ordered, years, 0.0 if dates else _ROUNDING_SD_STEPS * times.age_step_years, findings
    )
    if not timeline.has_rates:
        findings.append(SHORT_INTERVAL.finding(years[last]))
    elif not dates and times.age_step_years == 1:
        findings.append(ROUNDED_AGES.finding(years[last]))
    return timeline


def _of_all(values: Mapping[Scan, float], scans: Sequence[Scan]) -> dict[Scan, float]:
    """Give each scan a time, or none if a session lacks one or all have the same."""
    # Anonymising can leave all sessions with one time.
    of_sessions = {scan.visit: values[scan] for scan in scans if scan in values}
    if any(scan.visit not in of_sessions for scan in scans) or len(set(of_sessions.values())) < 2:
        return {}
    return {scan: values.get(scan, of_sessions[scan.visit]) for scan in scans}


def _without_times(scans: list[Scan], times: Times) -> tuple[list[Scan], list[Finding]]:
    """Order by the labels' meaning, and warn if the times of some sessions contradict it."""
    sessions = list(dict.fromkeys(map(session_of, scans)))
    meant = in_time_order(sessions)
    sessions = meant or sessions
    ordered = sorted(scans, key=lambda scan: sessions.index(session_of(scan)))
    order = (
        f"Sessions are taken in the order of their labels ({', '.join(sessions)}), without rates."
    )
    timed = {session_of(scan) for scan in ordered if scan in times.dates or scan in times.ages}
    findings = []
    if 0 < len(timed) < len(sessions):
        lacking = " and ".join(session for session in sessions if session not in timed)
        findings.append(INCOMPLETE_TIMES.finding(lacking=lacking, order=order))
    partial = (
        {x.visit: column[x] for x in ordered if x in column} for column in (times.dates, times.ages)
    )
    if not meant or any(list(x.values()) != sorted(x.values()) for x in partial):
        findings.append(GUESSED_ORDER.finding(order=order))
    return ordered, findings or [NO_TIMES.finding(order=order)]
