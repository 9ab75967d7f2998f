"""Depths of equal volume, images read at them, and the way out of a sulcus."""

import numpy as np
import pytest

from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.methods.cortex._folding import measure_folding
from bidsapp.methods.profiles import Layers, ProfileSettings, ReferenceT1w, measure_profile
from bidsapp.surface.depths import equal_volume_points
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.vectors import row_lengths
from bidsapp.volume.grid import Volume, translation, upright_grid

SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def sphere(ball, radius_mm):
    return ball.moved_to(ball.vertices * radius_mm / 20)


@pytest.mark.parametrize(("white_mm", "pial_mm"), [(2.5, 5), (5, 2.5), (1, 5), (40, 42.5)])
def test_on_gyral_and_sulcal_spheres_the_depths_are_the_formulas(ball, white_mm, pial_mm):
    points_mm = equal_volume_points(sphere(ball, white_mm), sphere(ball, pial_mm), SHARES)
    expected_mm = np.cbrt(white_mm**3 + SHARES * (pial_mm**3 - white_mm**3))
    assert np.abs(row_lengths(points_mm) - expected_mm[:, None]).max() < 0.001


def test_an_image_is_read_where_its_transform_puts_it_and_nowhere_else(ball):
    grid = upright_grid(np.array([[-30, -30, -10], [40, 30, 30]]), 0.5)
    radii_mm = np.sqrt(sum((grid.coordinate_mm(axis) - 7 * (axis == 0)) ** 2 for axis in range(3)))
    labels = np.where(ball.vertices[:, 2] > 0, 1, 2)
    layers = Layers.of(Ribbon(ball, sphere(ball, 23), labels), ProfileSettings().shares)
    values = layers.sample(Volume(radii_mm, grid), translation(np.array([7, 0, 0])))
    expected_mm = np.cbrt(20**3 + SHARES * (23**3 - 20**3))
    np.testing.assert_allclose(layers.mean(values, 1), expected_mm, atol=0.01)
    assert np.isnan(layers.mean(values, 2)).all()


def test_more_layers_lie_closer():
    assert ProfileSettings(layers=1).shares == [0.5]
    assert ProfileSettings(layers=4).shares == [0.125, 0.375, 0.625, 0.875]


def test_a_coarse_image_that_cannot_be_registered_is_warned_of_twice(ball):
    grid = upright_grid(np.zeros((1, 3)), 2.0, 10.0)
    blank = Volume(np.zeros(grid.shape, np.float32), grid)
    ribbon = Ribbon(sphere(ball, 5), sphere(ball, 8), np.ones(len(ball.vertices), int))
    layers, reference = {"L": Layers.of(ribbon, SHARES)}, ReferenceT1w(blank, blank.data == 0)
    result = measure_profile(blank, layers, name="map", reference=reference)
    assert (result.values["L"] == 0).all()
    assert [finding.code for finding in result.findings] == ["coarse_image", "image_not_aligned"]


def test_the_path_out_of_a_buried_sulcus_goes_around_its_bend():
    """A slit runs 14 mm into a block, and then 12 mm back along under its surface."""
    grid = upright_grid(np.zeros((1, 3)), 1.0, 34.0)
    x, y, z = (grid.coordinate_mm(axis) for axis in range(3))
    down = np.maximum(np.abs(x) - 2, 14 - z)
    along = np.maximum(np.abs(z - 16) - 2, np.abs(x - 6) - 8)
    slit = np.maximum(np.minimum(down, along), np.abs(y) - 14)
    block = 30 - np.maximum(np.maximum(np.abs(x), np.abs(y)), np.abs(z))
    mesh = even_isosurface(Volume(np.minimum(block, slit), grid), 0.0, 20000)
    folding, end = measure_folding(mesh), row_lengths(mesh.vertices - (14, 0, 16)).argmin()
    assert folding.depth_mm[end] == pytest.approx(14, abs=1)
    assert folding.path_depth_mm[end] == pytest.approx(25.5, abs=2)
    assert np.median(folding.path_depth_mm) < 0.5
