import numpy as np
import pytest
from skimage import measure

from bidsapp.surface.intersections import intersecting_faces
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import front_view, inside_mask
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.section import section
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, upright_grid


def blobs(affine):
    noise = np.pad(np.random.default_rng(0).normal(size=(24, 26, 28)), 6, constant_values=-0.3)
    return Volume(gaussian(noise, 2.5), Grid(noise.shape, affine))


def is_closed(mesh):
    edges = np.stack([mesh.faces, np.roll(mesh.faces, 1, axis=1)], axis=-1).reshape(-1, 2)
    forward = set(map(tuple, edges))
    return len(forward) == len(edges) and forward == set(map(tuple, edges[:, ::-1]))


@pytest.mark.parametrize("spacing", [(1, 1, 1), (-1, 2, 0.5)])
def test_isosurface_agrees_with_marching_cubes_and_faces_outwards(spacing):
    volume = blobs(np.diag([*spacing, 1.0]))
    mesh = isosurface(volume, 0.0)
    reference = Mesh(*measure.marching_cubes(volume.data, 0.0, spacing=np.abs(spacing))[:2])
    assert is_closed(mesh)
    assert mesh.area() == pytest.approx(reference.area(), rel=0.03)
    assert mesh.volume() == pytest.approx(abs(reference.volume()), rel=0.03)
    assert (inside_mask(mesh, volume.grid) == (volume.data > 0)).all()
    assert not intersecting_faces(mesh).any()


def test_remeshing_keeps_shape_and_topology_and_evens_the_edges():
    volume = blobs(np.eye(4))
    fine = isosurface(volume, 0.0)
    even = even_isosurface(volume, 0.0, len(fine.vertices) // 4)
    assert len(even.vertices) == len(fine.vertices) // 4
    assert is_closed(even)
    assert len(even.vertices) - len(even.faces) / 2 == len(fine.vertices) - len(fine.faces) / 2
    assert even.volume() == pytest.approx(fine.volume(), rel=0.05)
    assert even.edge_lengths().std() < 0.25 * even.edge_lengths().mean()


def test_two_balls_cross_exactly_along_their_common_circle(ball):
    shift = np.array([11.3, 7.1, 2.9])
    faces = np.vstack([ball.faces, ball.faces + len(ball.vertices)])
    both = Mesh(np.vstack([ball.vertices, ball.vertices + shift]), faces)
    heights = (both.vertices @ shift - shift @ shift / 2)[both.faces] / np.linalg.norm(shift)
    crossing = intersecting_faces(both)
    # Flat triangles lie slightly inside the spheres.
    assert crossing[(heights.min(axis=1) < -0.05) & (heights.max(axis=1) > 0.05)].all()
    assert not crossing[(heights.min(axis=1) > 0.05) | (heights.max(axis=1) < -0.05)].any()
    assert (intersecting_faces(both, np.arange(len(faces)) < len(ball.faces)) == crossing).all()


def test_a_section_of_a_ball_is_a_circle(ball):
    lines = section(ball, ball.vertices[:, 2] - 12)
    assert np.linalg.norm(np.diff(lines, axis=1), axis=2).sum() == pytest.approx(32 * np.pi, 2e-3)


def test_the_front_of_a_ball_hides_its_back(ball):
    moved = ball.moved_to(ball.vertices + np.array([25, 25, 0]))
    image = front_view(moved, moved.vertices, (50, 50), np.nan)
    covered = ~np.isnan(image[..., 0])
    points = image[covered]
    np.testing.assert_allclose(points[:, :2], np.argwhere(covered), atol=1e-3)
    assert points[:, 2].min() > -1
    assert len(points) == pytest.approx(400 * np.pi, rel=0.02)


def test_a_mesh_may_reach_beyond_the_grid(ball):
    assert inside_mask(ball, upright_grid(np.zeros((1, 3)), 1.0, 8.0)).all()
