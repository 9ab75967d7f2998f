"""The kinds of file that a stage can declare. Readers and writers take these in place of names."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Literal, Self

# In a name, {L,R} stands for one of these, and <place> for any text.
_BLANK = re.compile(r"\{([^{}]*)\}|<\w+>")

Kept = Literal["nothing", "file", "file and sidecar"]


def choices(template: str) -> list[list[str]]:
    """List what each of a template's blanks may be filled with."""
    return [blank[1].split(",") if blank[1] else [blank[0]] for blank in _BLANK.finditer(template)]


def spellings(template: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each name that a template stands for, with the choices that make it."""
    for chosen in product(*choices(template)):
        yield _filled(template, chosen), chosen


def column(description: str, unit: str = "") -> dict[str, str]:
    """An entry of a table's data dictionary."""
    return {"Description": description} | ({"Units": unit} if unit else {})


@dataclass(frozen=True, eq=False)
class Product:
    """A file that a stage declares.

    `template` is the file's name after the scan's entities. Call a product to fill its blanks.

    ``{0}`` in the `description` stands for the first choice. The sidecar also gets the `keys`, and
    those that `variants` hold for a choice. What BIDS has no name for is not `in_bids`. One with a
    `datatype` lies in that folder of the session, and is named for the session. ``--outputs
    minimal`` keeps what is `kept`. A table or a map that checks can void has a name for them in
    `measure`, which is formatted like the description.
    """

    template: str
    description: str
    keys: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    in_bids: bool = field(default=False, kw_only=True)
    datatype: str = field(default="", kw_only=True)
    kept: Kept = field(default="nothing", kw_only=True)
    measure: str = field(default="", kw_only=True)
    chosen: tuple[str, ...] = field(default=(), kw_only=True)

    def __call__(self, *values: object) -> Self:
        return replace(self, chosen=tuple(map(str, values)))

    @property
    def name(self) -> str:
        for value, allowed in zip(self.chosen, choices(self.template), strict=True):
            if value not in allowed and not _BLANK.fullmatch(allowed[0]):
                raise ValueError(f"{self.template} does not allow {value!r}")
        return _filled(self.template, self.chosen)

    @property
    def measure_name(self) -> str:
        return self.measure.format(*self.chosen)

    def beside(self, extension: str) -> str:
        return self.name.partition(".")[0] + extension

    @property
    def sidecar(self) -> dict[str, Any]:
        special = (item for choice in self.chosen for item in self.variants.get(choice, {}).items())
        return {"Description": self.description.format(*self.chosen), **self.keys, **dict(special)}

    @property
    def globs(self) -> list[str]:
        """The patterns that match the files and their sidecars.

        Of a name with blanks, the suffix is enough.
        """
        stem = self.template.partition(".")[0]
        # Other files of this suffix are valid BIDS, and the validator must see them.
        is_shared = stem.endswith("_dseg")
        ending = stem.rpartition("_")[2] if choices(stem) and not is_shared else stem
        return [f"*_{name}.*" for name, _ in spellings(ending)]


class Image(Product):
    """A NIfTI volume."""


class Gifti(Product):
    """A surface, or values at its vertices."""


class Foreign(Product):
    """A file that another program names: below the top of the output, and without a sidecar."""

    @property
    def is_constant(self) -> bool:
        """Whether it is the same for all participants, and so belongs to none."""
        return "<mne_subject>" not in self.template


@dataclass(frozen=True)
class Gathered:
    """How the group level joins all scans' tables, as ``group_<name>.tsv``.

    It takes these `columns` or all, and the first `rows` or all. The `tested` columns enter its
    statistics.
    """

    name: str
    tested: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    rows: int | None = None


@dataclass(frozen=True, eq=False)
class Table(Product):
    """A TSV file, whose sidecar describes its `columns`."""

    columns: Mapping[str, Mapping[str, str]]
    gathered: Gathered | None = None
    kept: Kept = field(default="file and sidecar", kw_only=True)


def _filled(template: str, chosen: tuple[str, ...]) -> str:
    values = iter(chosen)
    return _BLANK.sub(lambda _: next(values), template)
