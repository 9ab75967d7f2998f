"""Known change in the simulated head at half its size, which is eight times as quick."""

from copy import copy
from dataclasses import replace

import numba
import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.methods.change import ChangeSettings, Visit, group_by_person, measure_change
from bidsapp.methods.change._pipeline import judge_change, judge_visits
from bidsapp.methods.change._visit import CENTRE_MM
from bidsapp.phantoms import follow_up
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, scaling_about, translation
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen
from bidsapp.volume.spline import Spline
from tests.strangers import with_other_folds

LOSS = 0.03
ADULT_YEARS = 70


class Small:
    """It makes visits whose tissue maps know nothing of a planted change."""

    def __init__(self, head):
        coarse = coarsen(head.t1w, 2.0)
        self.grid = Grid(coarse.grid.shape, np.eye(4))
        self.image = gaussian(coarse.data, 0.5)
        brightness = aseg.typical_brightness(head.labels)
        wm = np.clip(brightness - 2, 0, 1)
        self.gm, self.wm = (
            coarsen(Volume(fraction, head.t1w.grid), 2.0).data
            for fraction in (np.clip(brightness - 1, 0, 1) - wm, wm)
        )
        labels = np.where(head.labels > 0, head.labels, aseg.CSF * head.intracranial)
        self.regions = Sampler(coarse.grid).labels(Volume(labels, head.t1w.grid))
        self.tissue = self.gm + self.wm
        self.centre_mm = self.grid.points_mm(self.tissue > 0.5).mean(axis=0)

    def visit(self, seed, image=None, scale=1.0, **options):
        rng = np.random.default_rng(seed)
        pose = translation(rng.uniform(-1, 1, 3)) @ scaling_about(self.centre_mm, 1 / scale)
        sampler = Sampler(self.grid, pose)
        moved = Spline(Volume(self.image if image is None else image, self.grid)).sampled(sampler)
        scan = add_rician_noise(moved * bias_field(self.tissue > 0.5, 6, rng), 10, rng)
        gm, wm = (sampler.linear(Volume(fraction, self.grid)) for fraction in (self.gm, self.wm))
        regions = sampler.labels(Volume(self.regions, self.grid))
        if is_stripped := options.get("is_stripped", False):
            scan *= regions > 0
        to_world = translation(self.centre_mm) @ np.diag([0.45] * 3 + [1]) @ translation(-CENTRE_MM)
        return Visit(
            scan,
            self.grid.voxel_to_world,
            gm=gm,
            wm=wm,
            wmh=0 * wm,
            regions=regions,
            template_to_world=to_world,
            skull_stripped=is_stripped,
        )


@pytest.fixture(scope="module")
def small(head):
    return Small(head)


@pytest.fixture(scope="module")
def shrunken(small):
    pull_mm = follow_up.retreat(small.tissue, small.grid, 2.0)
    pull_mm = follow_up.scaled_to_loss(pull_mm, small.tissue, small.grid, LOSS)
    later = follow_up.pulled(Volume(small.image, small.grid), pull_mm)
    visits = [small.visit(1), small.visit(2, later.data)]
    return visits, measure_change(visits, age_years=ADULT_YEARS)


def brain_percent(change, later=1):
    return 100 * (change.fits[later].volumes.brain_ml / change.fits[0].volumes.brain_ml - 1)


def codes(findings):
    return [finding.code for finding in findings]


def test_a_planted_loss_is_found_and_becomes_csf(shrunken):
    _, change = shrunken
    assert brain_percent(change) == pytest.approx(-100 * LOSS, rel=0.15)
    first, later = (fit.volumes.totals_ml for fit in change.fits)
    assert later["csf"] - first["csf"] == pytest.approx(first["brain"] - later["brain"], rel=1e-6)
    assert later["ventricles"] > first["ventricles"]
    assert codes(change.findings) == []


def test_the_order_and_the_thread_count_change_nothing(shrunken):
    visits, change = shrunken
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        reverse = measure_change(visits[::-1], age_years=ADULT_YEARS)
    finally:
        numba.set_num_threads(threads)
    for fit, other in zip(change.fits, reverse.fits[::-1], strict=True):
        np.testing.assert_array_equal(fit.volumes.region_ml, other.volumes.region_ml)


def test_blur_and_another_contrast_are_no_change(small):
    blurred = gaussian(small.image, np.array([0.0, 0.5, 0.0]))
    paler = small.image + 40 * gaussian(small.gm, 0.5)
    change = measure_change(
        [small.visit(1), small.visit(2, blurred), small.visit(3, paler)], age_years=ADULT_YEARS
    )
    assert abs(brain_percent(change, 1)) < 0.3
    assert abs(brain_percent(change, 2)) < 0.5


def test_a_scanners_drift_is_taken_out_by_the_skull(small):
    change = measure_change([small.visit(1), small.visit(2, scale=1.005)], age_years=ADULT_YEARS)
    assert brain_percent(change) == pytest.approx(0, abs=0.3)
    assert (change.is_rescaled, codes(change.findings)) == (True, [])


@pytest.mark.parametrize(
    ("options", "age_years", "percent", "code"),
    [
        ({}, ADULT_YEARS, 3.03, "large_scanner_scale"),
        ({}, 9, 3.03, "no_scanner_scale"),
        ({"is_stripped": True}, ADULT_YEARS, 3.03, "no_scanner_scale"),
    ],
)
def test_a_head_that_grows_more_than_a_scanner_drifts_keeps_its_growth(
    small, options, age_years, percent, code
):
    visits = [small.visit(1, **options), small.visit(2, scale=1.01, **options)]
    change = measure_change(visits, age_years=age_years)
    assert brain_percent(change) == pytest.approx(percent, abs=0.3)
    assert codes(change.findings) == [code]


def test_doubts_of_a_comparison_are_warnings(shrunken):
    _, change = shrunken
    poor = replace(change.fits[1], residual=0.05, folded_share=0.01)
    doubtful = replace(change, fits=[change.fits[0], poor], in_view_share=0.9)
    findings = judge_change(doubtful, "ab", holds_skull=True)
    assert codes(findings) == ["partial_overlap", "poor_match", "folded_change"]


def test_a_copy_and_another_contrast_are_noticed(shrunken):
    (first, later), _ = shrunken
    assert list(judge_visits([first, later], "ab")) == []
    paler = copy(later)
    paler.contrast = 0.7 * first.contrast
    findings = list(judge_visits([first, paler, first], "abc"))
    assert codes(findings) == ["same_scan", "changed_contrast"]
    assert findings[0].message.startswith("a and c hold")


def test_other_folds_are_someone_else(small, shrunken):
    (first, later), _ = shrunken
    stranger = small.visit(3, with_other_folds(small.image))
    assert group_by_person([stranger, first, later]).members == [[1, 2], [0]]


@pytest.mark.parametrize(
    ("scanner_scale", "age_years", "holds"),
    [("auto", 20, True), ("auto", None, False), ("skull", 9, True), ("none", 70, False)],
)
def test_the_setting_and_the_age_say_whether_the_skull_holds(scanner_scale, age_years, holds):
    assert ChangeSettings(scanner_scale=scanner_scale).holds_skull(age_years) == holds


def test_one_scan_or_too_few_names_are_refused(small):
    visit = small.visit(1)
    with pytest.raises(ValueError, match="two or more scans, got 1"):
        measure_change([visit])
    with pytest.raises(ValueError, match="each of the 2 visits, got 1"):
        measure_change([visit, visit], names=["a"])
