"""Which participants are relatives, and so one unit of the statistics."""

from collections.abc import Sequence

from bidsapp.group.study import Entry, Study

FAMILY_COLUMN = "family_id"


def family_labels(study: Study, entries: Sequence[Entry]) -> list[str]:
    """Label each scan's family. Someone without a label is a family of their own."""
    named = zip(study.entries, study.texts(FAMILY_COLUMN, study.entries), strict=True)
    families = {entry.scan.participant: f"family {name}" for entry, name in named if name}
    people = (entry.scan.participant for entry in entries)
    return [families.get(person, f"person {person}") for person in people]
