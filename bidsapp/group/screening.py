"""Leave out of the comparisons what must not stand for its participant."""

from collections.abc import Mapping

from bidsapp.group.study import Entry, Study
from bidsapp.group.tables import Row
from bidsapp.stages.change.screening import too_poor

# A scan with one of these warnings is worse than its repeat without any.
_FLAWS = {
    "tissue": {"low_quality", "noisy", "motion", "blurred", "coarse_voxels", "contrast_agent"},
    "fibres": {"large_motion", "slices_replaced", "signal_drift", "uneven_signal"},
}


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
    """A session's scans are averaged, so a ruined one would spoil its good repeat."""
    for stage, flaws in _FLAWS.items():
        sessions: dict[str, list[Entry]] = {}
        for entry in (one for one in study.finished(stage) if not one.left_out):
            sessions.setdefault(entry.scan.visit, []).append(entry)
        for repeats in (one for one in sessions.values() if len(one) > 1):
            poor = {
                x for x in repeats if flaws & _warnings(x, stage) or tables[stage][x]["outlier"]
            }
            if len(poor) == len(repeats) and stage == "tissue":
                worst = too_poor({one.scan: one.records[stage] for one in repeats})
                poor = {one for one in repeats if one.scan in worst}
            for entry in poor if len(poor) < len(repeats) else ():
                entry.left_out.append("poorer than its repeat")


def _warnings(entry: Entry, stage: str) -> set[str]:
    return {one["code"] for one in entry.records[stage].findings if one["is_warning"]}
