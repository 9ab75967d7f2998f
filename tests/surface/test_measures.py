import numpy as np
import pytest

from bidsapp.surface.curvature import principal_curvatures
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.nearest import distance_to_surface
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.smoothing import smooth_values
from bidsapp.surface.spheres import edge_distortion, flipped_faces, unfold
from bidsapp.surface.vectors import unit_rows


def test_area_volume_and_normals_of_a_ball(ball):
    assert ball.vertex_areas().sum() == pytest.approx(4 * np.pi * 20**2, rel=1e-3)
    assert ball.volume() == pytest.approx(4 / 3 * np.pi * 20**3, rel=2e-3)
    np.testing.assert_allclose(ball.normals(), ball.vertices / 20, atol=0.02)


def test_curvatures_at_the_equator_of_a_spheroid(ball):
    curvature = principal_curvatures(ball.moved_to(ball.vertices * (1, 1, 2)))
    equator = np.abs(ball.vertices[:, 2]) < 1
    assert curvature.smaller[equator].mean() == pytest.approx(-1 / 20, rel=0.03)
    assert curvature.larger[equator].mean() == pytest.approx(-20 / 40**2, rel=0.05)
    assert principal_curvatures(ball).shape_index.mean() == pytest.approx(-1, abs=0.04)


def test_a_pinched_ring_has_no_curvature_that_the_mesh_cannot_show(ball):
    ring = ball.grown(np.arange(len(ball.vertices)) == 0, 1)
    vertices = ball.vertices.copy()
    vertices[ring] += 0.999 * (vertices[0] - vertices[ring])
    assert principal_curvatures(ball.moved_to(vertices)).curvedness.max() < 3


def test_smoothing_damps_a_harmonic_as_the_heat_equation_does(ball):
    x, y, z = ball.vertices.T / 20
    damping = np.exp(-3 * 4 / 20**2 * 15**2 / (16 * np.log(2)))
    np.testing.assert_allclose(smooth_values(ball, x * y * z, 15.0), damping * x * y * z, atol=2e-3)


def test_nothing_leaks_across_a_border(ball):
    north = ball.vertices[:, 2] > 0
    values = np.where(north, 2.5, 0.0)
    np.testing.assert_allclose(smooth_values(ball, values, 20.0, north), values)


def test_rays_hit_in_their_own_direction_also_through_vertices_and_edges(ball):
    edges = ball.vertices[ball.faces[:, :2]].mean(axis=1)
    rays = np.vstack([np.random.default_rng(0).normal(size=(20000, 3)), ball.vertices, edges])
    hits = SphereLookup(ball).cast(rays)
    assert hits.weights.min() > -1e-9
    np.testing.assert_allclose(
        unit_rows(hits.interpolate(ball.vertices)), unit_rows(rays), atol=1e-9
    )


def test_flipped_triangles_are_found_and_turned_back(ball):
    jitter = np.random.default_rng(0).normal(0, 0.2, ball.vertices.shape)
    folded = ball.moved_to(unit_rows(ball.vertices + jitter))
    assert flipped_faces(folded).sum() > 20
    assert not flipped_faces(unfold(folded)).any()
    assert np.abs(unfold(folded).vertices - folded.vertices).max() < 0.03


def test_a_crowded_sphere_without_folds_is_left_alone(ball):
    crowded = ball.moved_to(unit_rows(unit_rows(ball.vertices) + np.array([0, 0, 0.9])))
    np.testing.assert_allclose(unfold(crowded).vertices, crowded.vertices, atol=1e-6)


def test_distortion_ignores_size_but_not_stretch(ball):
    assert edge_distortion(ball, ball.moved_to(3 * ball.vertices)) < 1e-12
    assert edge_distortion(ball.moved_to(ball.vertices * (1, 1, 2)), ball) > 0.15


def test_the_distance_to_a_triangle_reaches_its_face_edges_and_corners():
    triangle = Mesh(np.array([[0, 0, 0], [4, 0, 0], [0, 4, 0]]), np.array([[0, 1, 2]]))
    points = np.array([[1, 1, 2], [2, -3, 4], [3, 3, 0], [7, -4, 0]], float)
    distances = distance_to_surface(points, triangle, np.zeros(len(points), int))
    np.testing.assert_allclose(distances, [2, 5, np.sqrt(2), 5])


def test_the_distance_to_a_ball_does_not_depend_on_where_the_search_starts(ball):
    random = np.random.default_rng(0)
    points = random.uniform(-25, 25, (200, 3))
    distances = distance_to_surface(points, ball, random.integers(len(ball.vertices), size=200))
    # The flat triangles lie a little inside the sphere.
    np.testing.assert_allclose(distances, np.abs(np.linalg.norm(points, axis=1) - 20), atol=0.03)
