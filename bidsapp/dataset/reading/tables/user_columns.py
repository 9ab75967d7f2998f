"""What one of the users' columns means: numbers, codes or levels, and which values are missing."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bidsapp.dataset.reading.tables.user_tables import MISSING
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.formula import normal_name

# Among numbers. Among words, these may be a level, as in medication: none.
_MISSING_NUMBER = {"none", "unknown", "nd"}
_MEANS_MISSING = {*MISSING, "not available", "missing value", "missing data", "no data"} - {"", "-"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# A comma before exactly three digits may also group thousands, and so may a point before zeros.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3}|\.\d00)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
# BIDS caps ages for privacy.
_CAPPED_AGE = re.compile(r"(89|90) ?\+")
_CODE_FOR_MISSING = re.compile(r"(-9+|-8{2,}|-7{2,}|-1|9{3,}8?|8{3,}|7{3,})([.,]0+)?")
# Thousands in groups, where that mark cannot be the decimal one: 1 000, 1'000.5, 1.000,5, 1,000,000
_GROUPED = re.compile(
    r"[-+]?\d{1,3}(?:([ '\u2019])\d{3}(?:\1\d{3})*(?:[.,]\d+)?"
    r"|([.,])\d{3}(?:(?:\2\d{3})+|(?:\2\d{3})*(?!\2)[.,]\d+))"
)
_OLDEST_YEARS = 120
# By a column's name: a quantity whose values lie on both sides of zero
_SIGNED = re.compile(
    r"(^|_)(change|diff(erence)?|delta|gap|cent(e?red)|z|z_?score|asymmetry|laterality|lq|ehi"
    r"|edinburgh|oldfield|handedness)(_|$)"
)
_SHORTER_THAN_YEARS = re.compile(r"(^|[\W_])(month|week|day|hour)s?($|[\W_])")
# Pairs of alleles, in which the letter case tells the dominant one
_ALLELES = re.compile(r"(?:([a-z])\1)+", re.IGNORECASE)
_SEXES = {"m": "male", "f": "female", "o": "other"}
_SPECIFIED = {
    "sex": _SEXES,
    "gender": _SEXES,
    "handedness": {"l": "left", "r": "right", "a": "ambidextrous"},
}


@dataclass(frozen=True)
class Cell:
    """A table's cell. `place` names the file and the line."""

    text: str
    place: str


class UserColumn:
    """One column's values and their meaning.

    `about` is its entry in the table's sidecar. `notes` say what was assumed.
    """

    def __init__(self, name: str, cells: Iterable[Cell], about: Mapping[str, Any]) -> None:
        self.name, self.about = name, about
        self.notes: list[str] = []
        self._meanings = _read_levels(about)
        cells = list(cells)
        counts = Counter(cell.text for cell in cells)
        self._first = {cell.text: cell for cell in reversed(cells)}
        among_numbers = self._is_mostly_numbers(counts)
        self._plain = {text: self._resolve(text, among_numbers) for text in counts}
        self._drop_codes_for_missing()
        self._join_specified(counts)
        self._counts: Counter[str] = Counter()
        for text, count in counts.items():
            self._counts[self._plain[text]] += count
        del self._counts[""]
        is_declared = len({key.casefold() for key in self._meanings}) < len(self._meanings)
        is_genotype = all(map(_ALLELES.fullmatch, self._counts)) and not all(
            text.isupper() or text.islower() for text in self._counts
        )
        self._keeps_case = is_declared or is_genotype
        self._take_notes()

    def text(self, given: str) -> str:
        """Give a cell's plain text, or an empty string where the value is missing."""
        return self._plain[given]

    def level(self, given: str) -> str:
        """Give a cell's level.

        Letter case parts levels only if the sidecar says so, or in genotypes such as Aa.
        """
        return self._plain[given] if self._keeps_case else self._plain[given].casefold()

    @property
    def spellings(self) -> dict[str, str]:
        """The level for each other name of it, by normal name."""
        meant = {normal_name(meaning): key for key, meaning in self._meanings.items() if meaning}
        return meant | {normal_name(text): self.level(text) for text in self._plain}

    @property
    def is_coded(self) -> bool:
        """Whether the sidecar lists every value as a level."""
        return bool(self._counts) and all(text in self._meanings for text in self._counts)

    def is_numeric(self) -> bool:
        """Tell whether the column holds numbers. One that mixes them with text is refused."""
        words = [text for text in self._counts if not _NUMBER.fullmatch(text)]
        if self.is_coded:
            return not words
        if 0 < sum(self._counts[text] for text in words) <= self._counts.total() / 2:
            raise self._refusal(words[0], "among numbers. Give a plain number, or n/a.")
        if not words and (unclear := self._unclear_marks()):
            advice = "which may hold decimals or thousands. Write it as 1200 or as 1.2."
            raise self._refusal(unclear[0], advice)
        return not words

    def _unclear_marks(self) -> list[str]:
        """Numbers whose comma or point no other value shows to be the decimal one."""
        by_mark: dict[str, list[str]] = {",": [], ".": []}
        for text, plain in self._plain.items():
            if "," in plain or "." in plain:
                by_mark[max(",.", key=text.rfind)].append(text)
        for mark, texts in by_mark.items():
            # Beside decimal commas, any point before three digits may group thousands.
            pattern = _THOUSANDS if mark == "." and by_mark[","] else _AMBIGUOUS
            if texts and all(map(pattern.fullmatch, texts)):
                return [self._plain[text] for text in texts]
        return []

    def _refusal(self, plain: str, advice: str) -> UserError:
        cell = next(
            self._first[text] for text, resolved in self._plain.items() if resolved == plain
        )
        return UserError(f"{cell.place}: {self.name} is {cell.text!r}, {advice}", ExitCode.BAD_DATA)

    @staticmethod
    def _is_mostly_numbers(counts: Counter[str]) -> bool:
        rest = [text for text in counts.elements() if text.casefold() not in _MISSING_NUMBER]
        kinds = (_NUMBER, _GROUPED, _CAPPED_AGE)
        return 2 * sum(any(kind.fullmatch(text) for kind in kinds) for text in rest) > len(rest)

    def _resolve(self, text: str, among_numbers: bool) -> str:
        if (key := self._declared(text)) is not None:
            return "" if self._meanings[key].casefold() in _MEANS_MISSING else key
        if not among_numbers:
            return text
        if text.casefold() in _MISSING_NUMBER:
            self.notes.append(f"In {self.name}, {text} is taken for a missing value.")
            return ""
        if "age" in self.name.split("_") and (capped := _CAPPED_AGE.fullmatch(text)):
            self.notes.append(f"The {self.name} {text} is read as {capped[1]}.")
            return capped[1]
        if grouped := _GROUPED.fullmatch(text):
            return text.replace(grouped[1] or grouped[2], "").replace(",", ".")
        return text

    def _drop_codes_for_missing(self) -> None:
        """Drop numbers such as 999 or -99, where the other values leave no room for them."""
        numbers = {
            x: as_number(plain) for x, plain in self._plain.items() if _NUMBER.fullmatch(plain)
        }
        is_coded = all(self._plain[text] in self._meanings for text in numbers)
        codes = [text for text in numbers if _CODE_FOR_MISSING.fullmatch(text) and not is_coded]
        rest = {value for text, value in numbers.items() if text not in codes}
        low, high = min(rest, default=0), max(rest, default=0)
        if low < 0 or _SIGNED.search(self.name):
            low, high = min(low, -high), max(high, -low)
        is_age = self.name.split("_")[0] == "age"
        unit = f"{self.name} {self.about.get('Units', '')}".casefold()
        is_in_years = is_age and not _SHORTER_THAN_YEARS.search(unit)
        for text in codes:
            value, is_told = numbers[text], len(rest) >= 2
            if self._is_in_declared_range(value):
                continue
            if (
                (is_told and max(low - value, value - high) > max(high - low, abs(value) / 2))
                or (is_told and value <= -77 and low >= 0)
                or (is_age and value < 0 <= low)
                or (is_in_years and high <= _OLDEST_YEARS < value)
            ):
                self._plain[text] = ""
                self.notes.append(f"In {self.name}, {text} is taken for a missing value.")

    def _is_in_declared_range(self, value: float) -> bool:
        limit = self.about.get("Minimum" if value < 0 else "Maximum")
        return isinstance(limit, int | float) and (limit <= value if value < 0 else value <= limit)

    def _declared(self, text: str) -> str | None:
        if text in self._meanings:
            return text
        folded = re.sub(r"^(\d+)\.0+$", r"\1", text.casefold())
        for names in (self._meanings.keys(), self._meanings.values()):
            pairs = zip(self._meanings, names, strict=True)
            if len(keys := [key for key, name in pairs if name.casefold() == folded]) == 1:
                return keys[0]
        return None

    def _join_specified(self, counts: Mapping[str, int]) -> None:
        """Give each level its commonest spelling. The sidecar's meaning comes before BIDS's."""
        short = _SPECIFIED.get(self.name, {})
        levels: dict[str, list[str]] = {}
        for text, plain in self._plain.items():
            meaning = (self._meanings.get(plain) or plain).casefold()
            if (meaning := short.get(meaning, meaning)) in short.values():
                levels.setdefault(meaning, []).append(text)
        for texts in levels.values():
            best = max(
                texts,
                key=lambda spelling: (self._plain[spelling] in self._meanings, counts[spelling]),
            )
            self._plain |= dict.fromkeys(texts, self._plain[best])

    def _take_notes(self) -> None:
        spelled: dict[str, list[str]] = {}
        for text in self._plain:
            spelled.setdefault(self.level(text), []).append(text)
        for level, texts in spelled.items():
            if level and len(texts) > 1 and (self.is_coded or not _NUMBER.fullmatch(level)):
                self.notes.append(f"In {self.name}, {' and '.join(sorted(texts))} are one level.")

    def doubts(self) -> list[str]:
        """Reasons not to take this numeric column as a quantity."""
        if (
            listed := [text for text in self._counts if text in self._meanings]
        ) and not self.is_coded:
            return [
                f"The sidecar's Levels of {self.name} list {listed[0]} but not every value, so it "
                f"counts as a quantity. For a category, write C({self.name})."
            ]
        return []


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def as_number(text: str) -> float:
    """Parse a number with a decimal point or comma. An empty text is NaN."""
    return float(text.replace(",", ".")) if text else float("nan")


def _read_levels(about: Mapping[str, Any]) -> dict[str, str]:
    """Read each level's meaning, which is a text or an object with a Description."""
    levels = about.get("Levels")
    meanings = {
        " ".join(key.split()): level.get("Description") if isinstance(level, dict) else level
        for key, level in (levels.items() if isinstance(levels, dict) else ())
    }
    return {
        key: " ".join(meaning.split()) if isinstance(meaning, str) else ""
        for key, meaning in meanings.items()
    }
