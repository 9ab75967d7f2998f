"""Which of the users' values may stand in tables that get shared: numbers and categories."""

import re
from collections import Counter
from collections.abc import Iterable

from bidsapp.dataset.reading.tables.user_columns import UserColumn, is_number

# By a column's name: what identifies a person or tells a date, even if it is a number or repeats
_IDENTIFYING = re.compile(
    r"(^|_)((first|last|sur|given|family|full|middle|maiden|nick|vor|nach)_?names?|initials"
    r"|dob|yob|born|birth_?(day|year|month)|(year|month|day)_of_birth|\w*dat(e|um)(time)?"
    r"|acq_time|timestamp|mrn|ssn|nhs|\w*phone|mobile|e_?mail|address|street|zip|post(al)?_?code"
    r"|\w*serial\w*|comments?|notes?|remarks?"
    r"|(patient|record|hospital|insurance|accession|case)_?(id|no|nr|num|number))(_|$)"
    r"|^((patient|participant|subject|person)s?_?)?names?$"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_OR_TIME = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}|\d:\d\d|^(19|20)\d\d[-/]\d\d$|^\d\d/(19|20)\d\d$"
    r"|^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\D?\d{4,6})?$"
    rf"|\d[ .-]*{_MONTH}[ .,-]*\d\d|^{_MONTH}[ .,-]+\d+",
    re.IGNORECASE,
)
# These are categories even in a study so small that no two people share a level.
_CATEGORIES = {
    *("sex", "gender", "handedness", "species", "strain", "strain_rrid", "genotype"),
    *("group", "diagnosis", "treatment", "condition", "site", "family_id"),
}
_MOST_LEVELS = 30
_LONGEST_LEVEL = 40
_LONGEST_NUMBER = 8


def shared_values(
    column: UserColumn, cells: Iterable[tuple[str, str]], categories: Iterable[str] = ()
) -> set[str]:
    """Choose those of a column's texts that may be shared.

    `cells` pair participants with texts, and `categories` name columns that hold groups.
    """
    people = Counter(text for _, text in set(cells) if text)
    if _IDENTIFYING.search(column.name):
        return set()
    dates = set(filter(_DATE_OR_TIME.search, people))
    numbers = set(filter(is_number, people))
    # One number may look like a date by chance.
    if dates - numbers or 2 * len(dates) > len(people):
        return set()
    if column.is_coded:
        return set(people)
    if 2 * sum(people[text] for text in numbers) > people.total():
        return numbers | {x for x in people if len(x) <= _LONGEST_NUMBER and x[0].isdigit()}
    levels = {text for text in people if len(text) <= _LONGEST_LEVEL}
    if column.name in (*_CATEGORIES, *categories):
        return levels
    if len(set(map(str.casefold, people))) > min(_MOST_LEVELS, (people.total() + 1) / 2):
        return set()
    return {text for text in levels if people[text] > 1 or " " not in text}
