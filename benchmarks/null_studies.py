"""The group statistics on simulated studies with strong nuisance effects, and a known truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.running import Row
from bidsapp.compute.arrays import Array
from bidsapp.methods.cohort.comparison import Visits, require_distinct_terms, within_variables
from bidsapp.methods.cohort.design import Variable, build_design, choose_contrast
from bidsapp.methods.cohort.formula import ModelError, parse_formula
from bidsapp.methods.cohort.linear import Hypothesis, eta2_interval, fit_contrast
from bidsapp.methods.cohort.scales import LINEAR, LOG_ML, Scale

Table = Mapping[str, Array]
_PERMUTATIONS, _PLANTED = 199, 0.5
# With 1,000, one of so many true rates of 5 % would usually fall outside 3.5 to 6.5 by chance.
_STUDIES = 4000


@dataclass(frozen=True)
class Plan:
    """`sizes` are the groups', and `attendance` the chance of each later visit in each group.

    The `planted` column is what the contrast stands for, and `nuisance` is there in every study.
    `theirs` and `their_term` spell the same model and contrast for statsmodels.

    `spread` is the patients' deviation over the others', and `kinship` the correlation of twins.
    If it `has_protocol`, the site is added as the protocol is. `lost` is the chance in each group
    that a value is missing. `skew` distorts the normal measures, which are tested on the `scale`.
    """

    model: str
    contrast: str
    planted: Callable[[Table], Array]
    nuisance: Callable[[Table], Array | float]
    theirs: str
    their_term: str
    sizes: tuple[int, ...] = (16, 24)
    visits: int = 1
    attendance: tuple[float, ...] = (1.0, 1.0, 1.0)
    person_sd: float = 2.0
    spread: float = 1.0
    kinship: float = 0.0
    are_twins_discordant: bool = False
    has_protocol: bool = False
    lost: tuple[float, ...] = (0.0, 0.0, 0.0)
    skew: Callable[[Array], Array] = np.asarray
    scale: Scale = LINEAR
    measures: int = 8


def _patient(table: Table) -> Array:
    return np.asarray(table["group"] == "g1", float)


def _later(table: Table) -> Array:
    return np.asarray(table["session"] == "s1", float)


def _age_and_sex(table: Table) -> Array:
    return np.asarray(0.3 * table["age"] + 4 * (table["sex"] == "m"))


def _group_and_time(table: Table) -> Array:
    return np.asarray(5 * _patient(table) - 3 * table["years"] + _age_and_sex(table))


def _group_and_visit(table: Table) -> Array:
    return np.asarray(5 * _patient(table) - 3 * table["visit"] ** 2 + _age_and_sex(table))


_TRIAL = Plan(
    "group*session + age + sex",
    "group:session",
    lambda table: _patient(table) * _later(table),
    _group_and_visit,
    "session + I(patient * (visit == 1)) + C(person)",
    r"I\(patient",
    visits=2,
)
_UNEQUAL = Plan(
    "group + age + sex", "group", _patient, _age_and_sex, "group + age + sex", r"group",
    sizes=(60, 15), measures=68,
)  # fmt: skip
_UNEQUAL_TRIAL = replace(_TRIAL, sizes=(60, 15), measures=68)
_LESIONS = replace(_UNEQUAL, nuisance=lambda _: 0, person_sd=0.0, scale=LOG_ML, measures=8)
_TWINS = replace(_UNEQUAL, sizes=(30, 30), kinship=0.8, measures=8)
PLANS = {
    "two groups": Plan("group", "group", _patient, lambda _: 100, "group", r"group"),
    "covariates": Plan(
        "group + age + age^2 + sex",
        "group",
        _patient,
        lambda table: _age_and_sex(table) + 0.01 * table["age"] ** 2,
        "group + age + I(age**2) + sex",
        r"group",
    ),
    "interaction": Plan(
        "age*sex",
        "age:sex",
        lambda table: table["age"] * (table["sex"] == "m"),
        _age_and_sex,
        "age*sex",
        r"age:sex",
    ),
    "three levels": Plan(
        "group + age + sex", "group", _patient, _age_and_sex, "group + age + sex", r"group",
        sizes=(10, 14, 18),
    ),
    "site confounded with group": Plan(
        "group + C(site) + age + sex",
        "group",
        _patient,
        lambda table: 6 * table["site"] ** 2 + _age_and_sex(table),
        "group + C(site) + age + sex",
        r"group",
    ),
    "paired": Plan(
        "session", "session", _later, _age_and_sex, "session + C(person)", r"session",
        sizes=(8, 8), visits=2,
    ),
    "three sessions, some missed": Plan(
        "session", "session", _later, _age_and_sex, "session + C(person)", r"session",
        visits=3, attendance=(0.8, 0.8),
    ),
    "group by session": _TRIAL,
    "group by session, half the patients lost": replace(
        _TRIAL, model="group*session", attendance=(0.9, 0.5)
    ),
    "group by three sessions, some missed": replace(
        _TRIAL,
        model="group*session",
        theirs="session + I(patient * (visit == 1)) + I(patient * (visit == 2)) + C(person)",
        visits=3,
        attendance=(0.9, 0.7),
    ),
    "group by time, unequal visits": Plan(
        "group*years + age",
        "group:years",
        lambda table: _patient(table) * table["years"],
        _group_and_time,
        "years + patient:years + C(person)",
        r"patient:years",
        visits=5,
        attendance=(0.9, 0.4),
    ),
    "groups, unequal visits": Plan(
        "group + age + sex", "group", _patient, _age_and_sex, "", r"group",
        sizes=(28, 12), visits=4, attendance=(0.9, 0.1), person_sd=0.3,
    ),
    "groups at the first session": Plan(
        "group*session + age + sex",
        "group",
        _patient,
        lambda table: _age_and_sex(table) + (2 * _patient(table) - 3) * _later(table),
        "group*session + age + sex",
        r"group\[T.g1\]$",
        visits=2,
        attendance=(0.9, 0.6),
    ),
    **{f"15 against 60, spread {x:g}": replace(_UNEQUAL, spread=x) for x in (0.5, 1, 2, 3)},
    **{
        f"15 against 60 by session, spread {x:g}": replace(_UNEQUAL_TRIAL, spread=x)
        for x in (0.5, 2, 3)
    },
    "15 against 60, log-normal loads": replace(_LESIONS, skew=lambda z: np.exp(1.2 * z)),
    "15 against 60, loads of which a third are 0": replace(
        _LESIONS, skew=lambda z: np.maximum(np.exp(1.2 * z) - 0.6, 0)
    ),
    "15 against 60, loads of which 85 % are 0": replace(
        _LESIONS, skew=lambda z: np.maximum(np.exp(1.2 * z) - 3.5, 0)
    ),
    "twins": _TWINS,
    "twins in different groups": replace(_TWINS, are_twins_discordant=True),
    "twins, group by session": replace(_TRIAL, sizes=(30, 30), kinship=0.8),
    "protocol partly confounded with group": replace(
        _UNEQUAL,
        nuisance=lambda table: 6 * table["site"] ** 2 + _age_and_sex(table),
        theirs="group + C(site) + age + sex",
        sizes=(20, 20),
        has_protocol=True,
        measures=8,
    ),
    "values missing by measure": replace(_UNEQUAL, sizes=(30, 30), lost=(0.1, 0.3), measures=8),
    "values missing by measure, group by session": replace(_TRIAL, lost=(0.1, 0.2)),
}  # fmt: skip


class Rates(NamedTuple):
    """The first three are in per cent. `bias_se` is in standard errors of the mean estimate."""

    false_positive: float
    family_wise: float
    covered: float
    bias_se: float


def simulate(
    plan: Plan, rng: np.random.Generator, measures: int, shared: float = 0.6
) -> tuple[dict[str, Array], Array]:
    """A null study's table and its (scans, measures). People differ in level and in rate.

    The measures have a `shared` part of this deviation, as regions do.
    """
    group = np.repeat(np.arange(len(plan.sizes)), plan.sizes)
    count = len(group)
    attends = rng.random((count, plan.visits)) < np.array(plan.attendance)[group, None]
    attends[:, 0] = True
    person, visit = np.nonzero(attends)
    everyone = np.arange(count)
    pair = everyone % (count // 2) if plan.are_twins_discordant else everyone // 2
    family = pair if plan.kinship else everyone
    years = visit * rng.uniform(0.7, 1.3, len(visit))
    table = {
        "person": person,
        "family": family[person],
        "visit": visit.astype(float),
        "session": np.char.add("s", visit.astype(str)),
        "years": years,
        "group": np.char.add("g", group.astype(str))[person],
        "patient": (group == 1)[person].astype(float),
        "age": (rng.uniform(20, 70, count)[family] + 8 * group)[person],
        "sex": rng.permutation(np.array(["f", "m"])[np.arange(count) % 2])[person],
        "site": rng.binomial(2, 0.2 + 0.6 * (group == 1))[person].astype(float),
    }

    if plan.has_protocol:
        table["protocol"] = table["site"]

    def noise(owner: Array, kin: Array) -> Array:
        """Twins have a part of it in common."""
        private, common = (
            (1 - shared**2) ** 0.5 * rng.normal(size=(size, measures))
            + shared * rng.normal(size=(size, 1))
            for size in (owner.max() + 1, kin.max() + 1)
        )
        return np.asarray(
            (1 - plan.kinship) ** 0.5 * private[owner] + plan.kinship**0.5 * common[kin]
        )

    level, rate = (plan.person_sd * noise(person, table["family"]) for _ in range(2))
    values = level + 0.2 * rate * years[:, None]
    values += noise(np.arange(len(person)), table["family"] * plan.visits + visit)
    values *= np.where(table["patient"], plan.spread, 1)[:, None]
    values = plan.scale.apply(plan.skew(values + np.reshape(plan.nuisance(table), (-1, 1))))
    values[rng.random(values.shape) < np.array(plan.lost)[group[person], None]] = np.nan
    return table, values


def prepare(table: Table, model: str, contrast: str | None) -> Hypothesis:
    """Without the columns `person`, `session` and `family`, each row is another person."""
    rows = np.arange(len(next(iter(table.values()))))
    design = build_design(
        parse_formula(model, table), lambda name: Variable(table[name]), rows >= 0
    )
    if "protocol" in table:
        design = design.with_protocol({"site": table["protocol"]})
    people = table.get("person", rows)
    visits = Visits(people, table.get("session", 0 * rows), table.get("family", people))
    visits, chosen = visits.of(design.is_complete), choose_contrast(design, contrast, table)
    within = within_variables(design, visits)
    require_distinct_terms(design, chosen, visits, within)
    return Hypothesis(design, chosen, visits, within)


def fit_table(
    table: Table, model: str, contrast: str | None, values: Array, permutations: int = 0
) -> dict[str, Array]:
    return fit_contrast(prepare(table, model, contrast), values, permutations).columns


def error_rates(plan: Plan, studies: int, seed: int = 0) -> Rates:
    """Each study is new. Its first measure gives the plain rate, and then gets the effect."""
    rng = np.random.default_rng(seed)
    outcomes: list[tuple[object, ...]] = []
    while len(outcomes) < studies:
        table, values = simulate(plan, rng, plan.measures)
        try:
            hypothesis = prepare(table, plan.model, plan.contrast)
            null = fit_contrast(hypothesis, values, _PERMUTATIONS).columns
        except ModelError:
            # Rarely, the sites hardly hold both groups. Such a study is rightly refused.
            if "site" in plan.theirs:
                continue
            raise
        if len(tested := hypothesis.contrast.columns) > 1:
            hypothesis = prepare(table, plan.model, hypothesis.design.columns[tested[0]].name)
        planted = values[:, :1] + _PLANTED * plan.planted(table)[:, None]
        measured = {
            k: column[0] for k, column in fit_contrast(hypothesis, planted, 0).columns.items()
        }
        is_covered = measured["effect_low"] <= _PLANTED <= measured["effect_high"]
        is_any_found = (null["p_fwe"] <= 0.0501).any()
        outcomes.append((null["p"][0] <= 0.05, is_any_found, is_covered, measured["effect"]))
    *shares, effects = np.array(outcomes).T
    bias_se = (np.nanmean(effects) - _PLANTED) / np.nanstd(effects) * np.sqrt(studies)
    plain, family_wise, covered = 100 * np.mean(shares, axis=1)
    return Rates(plain, family_wise, covered, bias_se)


def apart_from_statsmodels(plan: Plan) -> float:
    """In each estimate of the contrast, and in its error where each person gives one row."""
    import pandas as pd
    import statsmodels.formula.api as smf

    table, values = simulate(plan, np.random.default_rng(1), 1)
    frame = pd.DataFrame(table | {"y": values[:, 0]}).dropna()
    if not plan.theirs:
        kept = dict.fromkeys(("group", "age", "sex"), "first")
        frame = frame.groupby("person").agg(kept | {"y": "mean"})
    theirs = smf.ols(f"y ~ {plan.theirs or plan.model}", frame).fit()
    is_tested = theirs.params.index.str.match(plan.their_term)
    hypothesis = prepare(table, plan.model, plan.contrast)
    names = [hypothesis.design.columns[n].name for n in hypothesis.contrast.columns]
    fits = [fit_table(table, plan.model, name, values) for name in names]
    ours, expected = [columns["effect"][0] for columns in fits], list(theirs.params[is_tested])
    if plan.visits == 1 and not plan.kinship and plan.scale == LINEAR:
        ours += [columns["standard_error"][0] for columns in fits]
        expected += list(theirs.HC2_se[is_tested])
    return float(np.abs(np.subtract(ours, expected)).max())


def power_percent(plan: Plan, studies: int, seed: int = 0) -> Array:
    """Ours and that of ordinary least squares (columns), singly and family-wise (rows).

    The first measure has the effect that the latter finds four times in five, singly. Its
    family-wise threshold is the exact one, from the same studies before the effect is planted.
    """
    rng, outcomes = np.random.default_rng(seed), []
    for _ in range(studies):
        table, values = simulate(plan, rng, plan.measures)
        hypothesis = prepare(table, plan.model, plan.contrast)
        comparison = hypothesis.sandwich.comparison
        rows, dof = comparison.weights @ values, comparison.residual_dof
        slopes = comparison.basis.T @ rows
        deviations = np.sqrt(np.square(rows - comparison.basis @ slopes).sum(axis=0) / dof)
        # The noise's true deviation: of a change, or of a level
        true_sd = (
            np.hypot(2**0.5, 0.2 * plan.person_sd)
            if comparison.is_within
            else np.hypot(1, plan.person_sd)
        )
        shift = (stats.t.isf(0.025, dof) + stats.t.isf(0.2, dof)) * true_sd
        values[:, 0] += shift / comparison.size * plan.planted(table)
        ours = fit_contrast(hypothesis, values, _PERMUTATIONS).columns
        t, largest = abs(slopes[-1, 0] + shift) / deviations[0], abs(slopes[-1] / deviations).max()
        outcomes.append((ours["p"][0], ours["p_fwe"][0], 2 * stats.t.sf(t, dof), t, largest))
    p, p_fwe, their_p, t, largest = np.array(outcomes).T
    singly, family_wise = (
        (p <= 0.05, their_p <= 0.05),
        (p_fwe <= 0.0501, t >= np.quantile(largest, 0.95)),
    )
    return np.asarray(100 * np.mean([singly, family_wise], axis=2))


def size_coverage_percent(studies: int, seed: int = 0) -> tuple[float, float]:
    """How often the intervals hold a Cohen's d of 0.8, and its partial eta squared."""
    is_second = np.arange(30) % 2
    table = {"group": np.array(["a", "b"])[is_second]}
    values = np.random.default_rng(seed).normal(size=(30, studies)) + 0.8 * is_second[:, None]
    fit = fit_contrast(prepare(table, "group", None), values, 0)
    columns = fit.columns | eta2_interval(fit)
    d, eta2 = (
        100 * float(np.mean((columns[f"{name}_low"] <= true) & (true <= columns[f"{name}_high"])))
        for name, true in (("effect_sd", 0.8), ("partial_eta2", 0.16 / 1.16))
    )
    return d, eta2


def null_studies(_: Path) -> list[Row]:
    rows = []
    for name, plan in PLANS.items():
        rates = error_rates(plan, _STUDIES)
        percents = rates.false_positive, rates.family_wise, 100 - rates.covered
        shown = "; ".join(f"{figure:.1f}" for figure in (*percents, rates.bias_se))
        is_met = all(3.5 <= percent <= 6.5 for percent in percents) and abs(rates.bias_se) < 3
        rows.append(Row(name.capitalize(), shown, "3.5 to 6.5; bias within 3", bool(is_met)))
    for name in ("two groups", "covariates", "group by session", "15 against 60, spread 1"):
        (ours, theirs), together = power_percent(PLANS[name], _STUDIES)
        rows += [
            Row(
                f"Power, %: {name}; against ordinary least squares",
                f"{ours:.1f} against {theirs:.1f}",
                "at most 5 less",
                bool(ours >= theirs - 5),
            ),
            Row("The same, family-wise", "{:.1f} against {:.1f}".format(*together)),
        ]
    apart = max(map(apart_from_statsmodels, PLANS.values()))
    rows.append(
        Row("Largest difference from statsmodels", f"{apart:.0e}", "≤ 1e-06", apart <= 1e-6)
    )
    for name, rate in zip(
        ("a Cohen's d of 0.8", "its partial eta squared"),
        size_coverage_percent(_STUDIES),
        strict=True,
    ):
        rows.append(
            Row(
                f"Intervals that hold {name}, %",
                f"{rate:.1f}",
                "93.5 to 96.5",
                93.5 <= rate <= 96.5,
            )
        )
    return rows
