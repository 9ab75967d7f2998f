import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.graph import MCP_Geometric

from bidsapp.volume import morphology
from bidsapp.volume.distance import distance_mm, nearest_label
from bidsapp.volume.growing import grow_regions

seeds = st.integers(0, 1000)
spacings = st.tuples(*[st.floats(0.5, 4)] * 3).map(np.array)


def sparse_mask(seed, share=0.02):
    mask = np.random.default_rng(seed).random((11, 9, 13)) < share
    mask[3, 4, 5] = True
    return mask


@given(seeds, spacings)
def test_distance_equals_scipy(seed, spacing_mm):
    mask = sparse_mask(seed)
    expected = ndimage.distance_transform_edt(~mask, spacing_mm)
    np.testing.assert_allclose(distance_mm(mask, spacing_mm), expected, atol=1e-4)


@given(seeds, spacings)
def test_nearest_label_is_at_the_least_distance(seed, spacing_mm):
    mask = sparse_mask(seed)
    labels = np.cumsum(mask).reshape(mask.shape) * mask
    source = np.argwhere(mask)[nearest_label(labels, spacing_mm) - 1]
    steps_mm = (source - np.moveaxis(np.indices(mask.shape), 0, -1)) * spacing_mm
    expected = ndimage.distance_transform_edt(~mask, spacing_mm)
    np.testing.assert_allclose(np.linalg.norm(steps_mm, axis=-1), expected, atol=1e-4)


def test_dilating_nothing_gives_nothing():
    assert not morphology.dilate(np.zeros((4, 4, 4), bool), 50, np.ones(3)).any()


@given(seeds)
def test_voxel_operations_equal_scipy(seed):
    mask = sparse_mask(seed, 0.7)
    assert (morphology.fill_holes(mask) == ndimage.binary_fill_holes(mask)).all()
    assert (morphology.grow_one_voxel(~mask) == ndimage.binary_dilation(~mask)).all()


def test_closing_bridges_a_slit_without_sticking_to_the_edge():
    block = np.zeros((20, 20, 20), bool)
    block[1:19, 1:19, 1:19] = True
    slit = block.copy()
    slit[9:11] = False
    closed = morphology.closing(slit, 4, np.ones(3))
    assert closed[9:11, 4:16, 4:16].all()
    assert not closed[~block].any()


@given(seeds, spacings)
def test_growth_reaches_what_scikit_image_reaches(seed, spacing_mm):
    domain = sparse_mask(seed, 0.7)
    start = np.zeros(domain.shape, int)
    start[3, 4, 5] = 7
    paths = MCP_Geometric(np.where(domain, 1.0, -1), fully_connected=False, sampling=[*spacing_mm])
    costs = paths.find_costs([(3, 4, 5)])[0]
    grown = grow_regions(start, domain, spacing_mm, np.ones(domain.shape), max_cost=9.87)
    assert ((grown == 7) == (costs <= 9.87)).all()


def test_fronts_meet_in_a_valley_when_climbing_costs():
    height = np.abs(np.arange(20.0) - 4.4).reshape(-1, 1, 1)
    start = np.zeros(height.shape, int)
    start[0], start[-1] = 1, 2
    flat = np.ones(height.shape)
    grown = grow_regions(start, flat > 0, np.ones(3), flat, height=height, climb_cost=100)
    assert grown.ravel().tolist() == [1] * 5 + [2] * 15


@pytest.mark.parametrize("radius_mm", [0.4, 1.0, 2.3, 3.9, 7.0])
@pytest.mark.parametrize("shape", [(40, 33, 29), (1, 20, 3)])
def test_small_and_large_balls_agree_with_scipy(shape, radius_mm):
    mask, spacing_mm = np.random.default_rng(0).random(shape) < 0.002, np.array([1.2, 0.8, 1.0])
    mask[0, 0, -1] = True
    expected = ndimage.distance_transform_edt(~mask, spacing_mm) <= radius_mm
    assert np.array_equal(
        morphology.dilate(np.asfortranarray(mask), radius_mm, spacing_mm), expected
    )
