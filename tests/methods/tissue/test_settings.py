"""Each setting moves the result in its stated direction, and what is handed in takes its place."""

from types import SimpleNamespace

import numpy as np
import pytest
from statsmodels.stats.inter_rater import cohens_kappa

from bidsapp.atlas import aseg
from bidsapp.checks.tissue import CHECKS
from bidsapp.methods import UnusableImageError
from bidsapp.methods.tissue._classification import fractions as _fractions
from bidsapp.methods.tissue._classification.cleanup import clean_up
from bidsapp.methods.tissue._classification.extraction import extract_tissue
from bidsapp.methods.tissue._classification.repairs import (
    is_too_loose,
    is_too_tight,
    kappas,
    masked,
)
from bidsapp.methods.tissue._intensity.tissue_scale import TissueLevels
from bidsapp.methods.tissue._preparation.fallback_contrast import _turned_over
from bidsapp.methods.tissue._preparation.input import working_spacing_mm
from bidsapp.volume.grid import Grid, Volume


def layered(profile):
    return np.tile(np.array(profile, np.float32)[:, None, None], (1, 24, 24))


def priors(shape, **maps):
    usual = {
        "gm": 0.5,
        "wm": 0.0,
        "depth_mm": 30.0,
        "labels": aseg.CORTEX.left,
        "mixed_tissue": False,
    }
    arrays = {name: np.broadcast_to(value, shape).copy() for name, value in (usual | maps).items()}
    target = SimpleNamespace(voxel_ml=1e-3)
    return SimpleNamespace(**arrays, spacing_mm=np.ones(3), sampler=SimpleNamespace(target=target))


def test_stronger_skull_stripping_ends_the_brain_sooner():
    scaled = layered([3] * 8 + [2] * 4 + [1.6] + [1.8] * 12 + [0] * 2)
    depth_mm = layered([20] * 8 + [2] * 19)
    masks = (
        extract_tissue(scaled, priors(scaled.shape, depth_mm=depth_mm), 3, x) for x in (0, 0.5, 1)
    )
    gentle, usual, strong = (mask[:, 12, 12].sum() for mask in masks)
    assert gentle > usual > strong >= 12


def test_stronger_vessel_removal_takes_dimmer_vessels_and_needs_no_cleanup():
    scaled = layered([3] * 5 + [2] * 14 + [1] * 3)
    scaled[12, :, 6], scaled[12, :, 17] = 4.1, 3.6
    label = np.minimum(scaled, 3)

    def removed(cleanup, vessels):
        cleaned = clean_up(label, scaled, label > 1.5, priors(label.shape), cleanup, vessels)
        return (cleaned[12, 12, [6, 17]] < 1.5).tolist()

    assert removed(0.5, 0) == removed(0, "auto") == [False, False]
    assert removed(0.5, "auto") == removed(0, 0.5) == [True, False]
    assert removed(0.5, 1) == [True, True]


@pytest.mark.parametrize(
    ("mode", "is_wm", "is_filled"), [("wm", 1, True), ("registration", 0, True), ("off", 0, False)]
)
def test_a_dark_spot_counts_as_the_mode_says(monkeypatch, mode, is_wm, is_filled):
    label = layered([3] * 5 + [2] + [3] * 5)
    monkeypatch.setattr(_fractions, "find_ventricles", lambda *_: np.zeros(label.shape, np.int16))
    monkeypatch.setattr(_fractions, "find_hyperintensities", lambda *_: label < 3)
    monkeypatch.setattr(_fractions, "find_wm_csf_partial_volume", lambda *_: label < 0)
    fractions = _fractions.find_fractions(
        label, {}, None, np.ones(3), cleans=True, hyperintensities=mode
    )
    assert (fractions.wm[5, 0, 0], fractions.gm[5, 0, 0]) == (is_wm, 1 - is_wm)
    assert fractions.as_wm[5, 0, 0] == fractions.lesions[5, 0, 0] == is_filled


def test_the_working_resolution_keeps_fine_voxels_on_request():
    native_mm = np.array([0.5, 0.95, 1.25])
    assert working_spacing_mm(native_mm).tolist() == [0.8, 0.95, 1.25]
    assert working_spacing_mm(native_mm, 0.5).tolist() == [0.5, 0.5, 0.5]
    assert working_spacing_mm(native_mm, 1).tolist() == [1, 0.95, 1]


def test_a_given_mask_restores_a_lobe_but_not_the_dura():
    scaled = layered([3] * 20 + [2] * 3 + [1] * 5 + [2] + [0] * 3)
    place, grid = np.arange(32)[:, None, None] + 0 * scaled, Grid(scaled.shape, np.eye(4))

    def extracted(end):
        given = Volume(place < end, grid)
        tissue, mask = masked(given, Volume(scaled, grid), place < 12, place < 14)
        return tissue[:, 12, 12].sum(), mask[:, 12, 12].sum()

    assert (extracted(30), extracted(8)) == ((23, 30), (8, 8))
    with pytest.raises(UnusableImageError, match="under half of the brain"):
        extracted(3)


def test_only_a_mask_that_misses_the_skull_all_round_leaves_the_tiv_to_us():
    x, y, z = np.indices((64, 64, 64)) - 32
    radius = np.sqrt(x**2 + y**2 + z**2)
    scaled, intracranial = (
        np.select([radius < 20, radius < 23, radius < 27], [2, 1, 0.3], 3),
        radius < 23,
    )

    def verdict(given, automatic=intracranial):
        return is_too_tight(given, automatic), is_too_loose(given, automatic, scaled)

    assert verdict(radius < 21) == (True, False)
    assert verdict(radius < 26) == (False, True)
    # Unchanged, edited on one side, and with the CSF that we had missed all round
    assert (
        verdict(intracranial)
        == verdict(intracranial & (x < 5))
        == verdict(intracranial, radius < 21)
        == (False, False)
    )


def test_kappa_is_cohens():
    rng = np.random.default_rng(0)
    ours = rng.integers(1, 4, (9, 9, 9))
    theirs = np.where(rng.random(ours.shape) < 0.7, ours, rng.integers(0, 4, ours.shape))
    first, second = (
        [1.0 * (labels == number) for number in (1, 2, 3)] for labels in (ours, theirs)
    )
    by_tissue = kappas(first, second)
    table = np.bincount((2 * (ours == 2) + (theirs == 2)).ravel()).reshape(2, 2)
    assert by_tissue["wm"] == pytest.approx(cohens_kappa(table).kappa)


def test_only_a_large_cut_or_a_poor_fit_is_warned_of():
    assert list(CHECKS.judge({"cut_wm_ml": 1, "given_kappa": 0.8})) == []
    findings = CHECKS.judge({"cut_wm_ml": 9, "given_kappa": 0.3})
    assert [finding.code for finding in findings] == ["given_cuts_brain", "given_mismatch"]


def test_a_turned_t2w_keeps_the_shares_of_mixed_voxels_and_has_no_bright_rim():
    image = layered([1, 1.2, 1.4, 2.2, 3, 1, 0.1])
    t1w = _turned_over(image, TissueLevels(3, 1.4, 1), np.zeros(image.shape))[:, 5, 5]
    np.testing.assert_allclose(t1w[:5], [1, 0.84, 0.68, 0.465, 0.25], atol=1e-6)
    assert t1w[5:].max() <= 0.25
