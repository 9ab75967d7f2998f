"""The order of a study's sessions."""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations, islice

from bidsapp.dataset.reading.tables.session_order import in_time_order
from bidsapp.dataset.reading.tables.times import read_times
from bidsapp.dataset.scan import Scan

# So many people's dates settle it.
_MOST_PEOPLE = 100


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
