from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats

from benchmarks.null_studies import (
    PLANS,
    apart_from_statsmodels,
    error_rates,
    fit_table,
    prepare,
    simulate,
    size_coverage_percent,
)
from bidsapp.methods.cohort.formula import ModelError
from bidsapp.methods.cohort.linear import ConfoundedError, fit_contrast
from bidsapp.methods.cohort.wording import cautions, describe_test


def study(name, measures=1, seed=0):
    return simulate(PLANS[name], np.random.default_rng(seed), measures)


def described(asked):
    return describe_test(asked.design, asked.contrast, asked.unadjusted, asked.within)


def cautions_of(asked):
    return cautions(asked.design, asked.contrast, asked.unadjusted, asked.visits, ())


def rows_of(table, chosen):
    return {name: values[chosen] for name, values in table.items()}


@pytest.mark.parametrize("name", PLANS)
def test_null_studies_stay_null_and_planted_effects_come_back(name):
    # Of 120 studies, a true 5 % gives more than 15 errors once in 3,000 tries.
    rates = error_rates(PLANS[name], 120)
    assert max(rates.false_positive, rates.family_wise, 100 - rates.covered) <= 12.5
    assert abs(rates.bias_se) < 3.5
    assert apart_from_statsmodels(PLANS[name]) < 1e-6


@pytest.mark.parametrize("name", [name for name in PLANS if "% are 0" not in name])
def test_one_study_has_five_per_cent_false_positives_among_many_measures(name):
    # Each pattern of missing values is a fit of its own, so those plans get fewer measures.
    plan = PLANS[name]
    count, reach = (600, 0.03) if any(plan.lost) else (8000, 0.015)
    table, values = simulate(plan, np.random.default_rng(0), count, shared=0)
    rate = (fit_table(table, plan.model, plan.contrast, values)["p"] < 0.05).mean()
    assert rate == pytest.approx(0.05, abs=reach)


def test_the_intervals_of_effect_sizes_hold_the_truth():
    assert size_coverage_percent(1500) == pytest.approx((95, 95), abs=1.5)


def test_repeated_scans_add_no_evidence():
    table, values = study("covariates")
    twice = np.tile(np.arange(len(values)), 2)
    repeated = fit_table(rows_of(table, twice), "age + sex", "age", values[twice])
    assert repeated["p"] == pytest.approx(fit_table(table, "age + sex", "age", values)["p"])


def test_two_sessions_give_the_paired_test_and_the_test_of_change():
    table, values = study("group by session")
    change, is_patient = np.diff(values.reshape(-1, 2))[:, 0], table["patient"][::2] == 1
    paired = fit_table(table, "session + age", None, values)
    assert paired["p"][0] == pytest.approx(stats.ttest_1samp(change, 0).pvalue)
    assert paired["effect_sd"][0] == pytest.approx(change.mean() / change.std(ddof=1))
    trial = fit_table(table, "group*session", "group:session", values)
    welch = stats.ttest_ind(change[is_patient], change[~is_patient], equal_var=False)
    assert (trial["t"][0], trial["p"][0]) == pytest.approx((welch.statistic, welch.pvalue))
    words = described(prepare(table, "group*session", "group:session"))
    assert "within 40 people (80 scans)" in words
    assert "(session s1 minus s0) is higher for group g1 than for g0" in words


def test_three_complete_sessions_give_hotellings_test():
    rng = np.random.default_rng(0)
    table = {"person": np.repeat(np.arange(12), 3), "session": np.array(list("abc") * 12)}
    values = rng.normal(size=(12, 3)) * (1, 1, 4)
    changes = np.diff(values)
    t2 = 12 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    found = fit_table(table, "session", None, values.reshape(-1, 1))
    assert found["p"][0] == pytest.approx(stats.f.sf(t2 * 10 / 22, 2, 10))


@pytest.mark.parametrize("returning", [0.25, 0.5, 0.9])
def test_a_change_is_tested_within_people_however_many_miss_a_visit(returning):
    table, values = study("group by session")
    values += 0.2 * table["person"][:, None]
    kept = (table["visit"] == 0) | (np.isin(table["person"] % 8, range(round(8 * returning))))
    values = 100 * values.reshape(-1, 2)[:, :1].repeat(2, axis=1).reshape(-1, 1) + 1e-2 * values
    values -= 0.5 * (table["patient"] * table["visit"])[:, None]
    found = fit_table(rows_of(table, kept), "group*session", "group:session", values[kept])
    assert found["effect"][0] == pytest.approx(-0.5, abs=0.03)


def test_age_is_compared_between_people_with_a_caution_unless_the_model_chooses():
    table, _ = study("group by time, unequal visits")
    table["age"] = table["age"] + table["years"]
    for model, is_within, count in (
        ("age", False, 1),
        ("between(age)", False, 0),
        ("within(age)", True, 0),
        ("years", True, 0),
    ):
        prepared = prepare(table, model, None)
        assert (prepared.unadjusted.is_within, len(cautions_of(prepared))) == (is_within, count)


@pytest.mark.parametrize(
    ("is_kept", "message"),
    [
        (lambda t: (t["visit"] == 0) | (t["person"] % 16 == 0), "only 3 have two sessions"),
        (lambda t: (t["visit"] == 0) | (t["patient"] == 0), "No scan has group"),
        (lambda t: (t["visit"] == t["person"] % 2) | (t["patient"] == 0), "Within people, group"),
    ],
)
def test_a_change_that_the_data_cannot_show_is_refused(is_kept, message):
    table, _ = study("group by session")
    with pytest.raises(ModelError, match=message):
        described(prepare(rows_of(table, is_kept(table)), "group*session", "group:session"))


def test_a_few_rescans_make_time_of_years_but_not_of_a_score():
    table, _ = study("group by session")
    table = rows_of(table, (table["visit"] == 0) | (table["person"] % 5 == 0))
    table["mood"] = np.random.default_rng(0).normal(size=len(table["visit"]))
    for model, people, caution in (("mood", 40, "within(mood)"), ("years", 8, "Only 8 of 40")):
        prepared = prepare(table, model, None)
        assert prepared.unadjusted.people == people
        assert caution in " ".join(cautions_of(prepared))


@pytest.mark.parametrize(
    ("labels", "model", "caution"),
    [
        (("pre", "post"), "group*C(session, 'post')", None),
        (("01", "02"), "session", None),
        (("a", "b"), "age + I(age^2)", "slope at age = 0"),
        (("a", "b"), "age + age^2", None),
    ],
)
def test_a_reference_that_is_probably_not_meant_gets_a_caution(labels, model, caution):
    table, _ = study("group by session")
    table["session"] = np.array(labels)[table["visit"].astype(int)]
    found = cautions_of(prepare(table, model, None))
    assert caution in found[0] if caution else not found


def test_a_site_that_follows_from_the_group_cancels_in_a_test_of_change():
    table, values = study("group by session")
    table["site"] = table["patient"]
    plain, nested = (
        fit_table(table, f"group*session{x}", "group:session", values) for x in ("", "+site")
    )
    assert nested["t"] == pytest.approx(plain["t"])


def test_one_person_cannot_stand_for_a_group():
    table, _ = study("group by time, unequal visits")
    kept = (table["patient"] == 0) | (
        table["person"] == np.bincount(table["person"])[16:].argmax() + 16
    )
    with pytest.raises(ModelError, match="rests on so few people"):
        _ = prepare(rows_of(table, kept), "group*years", "group:years").sandwich


def test_unequal_visits_get_the_standard_error_of_statsmodels_hc2():
    table, values = study("groups, unequal visits")
    frame = pd.DataFrame(table | {"y": values[:, 0]})[["person", "patient", "age", "y"]]
    theirs = smf.ols("y ~ patient + age", frame.groupby("person").mean()).fit(cov_type="HC2")
    ours = fit_table(table, "group + age", None, values)
    assert ours["standard_error"][0] == pytest.approx(theirs.bse["patient"])


@pytest.mark.parametrize(
    "name", ["group by three sessions, some missed", "twins in different groups", "three levels"]
)
def test_flipped_signs_give_what_a_new_fit_would(name):
    table, values = study(name)
    sandwich = prepare(table, PLANS[name].model, PLANS[name].contrast).sandwich
    comparison = sandwich.comparison
    basis, cluster = comparison.basis, comparison.cluster
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(comparison.clusters)))
    rows, tested = comparison.weights @ values, basis[:, -comparison.count :]
    flipped = rows[:, 0] * signs[0, cluster]
    left = np.eye(len(basis)) - basis @ basis.T
    scores = np.array(
        [
            tested[own].T @ linalg.inv(linalg.sqrtm(left[own][:, own])) @ (left @ flipped)[own]
            for own in cluster == np.unique(cluster)[:, None]
        ]
    )
    slopes = tested.T @ flipped
    assert sandwich.flipper(rows, np.array([False]))(signs)[0, 0] == pytest.approx(
        slopes @ np.linalg.solve(scores.T @ scores, slopes)
    )


def test_two_groups_give_welchs_test():
    table, values = study("15 against 60, spread 3", 5)
    is_patient = table["patient"] == 1
    welch = stats.ttest_ind(values[is_patient], values[~is_patient], equal_var=False)
    found = fit_table(table, "group", None, values)
    assert found["p"] == pytest.approx(welch.pvalue)
    assert found["effect_low"] == pytest.approx(welch.confidence_interval().low)


def test_twins_count_as_their_mean_and_discordant_twins_as_a_pair():
    table, values = study("twins")
    means, is_patient = values.reshape(-1, 2).mean(axis=1), table["patient"][::2] == 1
    welch = stats.ttest_ind(means[is_patient], means[~is_patient], equal_var=False)
    assert fit_table(table, "group", None, values)["p"][0] == pytest.approx(welch.pvalue)
    assert "60 people (60 scans) in 30 families" in described(prepare(table, "group", None))
    table, values = study("twins in different groups")
    paired = stats.ttest_rel(*values.reshape(2, -1))
    assert fit_table(table, "group", None, values)["p"][0] == pytest.approx(paired.pvalue)


@pytest.mark.parametrize(
    ("family", "least"), [(np.arange(16) // 2, 2 / 70), (np.arange(16) % 8, 1 / 2**7)]
)
def test_relatives_cannot_lower_the_least_p(family, least):
    is_second = np.arange(16) >= 8
    table = {"group": np.where(is_second, "b", "a"), "family": family}
    values = 100 * is_second[:, None] + np.random.default_rng(0).normal(size=(16, 1))
    assert fit_table(table, "group", None, values, 2000)["p_fwe"][0] == pytest.approx(least)


def test_each_measure_is_tested_on_the_scans_that_have_it():
    table, values = study("values missing by measure", 6)
    values[:, 4], values[table["patient"] == 1, 5] = np.nan, np.nan
    fit = fit_contrast(prepare(table, "group + age", None), values, 99)
    for n, is_known in enumerate(np.isfinite(values.T[:4])):
        alone = fit_table(rows_of(table, is_known), "group + age", None, values[is_known, n, None])
        assert (fit.columns["p"][n], fit.people[n]) == pytest.approx((alone["p"][0], sum(is_known)))
    assert np.isfinite(fit.columns["p_fwe"]).tolist() == [True] * 4 + [False] * 2
    assert "No scan has" in fit.reasons[4]
    assert "is constant" in fit.reasons[5]


def test_all_patterns_of_missing_values_share_the_signs():
    values = np.random.default_rng(0).normal(size=(7, 2, 4)) + np.outer([0, 1], [3, 1, 0, 0])
    values[0, 1, 1] = values[3, 0, 2] = values[4, 1, 2] = np.nan
    table = {"person": np.repeat(np.arange(7), 2), "session": np.array(list("ab") * 7)}

    def p(signs):
        changes = np.diff(values, axis=1)[:, 0] * np.c_[signs]
        return stats.ttest_1samp(changes, 0, nan_policy="omit").pvalue

    smallest = np.array([p(list(signs)).min() for signs in product((1, -1), repeat=7)])
    found = fit_table(table, "session", None, values.reshape(14, 4), 2000)
    exact = (smallest[:, None] <= p([1] * 7) * (1 + 1e-9)).mean(axis=0)
    assert found["p_fwe"] == pytest.approx(exact)


def test_a_small_group_without_any_lesion_is_no_finding():
    table = {"group": np.repeat(["a", "b"], (60, 15))}
    values = (np.arange(75) < 7)[:, None] * 1.0
    assert stats.ttest_ind(values[:60], values[60:], equal_var=False).pvalue < 0.01
    assert stats.fisher_exact([[7, 53], [0, 15]]).pvalue > 0.1
    assert fit_table(table, "group", None, values)["p"][0] > 0.1


def test_a_protocol_is_a_nuisance_also_beside_its_own_term_and_cannot_stand_for_the_group():
    table, values = study("protocol partly confounded with group")
    typed = fit_table({k: table[k] for k in ("group", "site")}, "group + C(site)", None, values)
    for model in ("group", "group + C(site)"):
        assert fit_table(table, model, None, values)["p"] == pytest.approx(typed["p"])
    assert "also has the protocol (site)" in described(prepare(table, "group", None))
    with pytest.raises(ConfoundedError, match=r"cannot be told from the protocol \(site\)"):
        _ = prepare(table | {"protocol": table["patient"]}, "group", None).sandwich


def test_the_size_of_the_blocks_changes_no_result(monkeypatch):
    table, values = study("covariates", 40)
    values[:5, ::3] = np.nan
    whole = fit_table(table, "group + age", None, values, 199)
    monkeypatch.setattr("bidsapp.methods.cohort.linear._VALUES_AT_ONCE", 7 * len(values))
    monkeypatch.setattr("bidsapp.methods.cohort.permutation._VALUES_AT_ONCE", 1)
    for name, column in fit_table(table, "group + age", None, values, 199).items():
        assert column == pytest.approx(whole[name])


def test_a_small_paired_study_has_every_sign_tried():
    values = np.random.default_rng(0).normal(size=(6, 2, 4)) + np.outer([0, 1], [9, 1, 0, 0])
    table = {"person": np.repeat(np.arange(6), 2), "session": np.array(list("ab") * 6)}

    def t(signs):
        return np.abs(stats.ttest_1samp(np.diff(values, axis=1)[:, 0] * np.c_[signs], 0).statistic)

    largest = np.array([t(list(signs)).max() for signs in product((1, -1), repeat=6)])
    found = fit_table(table, "session", None, values.reshape(12, 4), 2000)
    assert found["p_fwe"] == pytest.approx((largest[:, None] >= t([1] * 6) - 1e-9).mean(axis=0))


@pytest.mark.parametrize(
    ("sizes", "model", "least"),
    [((4, 4), "group + age", 2 / 70), ((8, 8), "group", 2 / 12870), ((3, 3, 3), "group", 6 / 1680)],
)
@pytest.mark.parametrize("permutations", [99, 2000, 20_000])
def test_no_p_is_below_the_exact_minimum(sizes, model, least, permutations):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    table = {"group": group.astype(str), "age": rng.normal(size=len(group))}
    values = 100 * group[:, None] + rng.normal(size=(len(group), 1))
    (p,) = fit_table(table, model, None, values, permutations)["p_fwe"]
    # Flipping a whole group of three can leave the groups as far apart as they were.
    assert least * (1 - 1e-9) <= p <= 6 * max(least, 1 / permutations)
