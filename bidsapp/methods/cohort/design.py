"""A model's design matrix, and the columns that a contrast names."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cohort.formula import Factor, ModelError, Term, expand, normal_name, term_label

# Stored measures are rounded, so that a sum matches its parts only to about this.
ALIASED = 1e-4
# Their number is checked before they are made, since a column of ids would make one for each scan.
_MOST_COLUMNS = 200


@dataclass(frozen=True, eq=False)
class Variable:
    """For each scan a number or NaN, or else a text that is empty where the value is missing.

    `is_category` marks numbers that are codes. `spellings` give the level for other names of it.
    Levels stand in their `order` if they have one, and else by alphabet.
    """

    values: Array
    is_category: bool = False
    spellings: Mapping[str, str] = field(default_factory=dict)
    order: Sequence[str] = ()

    @property
    def is_given(self) -> Mask:
        return np.asarray(np.isfinite(self.values) if _is_number(self) else self.values != "")


Lookup = Callable[[str], Variable]


@dataclass(frozen=True, eq=False)
class Coding:
    """How a factor enters the design.

    A category's `levels` begin with its reference. A number has none, and is centred.
    """

    values: Array
    levels: list[str]
    spellings: Mapping[str, str]

    def level(self, text: str) -> str | None:
        wanted = {
            normal_name(spelling)
            for spelling in (text, self.spellings.get(normal_name(text), text))
        }
        alike = [level for level in self.levels if normal_name(level) in wanted]
        return text if text in alike else alike[0] if len(alike) == 1 else None


@dataclass(frozen=True)
class Column:
    """A column of the design. `levels` go with the term's factors, and are None for numbers."""

    term: Term
    levels: tuple[str | None, ...]

    @property
    def name(self) -> str:
        return ":".join(
            factor.label + ("" if level is None else f"[{level}]")
            for factor, level in zip(self.term, self.levels, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix.

    `matrix` has a row for each scan that `is_complete`, and no column for the intercept.

    `protocol` holds those scans' levels of each nuisance category that the user did not name.
    These may follow from each other, and from the model's terms.
    """

    matrix: Array
    columns: list[Column]
    codings: dict[Factor, Coding]
    is_complete: Mask
    protocol: Mapping[str, Array] = field(default_factory=dict)

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(column.term for column in self.columns))

    @property
    def protocol_columns(self) -> list[Array]:
        return [levels[:, None] == np.unique(levels)[1:] for levels in self.protocol.values()]

    def with_protocol(self, protocol: Mapping[str, Array]) -> "Design":
        """Add the protocol, from the levels of all scans. A category with one level is dropped."""
        complete = {name: levels[self.is_complete] for name, levels in protocol.items()}
        return replace(
            self,
            protocol={k: levels for k, levels in complete.items() if (levels != levels[0]).any()},
        )

    def of(self, chosen: Mask) -> "Design":
        """Select some rows. Levels and centres stay, so that each column keeps its meaning."""
        is_complete = self.is_complete.copy()
        is_complete[self.is_complete] = chosen
        codings = {
            k: replace(coding, values=coding.values[chosen]) for k, coding in self.codings.items()
        }
        protocol = {name: levels[chosen] for name, levels in self.protocol.items()}
        return Design(self.matrix[chosen], self.columns, codings, is_complete, protocol)


@dataclass(frozen=True)
class Contrast:
    """The columns that are tested. One has a t test, and several have an F test."""

    name: str
    term: Term
    columns: tuple[int, ...]


def build_design(terms: Sequence[Term], lookup: Lookup, usable: Mask) -> Design:
    variables = {factor: _evaluate(factor, lookup) for term in terms for factor in term}
    is_complete = usable.copy()
    for of_factor in variables.values():
        is_complete &= of_factor.is_given
    if not is_complete.any():
        raise ModelError("No scan has a value for every variable of the model.")
    codings = {
        factor: _code(factor, of_factor, is_complete) for factor, of_factor in variables.items()
    }
    tested: dict[Factor, Sequence[str | None]] = {
        factor: [*coding.levels[1:]] or [None] for factor, coding in codings.items()
    }
    if sum(np.prod([len(tested[factor]) for factor in term]) for term in terms) > _MOST_COLUMNS:
        widest = max(tested, key=lambda factor: len(tested[factor]))
        raise ModelError(
            f"The model has over {_MOST_COLUMNS} parameters: {widest.label} has "
            f"{len(tested[widest]) + 1} levels. Remove it, or join its levels."
        )
    columns = [
        Column(term, levels) for term in terms for levels in product(*map(tested.__getitem__, term))
    ]

    def values(factor: Factor, level: str | None) -> Array:
        coded = codings[factor].values
        return np.asarray(
            (coded - coded.mean()) ** factor.power if level is None else coded == level
        )

    with np.errstate(over="ignore", invalid="ignore"):
        products = [
            np.prod([*map(values, column.term, column.levels)], 0, float) for column in columns
        ]
        matrix = np.column_stack(products)
        if not np.isfinite(np.square(matrix).sum()):
            raise ModelError("The model's variables hold numbers that are too large. Check them.")
    return Design(matrix, columns, codings, is_complete)


def choose_contrast(design: Design, contrast: str | None, columns: Collection[str]) -> Contrast:
    """Choose by a term's name, with levels in brackets or without. By default it is the first."""
    names = [column.name for column in design.columns]
    wanted: Mapping[Factor, str | None] = dict.fromkeys(design.terms[0])
    if contrast in names:
        named = design.columns[names.index(contrast)]
        wanted = dict(zip(named.term, named.levels, strict=True))
    elif contrast:
        wanted = _factors_and_levels(contrast, design, columns)
    matching = [
        number
        for number, column in enumerate(design.columns)
        if set(column.term) == set(wanted)
        and all(
            wanted[f] in (None, level) for f, level in zip(column.term, column.levels, strict=True)
        )
    ]
    if not matching:
        whole = [term_label(term) for term in design.terms]
        several = [
            column.name for column in design.columns if column.name != term_label(column.term)
        ]
        raise ModelError(
            f"The contrast {contrast!r} is not in the model. Give --contrast one of: "
            f"{', '.join([*whole, *several])}. A level is compared with the first, unless the "
            "model names another, as in C(group, 'control')."
        )
    term, chosen = design.columns[matching[0]].term, [design.columns[n] for n in matching]
    shared = (set(levels) for levels in zip(*(column.levels for column in chosen), strict=True))
    name = Column(term, tuple(levels.pop() if len(levels) == 1 else None for levels in shared)).name
    return Contrast(name, term, tuple(matching))


def require_full_rank(design: Design, columns: Iterable[int]) -> None:
    chosen = sorted(columns)
    matrix, names = design.matrix[:, chosen], [design.columns[n].name for n in chosen]
    centred = matrix - matrix.mean(axis=0)
    for n, name in enumerate(names):
        size = np.linalg.norm(centred[:, n])
        if size <= 1e-9 * np.linalg.norm(matrix[:, n]):
            if len(design.columns[chosen[n]].term) > 1:
                raise ModelError(f"No scan has {name}. Remove that interaction from the model.")
            raise ModelError(f"{name} is the same for everyone. Remove it from the model.")
        centred[:, n] /= size
        weights = np.linalg.lstsq(centred[:, :n], centred[:, n], rcond=None)[0]
        if np.linalg.norm(centred[:, n] - centred[:, :n] @ weights) < ALIASED:
            others = " and ".join(names[m] for m in np.flatnonzero(np.abs(weights) > 1e-3).tolist())
            raise ModelError(
                f"The model is rank-deficient: {name} follows from {others}, so their effects "
                "cannot be told apart. Remove one of them."
            )


def _is_number(variable: Variable) -> bool:
    return variable.values.dtype.kind == "f"


def _evaluate(factor: Factor, lookup: Lookup) -> Variable:
    variables = {name: lookup(name) for name in factor.variables}
    texts = [name for name, variable in variables.items() if not _is_number(variable)]
    if texts and (factor.arithmetic or factor.power > 1):
        raise ModelError(f"{texts[0]} holds text, so {factor.label} cannot be computed.")
    if not factor.arithmetic:
        return variables[factor.name]
    with np.errstate(all="ignore"):
        values = factor.arithmetic({name: variable.values for name, variable in variables.items()})
    is_given = np.isfinite([variable.values for variable in variables.values()]).all(axis=0)
    if lost := int((is_given & ~np.isfinite(values)).sum()):
        raise ModelError(f"{factor.name} is no number for {lost} scans. Check their values.")
    return Variable(values)


def _code(factor: Factor, variable: Variable, is_complete: Mask) -> Coding:
    values = variable.values[is_complete]
    if (values == values[0]).all():
        raise ModelError(f"{factor.name} is the same for everyone. Remove it from the model.")
    is_category = factor.is_category or (variable.is_category and factor.power == 1)
    if _is_number(variable) and not is_category:
        return Coding(values, [], {})
    if factor.power > 1:
        raise ModelError(f"{factor.name} is a category, which has no power.")
    distinct, index = np.unique(values, return_inverse=True)
    levels = [f"{value:.15g}" if _is_number(variable) else value for value in distinct.tolist()]
    coding = Coding(np.array(levels)[index], levels, variable.spellings)
    if variable.order:
        levels.sort(key=variable.order.index)
    if factor.reference is not None:
        if (reference := coding.level(factor.reference)) is None:
            raise ModelError(
                f"{factor.name} has no level {factor.reference!r}. It has {', '.join(levels)}."
            )
        levels.sort(key=lambda level: level != reference)
    return coding


def _factors_and_levels(
    contrast: str, design: Design, columns: Collection[str]
) -> dict[Factor, str | None]:
    """Parse a contrast's name.

    Also as statsmodels spells a column, ``C(site)[T.2]``. Empty if it is not understood.
    """
    known = {_plain(factor.label): factor for factor in design.codings}
    wanted: dict[Factor, str | None] = {}
    for part in re.split(r"[:*](?![^\[]*\]|[^(]*\))", contrast.replace("**", "^")):
        name, bracket, level = part.strip().removesuffix("]").partition("[")
        try:
            ((factor,),) = (
                [[known[_plain(name)]]] if _plain(name) in known else expand(name, columns)
            )
        except ValueError:
            return {}
        if factor not in design.codings:
            return {}
        coding, coded_factor = (
            design.codings[factor],
            next(x for x in design.codings if x == factor),
        )
        has_reference = (
            factor.reference is None or [coding.level(factor.reference)] == coding.levels[:1]
        )
        if not has_reference or factor.is_within not in (None, coded_factor.is_within):
            raise ModelError(f"The contrast says {name.strip()}. Say that in the model instead.")
        wanted[factor] = (
            coding.level(level) or coding.level(level.removeprefix("T.")) or "" if bracket else None
        )
    return wanted


def _plain(name: str) -> str:
    return re.sub(r"\s|_", "", name.casefold())
