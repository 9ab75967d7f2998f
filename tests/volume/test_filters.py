import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bidsapp.volume.filters import box_mean, gaussian, gradient, weighted_gaussian
from bidsapp.volume.grid import Grid
from bidsapp.volume.smooth_field import SmoothField, local_average

# Rows of 32 and more take another path.
shapes = st.tuples(st.integers(1, 14), st.integers(1, 14), st.integers(1, 80))
spacings = st.tuples(*[st.floats(0.5, 3)] * 3).map(np.array)


@given(shapes, spacings, st.floats(0.3, 3))
def test_gaussian_equals_scipy(shape, spacing_mm, sigma_mm):
    image = np.random.default_rng(0).random(shape)
    expected = ndimage.gaussian_filter(image, sigma_mm / spacing_mm, mode="nearest", truncate=3)
    np.testing.assert_allclose(gaussian(image, sigma_mm, spacing_mm), expected, atol=1e-5)


@given(shapes, st.integers(1, 3))
def test_box_mean_equals_scipy(shape, radius):
    image = np.random.default_rng(0).random(shape)
    expected = ndimage.uniform_filter(image, 2 * radius + 1, mode="nearest")
    np.testing.assert_allclose(box_mean(image, radius), expected, atol=1e-5)


def test_gradient_is_per_millimetre():
    image, spacing_mm = np.random.default_rng(0).random((7, 8, 9)), np.array([0.5, 1, 3])
    inner = np.s_[:, 1:-1, 1:-1, 1:-1]
    expected = np.array(np.gradient(image, *spacing_mm))
    np.testing.assert_allclose(gradient(image, spacing_mm)[inner], expected[inner], atol=1e-5)


def test_weighted_gaussian_ignores_what_is_masked_out():
    mask = np.random.default_rng(0).random((12, 12, 12)) > 0.5
    smooth = weighted_gaussian(np.where(mask, 3.0, 100.0), mask, 2.0, np.ones(3))
    np.testing.assert_allclose(smooth, 3, rtol=1e-5)


def test_local_average_falls_back_far_from_samples():
    weight = np.zeros((80, 10, 10))
    weight[:20] = 1
    average = local_average(np.full(weight.shape, 2.0), weight, Grid(weight.shape, np.eye(4)), 4, 1)
    assert average[5, 5, 5] == pytest.approx(2, abs=0.1)
    assert average[70, 5, 5] == pytest.approx(1)


def test_smooth_field_bridges_a_gap_and_drops_noise():
    grid = Grid((30, 34, 26), np.diag([4.0, 4, 5, 1]))
    truth = np.sin(grid.coordinate_mm(0) / 60) + grid.coordinate_mm(2) / 200
    weight = np.ones(grid.shape)
    weight[12:18, 12:20, 10:16] = 0
    values = np.where(weight, truth + np.random.default_rng(0).normal(0, 0.2, grid.shape), 50)
    fitted = SmoothField(grid, 50).fit(values, weight, stiffness_mm=8)
    assert np.abs(fitted - truth)[3:-3, 3:-3, 3:-3].max() < 0.06
