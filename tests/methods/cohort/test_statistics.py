import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks.group import shuffled_error_percent
from bidsapp.methods.cohort.design import ModelError, build_design, contrast_column, parse_formula
from bidsapp.methods.cohort.linear import fit_contrast
from bidsapp.methods.cohort.outliers import homogeneity, least_rating_rps

RNG = np.random.default_rng(0)
TABLE = {
    "age": RNG.uniform(-30, 30, 24),
    "sex": np.array(list("fm") * 12),
    "site": np.repeat([1.0, 2.0, 10.0], 8),
    "y": RNG.normal(size=24),
}
TABLE["age"] -= TABLE["age"].mean()
TABLE["months"] = 12 * TABLE["age"]


def fit(formula, contrast, values=TABLE["y"], people=range(24), table=TABLE):
    design = build_design(parse_formula(formula), table.__getitem__, np.ones(len(values), bool))
    column = contrast_column(design.names, contrast)
    return fit_contrast(design, column, np.array(people), values[:, None], 99)


@pytest.mark.parametrize(
    ("formula", "contrast", "theirs", "term"),
    [
        (" Age+SEX", None, "age + sex", "age"),
        ("age*sex + C(site)", "age:sex", "age*sex + C(site)", "age:sex[T.m]"),
        (
            "age + age^2 + C( site )",
            "site[10]",
            "age + I(age**2) + I(site == 2) + I(site == 10)",
            "I(site == 10)[T.True]",
        ),
    ],
)
def test_it_agrees_with_statsmodels(formula, contrast, theirs, term):
    ours, other = (
        fit(formula, contrast).columns,
        smf.ols(f"y ~ {theirs}", pd.DataFrame(TABLE)).fit(),
    )
    expected = [other.params[term], other.bse[term], other.tvalues[term], other.pvalues[term]]
    assert [ours[key][0] for key in ("effect", "standard_error", "t", "p")] == pytest.approx(
        expected
    )


def test_repeated_scans_add_no_evidence():
    twice = {name: np.tile(values, 2) for name, values in TABLE.items()}
    repeated = fit("age + sex", "age", twice["y"], [*range(24)] * 2, twice)
    assert repeated.people == 24
    assert repeated.columns["p"] == pytest.approx(fit("age + sex", "age").columns["p"])


def test_a_contrast_within_people_is_a_paired_test():
    test = fit("sex", "sex", people=np.arange(24) // 2)
    assert test.is_within
    assert test.columns["p"][0] == pytest.approx(
        stats.ttest_rel(TABLE["y"][1::2], TABLE["y"][::2]).pvalue
    )


@pytest.mark.parametrize(
    ("formula", "contrast", "message"),
    [
        ("age + sex + months", "age", "rank-deficient: months follows from age,"),
        ("age + C(site)", "site", r"several levels.*site\[2\], site\[10\]"),
        ("age", "sex", "'sex' is not in the model"),
        ("age + __import__('os').getcwd()", "age", "is not understood"),
        ("y ~ age", "age", "is not understood"),
        ("age + ", "age", "is not understood"),
        ("C(y)", "y[0]", "not in the model"),
        ("age + C(y)", "age", "25 parameters, but only 24 people"),
    ],
)
def test_a_bad_model_is_explained(formula, contrast, message):
    with pytest.raises(ModelError, match=message):
        fit(formula, contrast)


def test_family_wise_error_is_near_five_per_cent():
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(12, 3))
    values = rng.normal(size=(12, 30)) + 2 * matrix[:, 1:2]
    assert 1 <= shuffled_error_percent(matrix, values, 150) <= 10


def test_a_protocol_is_judged_by_its_best_scans():
    # Even where most are bad; and a small group by the global threshold.
    assert least_rating_rps(np.array([86, 86, 88, 88, 75, 75, 74, 73, 74, 76.0])) == pytest.approx(
        88 - 3.9
    )
    assert least_rating_rps(np.array([60.0, 61])) == 76.2


def test_homogeneity_is_the_mean_correlation():
    maps = RNG.normal(size=(5, 40)) + RNG.normal(size=40)
    assert homogeneity(lambda: maps) == pytest.approx((np.corrcoef(maps).sum(axis=1) - 1) / 4)
