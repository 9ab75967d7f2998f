"""Leave out the scans that the user lists, and those that must not stand for their participant."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from bidsapp.dataset.reading.tables.exclusions import Exclusion, named_exclusions, read_exclusions
from bidsapp.errors import ExitCode, UserError
from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Row
from bidsapp.stages.change.screening import too_poor

_LISTED = "listed for --exclude"
# A scan with one of these warnings is worse than its repeat without any.
_FLAWS = {
    "tissue": {"low_quality", "noisy", "motion", "blurred", "coarse_voxels", "contrast_agent"},
    "fibres": {"large_motion", "slices_replaced", "signal_drift", "uneven_signal"},
}


def read_listed(study: Study, path: Path, earlier: Collection[str]) -> list[str]:
    """Read the names to leave out. One that fits nobody is a typo, which would leave a scan in.

    The `earlier` ones have fitted, though their scans and results may have been deleted since.
    """
    listed = read_exclusions(path, study.everyone)
    for exclusion in listed:
        if exclusion.name not in earlier and not _is_known(study, exclusion):
            raise UserError(
                f"{exclusion.place}: {exclusion.given!r} names no participant or scan of the "
                "study. Remove it, or write a name such as sub-01, sub-01_ses-a or "
                "sub-01_ses-a_T1w.",
                ExitCode.USAGE,
            )
    is_listed = (
        any(exclusion.matches(entry.scan) for exclusion in listed) for entry in study.entries
    )
    if not study.selection and all(is_listed):
        raise UserError(
            f"{path} would leave out every scan. List only those to leave out, or add a column "
            "exclude that says yes or no.",
            ExitCode.USAGE,
        )
    return list(dict.fromkeys(exclusion.name for exclusion in listed))


def exclude_listed(study: Study, names: Sequence[str]) -> None:
    listed: dict[str, list[Exclusion]] = {}
    for exclusion in named_exclusions(names):
        listed.setdefault(exclusion.participant, []).append(exclusion)
    for entry in study.entries:
        if any(
            exclusion.matches(entry.scan) for exclusion in listed.get(entry.scan.participant, ())
        ):
            entry.left_out.append(_LISTED)


def exclude_outliers(rows: Mapping[Entry, Row]) -> None:
    for entry, row in rows.items():
        if row.get("outlier"):
            entry.left_out.append(f"outlier by {row['outlier_reason'].replace(',', ', ')}")


def _is_known(study: Study, exclusion: Exclusion) -> bool:
    """Tell whether it names any scan, even one that is not selected or no longer in the dataset."""
    if exclusion.participant not in study.everyone:
        return False
    return (
        not (exclusion.entities or exclusion.suffix)
        or any(exclusion.matches(entry.scan) for entry in study.entries)
        or any(map(exclusion.matches, study.all_scans(exclusion.participant)))
    )


def exclude_strangers(study: Study) -> None:
    for entry in study.entries:
        record = entry.records.get("change")
        if (
            record
            and record.status == "skipped"
            and "different_person" in _warnings(entry, "change")
        ):
            entry.left_out.append("may show another person")


def exclude_poorer_repeats(study: Study, tables: Mapping[str, Mapping[Entry, Row]]) -> None:
    """Leave out a ruined scan beside its good repeat, with which it would be averaged."""
    for stage, flaws in _FLAWS.items():
        sessions: dict[str, list[Entry]] = {}
        for entry in (entry for entry in study.finished(stage) if not entry.left_out):
            sessions.setdefault(entry.scan.visit, []).append(entry)
        for repeats in (runs for runs in sessions.values() if len(runs) > 1):
            poor = {
                x for x in repeats if flaws & _warnings(x, stage) or tables[stage][x]["outlier"]
            }
            if len(poor) == len(repeats) and stage == "tissue":
                worst = too_poor({entry.scan: entry.records[stage] for entry in repeats})
                poor = {entry for entry in repeats if entry.scan in worst}
            for entry in poor if len(poor) < len(repeats) else ():
                entry.left_out.append("poorer than its repeat")


def _warnings(entry: Entry, stage: str) -> set[str]:
    return {finding["code"] for finding in entry.records[stage].findings if finding["is_warning"]}
