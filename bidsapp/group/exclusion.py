"""Decide which scans the comparisons leave out. They all stay in the tables.

The user's reasons and the list's name may tell of a person, so neither is kept.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from bidsapp.dataset.reading.tables.exclusions import Exclusion, named_exclusions, read_exclusions
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Row

_LISTED = "listed for --exclude"


def read_listed(study: Study, path: Path, earlier: Collection[str]) -> list[str]:
    """Return the names. One that fits nobody is probably mistyped, which would leave a scan in.

    The `earlier` ones have fitted, though their scans and results may have been deleted since.
    """
    listed = read_exclusions(path, study.everyone)
    for one in listed:
        if one.name not in earlier and not _is_known(study, one):
            raise UserError(
                f"{one.place}: {one.given!r} names no participant or scan of the study. Remove it, "
                "or write a name such as sub-01, sub-01_ses-a or sub-01_ses-a_T1w.",
                ExitCode.USAGE,
            )
    is_listed = (any(one.matches(entry.scan) for one in listed) for entry in study.entries)
    if not study.selection and all(is_listed):
        raise UserError(
            f"{path} would leave out every scan. List only those to leave out, or add a column "
            "exclude that says yes or no.",
            ExitCode.USAGE,
        )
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
