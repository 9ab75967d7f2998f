import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.surface.isosurface import isosurface
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.topology import _STEPS, _apply_cheapest, make_ball


def surface_of(mask):
    return isosurface(Volume(mask.astype(float), Grid(mask.shape, np.eye(4))), 0.5)


def genus(mesh):
    return (2 - len(mesh.vertices) + len(mesh.faces) / 2) / 2


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.7, 1.2]))
def test_any_shape_becomes_one_closed_surface_without_handles(seed, sigma):
    noise = gaussian(np.random.default_rng(seed).normal(size=(15, 13, 11)), sigma)
    repair = make_ball(noise)
    mesh = surface_of(repair.mask)
    assert genus(mesh) == 0
    assert mesh.largest_patch(np.ones(len(mesh.vertices), bool)).all()
    assert repair.genus == genus(surface_of((repair.mask | repair.cut) & ~repair.filled))


def test_thin_walls_with_narrow_gaps_have_no_handle_and_are_left_alone():
    evidence = np.full((25, 25, 9), -1.0)
    evidence[2:23, 2:23, 2] = 1
    # Walls of one voxel, one voxel apart, around a shaft that is open only at the top
    for inset in range(2, 12, 2):
        evidence[inset:-inset, inset:-inset, 3:7] = 1
        evidence[inset + 1 : -inset - 1, inset + 1 : -inset - 1, 3:7] = -1
    repair = make_ball(evidence)
    assert repair.genus == 0
    assert (repair.mask == (evidence > 0)).all()


def test_a_thin_bridge_is_cut_and_a_pinhole_filled():
    evidence = np.full((30, 20, 20), -1.0)
    evidence[3:6, 3:17, 3:17] = evidence[20:23, 3:17, 3:17] = evidence[3:23, 3:17, 3:6] = 1
    evidence[6:20, 10, 14] = 1
    evidence[20:23, 6, 11] = -1
    repair = make_ball(evidence)
    assert repair.genus == 2
    assert repair.cut.sum() == repair.cut[6:20, 10, 14].sum() == 1
    assert repair.filled.sum() == repair.filled[20:23, 6, 11].sum() == 1


@pytest.mark.parametrize(("ring", "hole", "filled"), [(0.1, -1.0, False), (1.0, -0.1, True)])
def test_the_image_decides_between_cutting_and_filling(ring, hole, filled):
    evidence = np.full((9, 9, 5), -1.0)
    evidence[3:6, 3:6, 2] = ring
    evidence[4, 4, 2] = hole
    repair = make_ball(evidence)
    assert (repair.filled.any(), repair.cut.any()) == (filled, not filled)


def test_a_wide_hole_is_not_filled_because_the_cut_meant_for_it_was_spoiled():
    ring = np.zeros((20, 20, 9), bool)
    ring[3:17, 3:17, 3:6] = True
    ring[5:15, 5:15] = False
    membrane, useless_cut = np.zeros_like(ring), np.zeros_like(ring)
    membrane[5:15, 5:15, 4] = useless_cut[3, 3, 3] = True
    offsets = _STEPS @ (20 * 9, 9, 1)
    for cut_cost, filled in ((1.0, False), (200.0, True)):
        mask = ring.copy()
        _apply_cheapest(mask, (useless_cut, membrane), np.where(ring, cut_cost, 1.0), offsets)
        assert (mask == ring | (membrane & filled)).all()
