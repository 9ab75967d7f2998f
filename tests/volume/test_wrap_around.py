import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.tissue._preparation.mending import rolls_of_brain
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.rescale import coarsen
from bidsapp.volume.wrap_around import find_rolls, roll


@pytest.fixture(scope="module")
def scan(head):
    """With 12 mm of air all round."""
    small = coarsen(head.t1w, 2)
    data = np.pad(small.data, 6)
    return Volume(data, Grid(data.shape, small.grid.voxel_to_world))


def along(axis, voxels):
    return voxels * (np.arange(3) == axis)


@pytest.mark.parametrize(("axis", "voxels"), [(0, 25), (0, -25), (1, 28), (1, -30), (2, 25)])
def test_every_voxel_of_a_wrapped_head_comes_back_to_its_place(scan, axis, voxels):
    wrapped = roll(scan, along(axis, voxels))
    whole = roll(wrapped, find_rolls(wrapped))
    level = scan.data.mean()
    np.testing.assert_allclose(*(x.grid.points_mm(x.data > 2 * level) for x in (whole, scan)))


def test_heads_that_only_touch_both_ends_are_left_alone(scan):
    data, rng = scan.data, np.random.default_rng(0)
    symmetric = np.maximum(data, data[::-1])[25:-25]
    # A neck at the bottom, and a pad above the head
    padded = data[:, :, 30:].copy()
    pad = padded[20:-20, 20:-20, -2:]
    pad[:] = data.max() * rng.uniform(0.5, 1, pad.shape)
    blurred = ndimage.gaussian_filter(rng.random(data.shape), 2, mode="wrap")
    for image in (data, symmetric, padded, data[:, :, 40:43], blurred, 0 * data):
        assert not find_rolls(Volume(image, Grid(image.shape, scan.grid.voxel_to_world))).any()


def test_a_scan_keeps_its_grid_unless_the_brain_itself_wraps(scan):
    neck, brain = roll(scan, along(2, -12)), roll(scan, along(1, -28))
    assert find_rolls(neck).any()
    assert not rolls_of_brain(neck, "T1w").any()
    assert rolls_of_brain(brain, "T1w")[1] == find_rolls(brain)[1] > 0
