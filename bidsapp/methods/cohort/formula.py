"""A model's formula. formulaic expands its operators, and nothing in it is ever run as code."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from bidsapp.compute.arrays import Array

_WORD = (
    r"""(?:q\(\s*["'](?P<called>[^"']*)["']\s*\)|`(?P<ticked>[^`]*)`|(?P<text>"[^"]*"|'[^']*'))"""
    r"|(?<![\w.])(?:(?P<name>{known}[^\W\d][\w.]*)(?![\w.]|\s*[(=])|(?P<function>[^\W\d][\w.]*))"
)
_ARGUMENTS = r"\((?:[^()]|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))*\)"
# In R, the square of one variable is that variable. Nobody who writes it means that.
_POWER = re.compile(rf"(\b[a-z]\w*{_ARGUMENTS}|\bv\d+)\s*\*\*\s*(\d+\.?\d*)")
_SYNONYMS = {"factor": "c", "as.factor": "c", "relevel": "c", "contr.treatment": "treatment"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "i": lambda values: values,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "center": lambda values: values - np.nanmean(values),
    "scale": lambda values: (values - np.nanmean(values)) / np.nanstd(values, ddof=1),
}
_MOST_FACTORS = 3
# Each star can double the number of terms.
_MOST_CHARACTERS, _MOST_STARS = 2000, 12
_ADVICE = 'Join column names with + or *, as in "age + age^2 + C(site) + group*sex".'


class ModelError(ValueError):
    """The model cannot be fitted. The message says why, and what to do."""


@dataclass(frozen=True)
class Factor:
    """A variable, or arithmetic on variables, as `name` spells it.

    `is_within` is set where the formula says within() or between().
    """

    name: str
    power: int = 1
    variables: tuple[str, ...] = field(default=(), compare=False)
    arithmetic: Callable[[Mapping[str, Array]], Array] | None = field(default=None, compare=False)
    is_category: bool = field(default=False, compare=False)
    reference: str | None = field(default=None, compare=False)
    is_within: bool | None = field(default=None, compare=False)

    @property
    def label(self) -> str:
        return self.name if self.power == 1 else f"{self.name}^{self.power}"


Term = tuple[Factor, ...]


def normal_name(text: str) -> str:
    """Normalise a name, so that it matches whatever its letter case and spaces."""
    return "_".join(text.casefold().split())


def term_label(term: Term, joint: str = ":") -> str:
    return joint.join(factor.label for factor in term)


def parse_formula(formula: str, columns: Collection[str] = ()) -> list[Term]:
    """Parse a formula into its terms.

    The terms as written, without the intercept. `columns` may hold spaces, hyphens and so on.
    """
    terms = expand(formula, columns)
    if not terms:
        raise ModelError("The model names no variable.")
    if long := [term for term in terms if len(term) > _MOST_FACTORS]:
        raise ModelError(f"The term {term_label(long[0])} has over {_MOST_FACTORS} factors.")
    _require_main_effects(terms)
    return terms


def expand(formula: str, columns: Collection[str] = ()) -> list[Term]:
    # It loads pandas, which nothing else needs.
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    text, names = _with_plain_names(formula, columns)
    bare = re.sub(r""""[^"]*"|'[^']*'""", "", text)
    for sign, reason in (
        ("~", "Leave out the left side: every measure is tested."),
        ("|", "Leave out random effects: scans of one person are always treated as such."),
    ):
        if sign in bare:
            raise ModelError(f"The model {formula!r} is not understood. {reason}")
    try:
        if len(text) > _MOST_CHARACTERS or bare.count("*") > _MOST_STARS:
            raise ValueError("It is too long.")
        if re.search(r"\*\*\s*(?![\s01-3]|0?\.\d)|\*\*\s*\d\d", bare):
            raise ValueError("The exponent is too large.")
        parsed = Formula(text, _ordering="none")
        if not isinstance(parsed, SimpleFormula):
            raise ValueError("It has several parts.")
        spelled = [[str(factor.expr) for factor in term.factors] for term in parsed]
        terms = [
            tuple(_factor(ast.parse(text.strip(), mode="eval").body, names) for text in term)
            for term in spelled
            if term != ["1"]
        ]
    except (FormulaicError, SyntaxError, ValueError, LookupError, RecursionError) as error:
        raise ModelError(f"The model {formula!r} is not understood. {_ADVICE}") from error
    if terms and ["1"] not in spelled:
        raise ModelError(f"The model {formula!r} has no intercept. Leave out the 0 or -1.")
    used = {name for term in terms for factor in term for name in factor.variables}
    if unused := [name for name in names.values() if name not in used]:
        raise ModelError(
            f"The model {formula!r} only removes {unused[0]}. For a difference, write I(a - b)."
        )
    return _unified(terms)


def _with_plain_names(formula: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """Rename the variables v0, v1 and so on. The second result translates them back."""
    odd = [
        column
        for column in columns
        if re.search(r"[^\W\d]", column) and not re.search(r"[+*:^~]", column)
    ]
    known = "".join(
        re.escape(column).replace("_", r"(?:_|\s+)") + "|"
        for column in sorted(odd, key=len, reverse=True)
    )
    symbols: dict[str, str] = {}

    def plain(match: re.Match[str]) -> str:
        if function := match["function"]:
            function = re.sub(r"^(np|numpy)\.", "", function.casefold())
            return _SYNONYMS.get(function, function)
        name = match["called"] or match["ticked"] or match["name"]
        return symbols.setdefault(normal_name(name), f"v{len(symbols)}") if name else match[0]

    # Levels in quotes keep their case.
    folded = re.sub(
        r"""("[^"]*"|'[^']*')|[^"']+""", lambda match: match[1] or match[0].casefold(), formula
    )
    text = re.sub(_WORD.format(known=known), plain, folded.strip().removeprefix("~"), flags=re.I)
    text = _POWER.sub(r"power(\1, \2)", re.sub(r"(?<=\w)\s+\(", "(", text).replace("^", "**"))
    return text, {symbol: name for name, symbol in symbols.items()}


def _factor(node: ast.expr, names: Mapping[str, str]) -> Factor:
    match node:
        case ast.Name(symbol):
            return Factor(names[symbol], variables=(names[symbol],))
        case ast.Call(ast.Name("within" | "between" as kind), [inner], []):
            return replace(_factor(inner, names), is_within=kind == "within")
        case ast.Call(ast.Name("power"), [inner, ast.Constant(int(power))], []) if power in (2, 3):
            factor = _factor(inner, names)
            return replace(factor, power=factor.power * power)
        case ast.Call(ast.Name("c"), [inner, *rest], keywords):
            reference = _reference([*rest, *(keyword.value for keyword in keywords)])
            return replace(_factor(inner, names), is_category=True, reference=reference)
    used = [
        child.id for child in ast.walk(node) if isinstance(child, ast.Name) and child.id in names
    ]
    if not used:
        raise ValueError("A term is a plain number.")
    text = re.sub(r"power\((v\d+), ([\d.]+)\)", r"\1^\2", ast.unparse(node)).replace(" ", "")
    name = re.sub(r"\bv\d+", lambda symbol: names[symbol[0]], re.sub(r"\bi\(", "I(", text))
    variables = tuple(dict.fromkeys(names[name] for name in used))
    return Factor(name, variables=variables, arithmetic=_arithmetic(node, names))


def _reference(arguments: Sequence[ast.expr]) -> str | None:
    match arguments:
        case []:
            return None
        case [ast.Constant(str() | int() | float() as level)]:
            return str(level)
        case [ast.Call(ast.Name("treatment"), rest, keywords)]:
            return _reference([*rest, *(keyword.value for keyword in keywords)])
    raise ValueError("Only a reference level can be chosen.")


def _arithmetic(node: ast.expr, names: Mapping[str, str]) -> Callable[[Mapping[str, Array]], Any]:
    parts: Sequence[ast.expr]
    match node:
        case ast.Name(symbol):
            return operator.itemgetter(names[symbol])
        case ast.Constant(int() | float() as number) if abs(number) < 1e100:
            return lambda _: np.float64(number)
        case ast.BinOp(left, sign, right):
            function, parts = _OPERATORS[type(sign)], (left, right)
        case ast.UnaryOp(unary, inner):
            function, parts = _OPERATORS[type(unary)], (inner,)
        case ast.Call(ast.Name("power"), [left, right], []):
            function, parts = operator.pow, (left, right)
        case ast.Call(ast.Name(name), [inner], []):
            function, parts = _FUNCTIONS[name], (inner,)
        case _:
            raise ValueError("It is no arithmetic.")
    operands = [_arithmetic(part, names) for part in parts]
    return lambda values: function(*(operand(values) for operand in operands))


def _unified(terms: Sequence[Term]) -> list[Term]:
    """Apply what one term says of a variable, such as C(site), to all terms."""
    said: dict[str, dict[str, Any]] = {}
    for factor in (factor for term in terms for factor in term):
        given = {key: getattr(factor, key) for key in ("reference", "is_within")}
        given["is_category"] = factor.is_category or None
        for key, value in given.items():
            if (
                value is not None
                and said.setdefault(factor.name, {}).setdefault(key, value) != value
            ):
                raise ModelError(
                    f"The model takes {factor.name} in two ways. Fit a model for each of them."
                )
    distinct: dict[frozenset[Factor], Term] = {}
    for term in terms:
        factors = tuple(
            dict.fromkeys(replace(factor, **said.get(factor.name, {})) for factor in term)
        )
        distinct.setdefault(frozenset(factors), factors)
    return list(distinct.values())


def _require_main_effects(terms: Sequence[Term]) -> None:
    """Refuse an interaction without its main effects.

    Without them, an interaction's columns take up their effects, and pass for an interaction.
    """
    present = set(map(frozenset, terms))
    for term in terms:
        parts = [part for count in range(1, len(term)) for part in combinations(term, count)]
        if lacking := [part for part in parts if frozenset(part) not in present]:
            written = [
                ("*" if other == term else ":").join(map(_spelled, other))
                for other in terms
                if not set(other) < set(term)
            ]
            raise ModelError(
                f"{term_label(term)} is in the model without "
                f"{' and '.join(map(term_label, lacking))}, so it would not test an interaction. "
                f'Write --model "{" + ".join(written)}", and test the interaction with '
                f'--contrast "{term_label(term)}".'
            )


def _spelled(factor: Factor) -> str:
    text = factor.name
    if factor.is_category:
        text = f"C({text}, {factor.reference!r})" if factor.reference else f"C({text})"
    if factor.is_within is not None:
        text = f"{'within' if factor.is_within else 'between'}({text})"
    return text + factor.label.removeprefix(factor.name)
