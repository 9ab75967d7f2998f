import numpy as np
import pytest
from scipy import stats

from bidsapp.methods.cohort.sector_scan import compare_contours, scan_sectors

ANGLES = np.radians(15 * np.arange(24))


def test_the_distance_weights_each_order():
    contours_um = np.array([300 + 0 * ANGLES] * 5 + [310 + 40 * np.cos(3 * ANGLES)] * 5)
    found = compare_contours(contours_um, np.arange(10) >= 5, np.zeros(10))
    # The mean differs by 10, and each of the orders 3 and -3 by 20.
    assert found == pytest.approx({"distance_um": 24**0.5 * (10 + 2 * 20 / 4), "p": 2 / 252})


@pytest.mark.parametrize("sizes", [(5, 5), (4, 7)])
def test_groups_that_do_not_differ_are_told_apart_one_time_in_twenty(sizes):
    rng, is_second = np.random.default_rng(0), np.repeat([False, True], sizes)
    shape = len(is_second), 24
    contours_um = (rng.gamma(9, 30, (shape[0], 1)) + rng.normal(0, 40, shape) for _ in range(600))
    found = [compare_contours(one, is_second, 0 * is_second)["p"] for one in contours_um]
    assert 0.03 < np.mean(np.array(found) <= 0.05) < 0.07


def test_the_sector_scan_is_the_exact_mann_whitney_test():
    length_um, is_second = np.random.default_rng(0).gamma(9, 30, (11, 24)), np.arange(11) > 3
    shares = length_um / length_um.sum(axis=1, keepdims=True)
    u, p = stats.mannwhitneyu(shares[is_second], shares[~is_second], method="exact")
    rows = scan_sectors(length_um, is_second, np.zeros(11), 1)[:24]
    assert [row["p"] for row in rows] == pytest.approx(p)
    assert [row["rank_biserial"] for row in rows] == pytest.approx(2 * u / 28 - 1)


def test_a_protocol_that_most_of_one_group_has_is_no_difference_between_the_groups():
    rng, is_second = np.random.default_rng(0), np.arange(14) >= 7
    strata = np.array([0, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 1])
    contours_um = (rng.normal(300, 20, (14, 24)) + 200 * strata[:, None] for _ in range(400))
    found = [compare_contours(one, is_second, strata)["p"] for one in contours_um]
    assert 0.025 < np.mean(np.array(found) <= 0.05) < 0.075


def test_groups_that_share_no_stratum_get_no_p():
    length_um, is_second = np.random.default_rng(0).gamma(9, 30, (8, 24)), np.arange(8) > 3
    assert np.isnan(compare_contours(length_um, is_second, is_second)["p"])
    rows = scan_sectors(length_um, is_second, is_second, 2)
    assert np.isnan([[row[key] for key in ("p", "p_fdr", "p_fwe")] for row in rows]).all()
