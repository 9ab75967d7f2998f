import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.null_studies import fit_table, prepare
from bidsapp.methods.cohort.formula import ModelError, parse_formula
from bidsapp.methods.cohort.wording import describe_test
from tests.fuzzing import capped, damaged

RNG = np.random.default_rng(0)
TABLE = {
    "age": RNG.uniform(-30, 30, 24),
    "sex": np.array(list("fm") * 12),
    "site": np.repeat([1.0, 2.0, 10.0], 8),
    "dose": RNG.uniform(1, 9, 24),
    "y": RNG.normal(size=24),
}
TABLE["age"] -= TABLE["age"].mean()
TABLE |= {"months": 12 * TABLE["age"], "weight_(kg)": TABLE["dose"], "age-onset": TABLE["dose"]}


@pytest.mark.parametrize(
    ("formula", "contrast", "theirs", "term"),
    [
        (" Age+SEX", None, "age + sex", "age"),
        ("~ 1 + sex + age", "sex[M]", "age + sex", "sex[T.m]"),
        ("age*sex + C(site)", "age:sex", "age*sex + C(site)", "age:sex[T.m]"),
        ("age*sex", "sex * age", "age*sex", "age:sex[T.m]"),
        ("age*sex", "age", "age*sex", "age"),
        ("age + age^2 + C( site )", "site[10]", "age + I(age**2) + C(site)", "C(site)[T.10.0]"),
        ("age + age**2", "age^2", "age + I(age**2)", "I(age ** 2)"),
        ("dose + I(dose^2)", "dose", "dose + I(dose**2)", "dose"),
        ("dose + I((dose - 5)^2)", "I((dose-5)**2)", "dose + I((dose-5)**2)", "I((dose - 5) ** 2)"),
        (
            "I((age-5)/10) + I((age-5)/10)^2",
            "I((age-5)/10)^2",
            "age + I(age**2/100)",
            "I(age ** 2 / 100)",
        ),
        ("(age + sex + dose)^2 - sex:dose", "age:dose", "age*sex + age*dose", "age:dose"),
        ("np.log(dose) + sex", None, "np.log(dose) + sex", "np.log(dose)"),
        ("scale(dose)", None, "standardize(dose, ddof=1)", "standardize(dose, ddof=1)"),
        ("I(age / dose) + sex", None, "I(age / dose) + sex", "I(age / dose)"),
        ("as.factor(site)", "C(site)[T.2]", "C(site)", "C(site)[T.2.0]"),
        ("C(sex, Treatment(reference='M'))", None, "I(1 * (sex == 'f'))", "I(1 * (sex == 'f'))"),
        ("relevel(sex, ref='m')", "sex[f]", "I(1 * (sex == 'f'))", "I(1 * (sex == 'f'))"),
        ("Weight (kg) + age", "weight (kg)", "dose + age", "dose"),
        ("age-onset + age", None, "dose + age", "dose"),
        ("Q('Weight (kg)') + `age`", None, "dose + age", "dose"),
    ],
)
def test_a_formula_means_what_it_means_in_statsmodels(formula, contrast, theirs, term):
    ours = fit_table(TABLE, formula, contrast, TABLE["y"][:, None])
    other = smf.ols(f"y ~ {theirs}", pd.DataFrame(TABLE)).fit()
    effect, error = other.params[term], other.HC2_se[term]
    keys = ("effect", "standard_error", "t")
    assert [ours[key][0] for key in keys] == pytest.approx([effect, error, effect / error])
    t = other.tvalues[term]
    assert ours["partial_r"][0] == pytest.approx(t / np.sqrt(t**2 + other.df_resid))


@pytest.mark.parametrize(
    ("formula", "advised"),
    [
        ("age:sex", "age*sex"),
        ("group + group:session", "group*session"),
        ("age + C(site)/session", "age + C(site)*session"),
    ],
)
def test_an_interaction_without_its_main_effects_is_refused_with_a_formula(formula, advised):
    with pytest.raises(ModelError, match="would not test an interaction") as refusal:
        parse_formula(formula)
    assert f'--model "{advised}"' in str(refusal.value)
    assert parse_formula(advised)


@pytest.mark.parametrize(
    ("formula", "contrast", "message"),
    [
        ("age + sex + months", "age", "rank-deficient: months follows from age,"),
        ("age", "sex", "'sex' is not in the model"),
        ("age + C(site)", "site[1]", r"not in the model.*site\[2\], site\[10\]"),
        ("C(sex, 'x')", None, "sex has no level 'x'"),
        ("y ~ age", "age", "Leave out the left side"),
        ("age + (1|person)", "age", "Leave out random effects"),
        ("between(age) + within(age)", None, "takes age in two ways"),
        ("age + sex", "C(sex, 'm')", "Say that in the model"),
        ("age + sex", "within(age)", "Say that in the model"),
        ("0 + sex", None, "has no intercept"),
        ("age - dose", None, "only removes dose"),
        ("age + ", "age", "is not understood"),
        ("C(sex, Sum)", None, "is not understood"),
        ("log(age)", None, "is no number for"),
        ("sex^2", None, "sex holds text"),
        ("age + C(y)", "age", "25 parameters, but only 24 people"),
    ],
)
def test_a_bad_model_is_explained(formula, contrast, message):
    with pytest.raises(ModelError, match=message):
        prepare(TABLE, formula, contrast)


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "I(age + open({!r}, 'w').write('x'))"])
def test_a_formula_is_never_run(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ModelError, match="is not understood"):
        prepare(TABLE, "age + " + code.format("made"), None)
    assert not list(tmp_path.iterdir())


def test_any_formula_is_fitted_or_refused():
    model, contrast, fitted = b"age*sex + age^2 + C(site, 2) + I(log(dose) / 2)", b"age:sex[m]", 0
    pairs = [(one, contrast) for one in damaged(model, 700)]
    for pair in pairs + [(model, one) for one in damaged(contrast, 200)]:
        try:
            with capped():
                prepare(TABLE, *(one.decode(errors="replace") for one in pair))
            fitted += 1
        except (ModelError, KeyError):  # The table lacks that column.
            pass
    assert 0 < fitted < 900


@pytest.mark.parametrize(
    ("formula", "contrast", "words"),
    [
        ("sex + age", None, "t test of sex[m] between 24 people (24 scans), in a model that also"),
        ("sex", None, "Positive means that the measure is higher for sex m than for f."),
        ("sex*C(site)", "sex", "People: 4 at f/1, 4 at m/1."),
        ("dose", None, "Positive means that the measure rises with dose"),
        ("dose*sex", "dose", ", only at sex = f"),
        ("dose*sex", "sex", f", only at dose = {TABLE['dose'].mean():.4g} (its mean)"),
        (
            "sex*dose",
            "dose:sex",
            "the slope of the measure over dose is higher for sex m than for f",
        ),
        ("C(site)", None, "whether the measure differs between site 1, 2 and 10, and has no"),
    ],
)
def test_a_result_says_what_it_tests(formula, contrast, words):
    asked = prepare(TABLE, formula, contrast)
    assert words in describe_test(asked.design, asked.contrast, asked.unadjusted, ())


def test_a_reference_level_keeps_its_case():
    table = {"gene": np.array(["aa", "Aa", "AA"] * 4)}
    design = prepare(table, "C(Gene, 'Aa')", None).design
    assert [column.name for column in design.columns] == ["gene[AA]", "gene[aa]"]
