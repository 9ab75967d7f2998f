import nibabel as nib
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.orientation import from_ras_order, to_ras_order
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import _combine, rescale

seeds = st.integers(0, 1000)


def oblique_grid(rng, shape):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(0.7, 2, 3)
    matrix[:3, 0] *= rng.choice([-1, 1])
    return Grid(shape, matrix @ translation(-np.array(shape) / 2))


def source_voxels(sampler, source):
    world = sampler.target.points_mm(np.ones(sampler.target.shape, bool))
    moved = world + sampler.displacement_mm.reshape(3, -1).T
    voxels = transform_points(source.world_to_voxel @ sampler.affine, moved)
    return voxels.T.reshape(3, *sampler.target.shape)


def random_sampler(rng):
    shift = translation(rng.normal(size=3))
    return Sampler(oblique_grid(rng, (6, 7, 8)), shift, rng.normal(size=(3, 6, 7, 8)))


@given(seeds)
def test_linear_equals_scipy(seed):
    rng = np.random.default_rng(seed)
    source = Volume(rng.random((9, 8, 7)), oblique_grid(rng, (9, 8, 7)))
    sampler = random_sampler(rng)
    voxels = source_voxels(sampler, source.grid)
    expected = ndimage.map_coordinates(source.data, voxels, order=1, mode="nearest")
    np.testing.assert_allclose(sampler.linear(source, outside=None), expected, atol=1e-4)
    within = (np.abs(voxels.T - (4, 3.5, 3)) <= (4.5, 4, 3.5)).all(axis=-1).T
    assert (sampler.inside(source.grid) == within).all()


@given(seeds)
def test_labels_follow_the_largest_interpolated_indicator(seed):
    rng = np.random.default_rng(seed)
    source = Volume(rng.integers(1, 4, (9, 8, 7)), oblique_grid(rng, (9, 8, 7)))
    sampler = random_sampler(rng)
    shares = [sampler.linear(Volume(source.data == label, source.grid)) for label in range(4)]
    assert (sampler.labels(source) == np.argmax(shares, axis=0)).all()


@given(seeds)
def test_ras_order_keeps_every_voxel_in_its_place(seed):
    rng = np.random.default_rng(seed)
    volume = Volume(rng.random((4, 5, 6)), oblique_grid(rng, (4, 5, 6)))
    ras = to_ras_order(volume)
    assert nib.aff2axcodes(ras.grid.voxel_to_world) == ("R", "A", "S")
    np.testing.assert_allclose(Sampler(ras.grid).linear(volume), ras.data, atol=1e-5)
    assert (from_ras_order(ras.data, volume.grid) == volume.data).all()


@given(st.tuples(*[st.integers(1, 12)] * 3))
def test_shrinking_keeps_the_mean(shape):
    image = np.random.default_rng(0).random((12, 13, 14))
    assert rescale(image, shape).mean() == pytest.approx(image.mean(), rel=1e-5)


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_enlarging_agrees_with_the_grid(interpolation):
    coarse = oblique_grid(np.random.default_rng(0), (10, 10, 10))
    fine = coarse.with_shape((23, 20, 17))
    enlarged = rescale(coarse.coordinate_mm(1), fine.shape, interpolation)
    assert np.abs(enlarged - fine.coordinate_mm(1))[5:-5, 5:-5, 5:-5].max() < 1e-4


@pytest.mark.filterwarnings("error::numba.core.errors.NumbaPerformanceWarning")
def test_the_rescaling_kernel_compiles_to_a_parallel_loop():
    source, target = np.ones((1, 2, 3), np.float32), np.empty((1, 1, 3), np.float32)
    weights = np.full(2, 0.5, np.float32)
    numba.njit(parallel=True)(_combine.py_func)(
        source, np.array([0, 2]), np.arange(2), weights, target
    )
    assert (target == 1).all()
