"""The steps after the surface's extraction, on shapes with known answers."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.measures import dice
from bidsapp.atlas.fsaverage import load_average
from bidsapp.methods.cortex._folding import fractal_dimension, inflate, measure_folding
from bidsapp.methods.cortex._registration import assign_labels, register
from bidsapp.methods.cortex._sphere import map_to_sphere
from bidsapp.surface.depths import volumes_between
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.spheres import edge_distortion, flipped_faces
from bidsapp.volume.grid import Volume, upright_grid


@pytest.fixture(scope="module")
def grooved():
    """A ball of radius 30, with a groove 4 wide and 12 deep around its equator."""
    grid = upright_grid(np.zeros((1, 3)), 1.0, 34.0)
    x, y, z = (grid.coordinate_mm(axis) for axis in range(3))
    radius = np.sqrt(x**2 + y**2 + z**2)
    inside = np.minimum(30 - radius, np.maximum(np.abs(z) - 2, 18 - radius))
    return even_isosurface(Volume(inside, grid), 0.0, 20000)


def test_depth_and_gyrification_of_a_groove(grooved):
    folding = measure_folding(grooved)
    height = np.abs(grooved.vertices[:, 2])
    assert folding.depth_mm.max() == pytest.approx(12, abs=0.8)
    assert folding.depth_mm[height > 10].mean() < 0.2
    assert folding.hull_area_mm2 == pytest.approx(4 * np.pi * 30**2, rel=0.02)
    assert folding.gyrification[height > 28] == pytest.approx(1, abs=0.08)
    # The two walls add 3,600 mm^2 to a belt that is effectively 25 mm wide and 188 mm long.
    assert folding.gyrification[height < 2].mean() == pytest.approx(1.7, abs=0.12)


def test_inflation_lifts_the_groove_at_constant_area(grooved):
    inflated, convexity = inflate(grooved)
    assert inflated.area() == pytest.approx(grooved.area())
    assert np.hypot(*inflated.vertices[np.abs(grooved.vertices[:, 2]) < 1, :2].T).min() > 22
    radius = np.linalg.norm(grooved.vertices, axis=1)
    assert convexity[radius < 19].min() > convexity[radius > 29.5].max() + 3


def test_a_ball_maps_to_itself(ball):
    np.testing.assert_allclose(map_to_sphere(ball).vertices, 5 * ball.vertices, atol=3)


def test_a_grooved_ball_maps_without_folds(grooved):
    sphere = map_to_sphere(grooved)
    assert not flipped_faces(sphere).any()
    assert edge_distortion(grooved, sphere) < 0.2


def test_the_volume_of_a_shell(ball):
    outer = ball.moved_to(1.15 * ball.vertices)
    assert volumes_between(ball, outer).sum() == pytest.approx(outer.volume() - ball.volume())


def test_fractal_dimension_of_a_sphere_and_of_a_filled_box():
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(200_000, 3))
    sphere = 70 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert fractal_dimension(sphere) == pytest.approx(2, abs=0.05)
    assert fractal_dimension(rng.uniform(0, 150, (600_000, 3))) > 2.8


def test_registration_undoes_a_turn_and_a_warp_of_the_average():
    average = load_average("L")
    points = average.sphere.vertices + 14 * np.sin(average.sphere.vertices[:, [1, 2, 0]] / 45)
    points *= 100 / np.linalg.norm(points, axis=1, keepdims=True)
    sphere = average.sphere.moved_to(Rotation.from_rotvec((2, 1, 0)).apply(points))
    wall, places = average.labels == 0, average.midthickness.vertices + 3

    registered = register(
        sphere, average.convexity, average.curvature, wall, places, average
    ).sphere

    assert np.linalg.norm(registered.vertices - average.sphere.vertices, axis=1).mean() < 2
    assert not flipped_faces(registered).any()
    labels = assign_labels(SphereLookup(average.sphere).cast(registered.vertices), average, wall)
    assert np.mean([dice(labels == n, average.labels == n) for n in average.names]) > 0.93
