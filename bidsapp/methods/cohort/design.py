"""A model's formula and its design matrix. The formula is only ever split, never evaluated."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product

import numpy as np

from bidsapp.volume.arrays import Array, Mask

_FACTOR = re.compile(r"c\((?P<category>[^()]+)\)|(?P<name>[^()^]+?)(?:\^(?P<power>[23]))?")
_MOST_FACTORS = 3

# A variable's values for the scans: floats with NaN, or strings with "" for a missing one.
Lookup = Callable[[str], Array]


class ModelError(ValueError):
    """The model cannot be fitted. The message says why, and what to do."""


@dataclass(frozen=True)
class Factor:
    name: str
    power: int = 1
    is_category: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """`matrix` has a row for each scan that `is_complete`, and no column for the intercept."""

    matrix: Array
    names: list[str]
    is_complete: Mask


def normal_name(text: str) -> str:
    """Names match whatever their letter case and spaces."""
    return "_".join(text.casefold().split())


def parse_formula(formula: str) -> list[tuple[Factor, ...]]:
    """``a + b``, the interaction ``a:b``, both as ``a*b``, ``a^2``, and ``C(a)`` for a category."""
    terms: list[tuple[Factor, ...]] = []
    for part in formula.strip().removeprefix("~").split("+"):
        crossed = [[_factor(one, formula) for one in text.split(":")] for text in part.split("*")]
        if sum(map(len, crossed)) > _MOST_FACTORS:
            raise ModelError(f"The term {part.strip()!r} has over {_MOST_FACTORS} factors.")
        for count in range(1, len(crossed) + 1):
            terms += [
                tuple(f for one in some for f in one) for some in combinations(crossed, count)
            ]
    return list(dict.fromkeys(term for term in terms if term != (Factor("1"),)))


def build_design(terms: Sequence[tuple[Factor, ...]], lookup: Lookup, usable: Mask) -> Design:
    """Numbers are centred. A category is compared with its first level in alphabetical order."""
    values = {factor: lookup(factor.name) for term in terms for factor in term}
    is_complete = usable.copy()
    for one in values.values():
        is_complete &= np.isfinite(one) if one.dtype.kind == "f" else one != ""
    if not is_complete.any():
        raise ModelError("No scan has a value for every variable of the model.")
    columns = {factor: _columns(factor, one[is_complete]) for factor, one in values.items()}
    named = {
        ":".join(name for name, _ in parts): reduce(np.multiply, (column for _, column in parts))
        for term in terms
        for parts in product(*(columns[factor].items() for factor in term))
    }
    return Design(np.column_stack(list(named.values())), list(named), is_complete)


def contrast_column(names: Sequence[str], contrast: str | None) -> int:
    """By its full name or its variable's. Without `contrast`, the model's first variable."""

    def plain(name: str) -> str:
        return re.sub(r"\[.*?\]|c\(|\)|\s|_", "", name.casefold())

    wanted = contrast or re.sub(r"\[.*?\]", "", names[0])
    found = [n for n, name in enumerate(names) if normal_name(name) == normal_name(wanted)] or [
        n for n, name in enumerate(names) if "[" not in wanted and plain(name) == plain(wanted)
    ]
    if len(found) != 1:
        choices = ", ".join(names[n] for n in found or range(len(names)))
        problem = "has several levels" if found else "is not in the model"
        raise ModelError(f"The contrast {wanted!r} {problem}. Give --contrast one of: {choices}.")
    return found[0]


def require_full_rank(matrix: Array, names: Sequence[str]) -> None:
    if len(matrix) < len(names) + 3:
        raise ModelError(
            f"The model has {len(names) + 1} parameters, but only {len(matrix)} people have all "
            "its values. It needs two more people than parameters."
        )
    centred = matrix - matrix.mean(axis=0)
    for n, name in enumerate(names):
        size = np.linalg.norm(centred[:, n])
        if size <= 1e-9 * np.linalg.norm(matrix[:, n]):
            raise ModelError(f"{name} is the same for everyone. Remove it from the model.")
        centred[:, n] /= size
        weights = np.linalg.lstsq(centred[:, :n], centred[:, n], rcond=None)[0]
        # Stored measures are rounded, so that a sum matches its parts only to about this.
        if np.linalg.norm(centred[:, n] - centred[:, :n] @ weights) < 1e-4:
            others = " and ".join(names[m] for m in np.flatnonzero(np.abs(weights) > 1e-3).tolist())
            raise ModelError(
                f"The model is rank-deficient: {name} follows from {others}, so their effects "
                "cannot be told apart. Remove one of them."
            )


def _factor(text: str, formula: str) -> Factor:
    match = _FACTOR.fullmatch(re.sub(r"_?([()^])_?", r"\1", normal_name(text)))
    if not match or "~" in text:
        raise ModelError(
            f"{text.strip()!r} in the model {formula!r} is not understood. Join column names with "
            '+, : or *, as in "age + age^2 + C(site) + group*sex".'
        )
    return Factor(
        match["category"] or match["name"], int(match["power"] or 1), bool(match["category"])
    )


def _columns(factor: Factor, values: Array) -> dict[str, Array]:
    if values.dtype.kind == "f" and not factor.is_category:
        power = f"^{factor.power}" if factor.power > 1 else ""
        return {factor.name + power: (values - values.mean()) ** factor.power}
    if factor.power > 1:
        raise ModelError(f"{factor.name} holds text, which has no power.")
    levels = np.unique(values)
    if len(levels) < 2:
        raise ModelError(f"{factor.name} is the same for everyone. Remove it from the model.")
    label = "{:g}" if values.dtype.kind == "f" else "{}"
    return {f"{factor.name}[{label.format(one)}]": 1.0 * (values == one) for one in levels[1:]}
