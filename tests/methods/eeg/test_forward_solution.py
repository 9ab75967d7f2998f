"""The forward solution and the spacing, on spheres whose answers are known."""

import mne
import numba
import numpy as np
import pytest
from scipy.spatial import ConvexHull

from benchmarks import eeg_measures as measures
from bidsapp.atlas.fsaverage import coarse_sphere
from bidsapp.methods.eeg import _forward
from bidsapp.methods.eeg._forward import Conductor, solid_angles
from bidsapp.methods.eeg._sampling import judge
from bidsapp.methods.eeg._shell import Shell
from bidsapp.methods.eeg._sources import keep_inside
from bidsapp.methods.eeg._spectra import find_modes, gain_by_degree, real_harmonics
from bidsapp.phantoms.spheres import RADII_MM, layer_gains, scalp_potentials
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.spheres import flipped_faces
from bidsapp.surface.vectors import row_lengths, unit_rows


def small_sphere(radius_mm):
    points = coarse_sphere().vertices[:162]
    hull = Mesh(radius_mm * points, ConvexHull(points).simplices)
    return Mesh(
        hull.vertices, np.where(flipped_faces(hull)[:, None], hull.faces[:, ::-1], hull.faces)
    )


@pytest.fixture(scope="module")
def solved():
    layers = measures.spheres()
    head = Conductor(layers)
    return head, find_modes(layers[-1]), head.transfer(50)


def test_the_series_is_mnes_sphere_model():
    rng = np.random.default_rng(1)
    directions, source_mm = unit_rows(rng.normal(size=(60, 3))), np.array([10.0, -30, 45])
    radii = np.array(RADII_MM) / RADII_MM[2]
    model = mne.make_sphere_model((0, 0, 0), 0.092, None, radii, (0.3, 0.006, 0.3))
    theirs = measures.mne_gain(model, RADII_MM[2] * directions, source_mm[None])[:, 0]
    ours = [scalp_potentials(directions, source_mm, axis, 50) for axis in np.eye(3)]
    comparison = measures.compare(np.transpose(ours), theirs)
    assert comparison.differences.max() < 0.01
    np.testing.assert_allclose(comparison.ratios, 1, atol=0.01)


def test_solid_angles_are_those_of_a_fine_quadrature():
    mesh, seen_from = small_sphere(20), small_sphere(23)
    grid = (np.mgrid[:60, :60].reshape(2, -1).T + 0.5) / 60
    u, v = np.where(grid.sum(axis=1, keepdims=True) > 1, 1 - grid, grid).T
    basis = np.column_stack([1 - u - v, u, v])
    ways = basis @ mesh.vertices[mesh.faces] - seen_from.vertices[7]
    density = np.einsum("fpc,fc->fp", ways, mesh.area_vectors()) / row_lengths(ways) ** 3
    expected = np.bincount(mesh.faces.ravel(), (density @ basis).ravel() / len(basis)) / (4 * np.pi)
    np.testing.assert_allclose(solid_angles(seen_from, mesh)[7], expected, atol=2e-4)


def test_rows_sum_to_one_inside_a_half_on_and_nothing_outside():
    inner, outer, _ = measures.spheres()
    for seen_from, mesh, share in ((inner, outer, 1), (inner, inner, 0.5), (outer, inner, 0)):
        np.testing.assert_allclose(solid_angles(seen_from, mesh).sum(axis=1), share, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("depth_mm", [4, 10, 60])
def test_topographies_are_those_of_the_series(solved, depth_mm):
    head, _, transfer = solved
    comparison = measures.against_series(head, transfer, depth_mm)
    assert comparison.differences.max() < 0.05
    assert np.median(comparison.ratios) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [25, 50])
def test_spacings_are_within_a_degree_of_the_series(solved, ratio):
    head, modes, transfer = solved
    to_modes = modes.readings @ transfer if ratio == 50 else head.transfer(ratio, modes.readings)
    for radius_mm, degrees in measures.SPHERE_DEGREES.items():
        degree, from_spacing = measures.sphere_degree(head, modes, to_modes, radius_mm)
        assert abs(degree - degrees[ratio]) <= 1
        assert from_spacing == pytest.approx(degree, rel=0.03)


@pytest.mark.slow
def test_the_modes_hold_a_shallow_sources_whole_variance(solved):
    head, modes, transfer = solved
    volts = head.read_out(transfer, np.array([[0, 0, 76.0]]), np.array([[0, 0, 1.0]]))[:, 0]
    areas = coarse_sphere().vertex_areas()
    centred = volts - np.average(volts, weights=areas)
    amplitudes = modes.readings @ volts
    assert amplitudes @ amplitudes == pytest.approx(np.average(centred**2, weights=areas), 1e-4)
    np.testing.assert_allclose(modes.shapes @ amplitudes, centred, atol=0.02 * centred.max())


@pytest.mark.slow
def test_a_smooth_layers_gain_is_that_of_the_series(solved):
    head, modes, transfer = solved
    layer = coarse_sphere()
    patches = layer.share_out(layer.area_vectors())
    amplitudes = head.read_out(modes.readings @ transfer, 70 * layer.vertices, patches)
    gains = gain_by_degree(amplitudes, layer.vertices, np.eye(len(amplitudes), dtype=np.float32))
    expected = layer_gains(70, 50)[:10]
    np.testing.assert_allclose(gains[:10], expected / expected[0], rtol=0.1)


def test_the_harmonics_are_orthonormal():
    sphere = coarse_sphere()
    patterns, degrees = real_harmonics(sphere.vertices, 6)
    np.testing.assert_allclose(patterns * sphere.vertex_areas() @ patterns.T, np.eye(48), atol=0.02)
    assert np.bincount(degrees).tolist() == [0, 3, 5, 7, 9, 11, 13]


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(_forward, "_PIECE", 50)
    places_mm, moments = np.random.default_rng(0).uniform(-30, 30, (2, 120, 3))
    volts, most = [], numba.get_num_threads()
    for threads in (1, most):
        numba.set_num_threads(threads)
        head = Conductor([small_sphere(radius) for radius in RADII_MM])
        volts.append(head.read_out(head.transfer(50), places_mm, moments))
    np.testing.assert_array_equal(*volts)


def test_only_sources_near_or_beyond_the_skull_are_moved():
    outwards = unit_rows(np.random.default_rng(0).normal(size=(4, 3)))
    places_mm = outwards * np.array([[60], [75], [78], [81]])
    moved_mm, is_moved = keep_inside(places_mm, Shell(measures.spheres()[0], np.zeros(3)))
    assert is_moved.tolist() == [False, False, True, True]
    np.testing.assert_allclose(row_lengths(moved_mm), [60, 75, 76, 76], atol=0.15)


@pytest.mark.parametrize(
    ("moved", "strict_mm", "codes"),
    [(5, 20, []), (30, 20, ["many_moved_sources"]), (5, 13, ["spacing_unresolved"])],
)
def test_the_models_limits_are_warned_of(moved, strict_mm, codes):
    summary = {"moved_sources_percent": moved, "strict_electrode_spacing_mm": strict_mm}
    assert [finding.code for finding in judge(summary, 14.0)] == codes
