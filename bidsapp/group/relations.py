"""How a study's scans belong together: sessions in their order, and people in families."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations, islice

from bidsapp.dataset.reading.tables.session_order import in_time_order
from bidsapp.dataset.reading.tables.times import read_times
from bidsapp.dataset.scan import Scan
from bidsapp.group.study import Entry, Study

# So many people's dates settle it.
_MOST_PEOPLE = 100
FAMILY_COLUMN = "family_id"


def sessions_in_order(scans: Iterable[Scan]) -> list[str]:
    """Order the sessions by most people's dates or ages, or else by their labels' meaning."""
    people: dict[str, dict[Scan, str]] = {}
    for scan in scans:
        if session := scan.name.entities.get("ses"):
            people.setdefault(scan.participant, {})[scan] = session
    labels = sorted({label for of_person in people.values() for label in of_person.values()})
    followed = (of_person for of_person in people.values() if len(set(of_person.values())) > 1)
    earlier: Counter[tuple[str, str]] = Counter()
    for of_person in islice(followed, _MOST_PEOPLE):
        times = read_times(list(of_person))
        years = {of_person[scan]: value for scan, value in (times.dates or times.ages).items()}
        earlier.update((a, b) for a in years for b in years if years[a] < years[b])
    ordered = in_time_order(labels) or labels
    later = Counter(b if earlier[a, b] >= earlier[b, a] else a for a, b in combinations(ordered, 2))
    return sorted(ordered, key=later.__getitem__)


def family_labels(study: Study, entries: Sequence[Entry]) -> list[str]:
    """Label each scan's family. Someone without a label is a family of their own."""
    named = zip(study.entries, study.texts(FAMILY_COLUMN, study.entries), strict=True)
    families = {entry.scan.participant: f"family {name}" for entry, name in named if name}
    people = (entry.scan.participant for entry in entries)
    return [families.get(person, f"person {person}") for person in people]
