"""Decide which scans the comparisons leave out. They all stay in the tables.

The user's reasons and the list's name may tell of a person, so neither is kept.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bidsapp.dataset.reading.tables.exclusions import Exclusion, named_exclusions, read_exclusions
from bidsapp.errors import ExitCode, UserError
from bidsapp.workflow.group.study import Entry, Study
from bidsapp.workflow.group.tables import Row

_LISTED = "listed for --exclude"


def read_listed(study: Study, path: Path) -> list[str]:
    """Return the names. One that fits nobody is probably mistyped, which would leave a scan in."""
    listed, unknown = read_exclusions(path, study.everyone), []
    for one in listed:
        if not _is_known(study, one):
            unknown.append(f"{one.place}: {one.given!r} names no participant or scan of the study.")
    if unknown and len(unknown) == len(listed):
        advice = "Write names such as sub-01, sub-01_ses-a or sub-01_ses-a_T1w."
        raise UserError(f"{unknown[0]} {advice}", ExitCode.USAGE)
    for message in unknown:
        study.warn(f"{message} Nothing is left out for it.")
    return list(dict.fromkeys(one.name for one in listed))


def exclude_listed(study: Study, names: Sequence[str]) -> None:
    listed: dict[str, list[Exclusion]] = {}
    for one in named_exclusions(names):
        listed.setdefault(one.participant, []).append(one)
    for entry in study.entries:
        if any(one.matches(entry.scan) for one in listed.get(entry.scan.participant, ())):
            entry.left_out.append(_LISTED)


def exclude_outliers(rows: Mapping[Entry, Row]) -> None:
    for entry, row in rows.items():
        if row.get("outlier"):
            entry.left_out.append(f"outlier by {row['outlier_reason'].replace(',', ', ')}")


def _is_known(study: Study, exclusion: Exclusion) -> bool:
    """It may name a scan that is not selected, or no longer in the dataset."""
    if exclusion.participant not in study.everyone:
        return False
    return (
        not (exclusion.entities or exclusion.suffix)
        or any(exclusion.matches(entry.scan) for entry in study.entries)
        or any(map(exclusion.matches, study.all_scans(exclusion.participant)))
    )
