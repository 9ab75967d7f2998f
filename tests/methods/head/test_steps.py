import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.head_measures import bias_phantom_percent
from bidsapp.methods import UnusableImageError
from bidsapp.methods.head import HeadSettings
from bidsapp.methods.head._rays import STEP_MM, Rays, settle
from bidsapp.methods.head._result import require_nested
from bidsapp.registration.rigid import mutual_information

RAYS = Rays(np.array([3.0, -20.0, 11.0]))


def test_the_adaptive_method_labels_the_bias_phantom_and_isodata_does_not():
    adaptive, plain = bias_phantom_percent()
    assert plain < 99.9 <= adaptive


def test_mutual_information_of_two_levels_and_its_derivative():
    rng = np.random.default_rng(0)
    fixed = np.tile([0.2, 0.8], 500)
    assert mutual_information(fixed, 1 - fixed)[0] == pytest.approx(1, abs=1e-6)
    assert mutual_information(fixed, np.sort(fixed))[0] == pytest.approx(0, abs=1e-6)
    moving, change = 0.5 * fixed + rng.uniform(0.05, 0.5, 1000), rng.normal(0, 1e-6, 1000)
    value, derivative = mutual_information(fixed, moving)
    assert mutual_information(fixed, moving + change)[0] - value == pytest.approx(
        derivative @ change, rel=1e-2
    )


@pytest.mark.parametrize("start_mm", [79.2, 80.8])
def test_the_elastic_force_finds_a_steep_falling_edge_from_both_sides(start_mm):
    candidates = np.tile(np.arange(74, 86, STEP_MM), (10242, 1))
    inside = np.clip(0.5 + (80 - candidates) * 1.5, 0, 1)
    radii = settle(RAYS, np.full(10242, start_mm), candidates, inside, np.ones(10242))
    np.testing.assert_allclose(radii, 80, atol=0.05)


@given(st.integers(0, 1000))
def test_an_enforced_gap_nests_any_two_surfaces(seed):
    inner, outer = 80 + 60 * RAYS.smooth(np.random.default_rng(seed).normal(size=(10242, 2)), 40).T
    outer, enforced = RAYS.keep_outside(outer, inner, 1.5)
    assert 0.2 < enforced.mean() < 0.9
    require_nested([RAYS.mesh(inner), RAYS.mesh(outer)], RAYS.centre_mm)


def test_a_thin_skull_around_a_long_head_is_not_widened():
    inner = 70 + 25 * RAYS.sphere.vertices[:, 1] ** 2
    outer, enforced = RAYS.keep_outside(inner + 2, inner, 1.5)
    assert not enforced.any()
    np.testing.assert_allclose(outer, inner + 2)


def test_crossing_surfaces_are_refused():
    tilted = 82 + 4 * RAYS.sphere.vertices[:, 0]
    with pytest.raises(UnusableImageError, match="closed and nested"):
        require_nested([RAYS.mesh(np.full(10242, 80.0)), RAYS.mesh(tilted)], RAYS.centre_mm)


def test_bad_settings_name_the_choices():
    with pytest.raises(ValueError, match='"rigid" or "scaled"'):
        HeadSettings(registration="affine")
    with pytest.raises(ValueError, match=r"from 0\.5 to 6"):
        HeadSettings(minimum_gap_mm=0)
