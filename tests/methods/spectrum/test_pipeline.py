import numpy as np
import pytest

from bidsapp.methods import UnusableImageError
from bidsapp.methods.spectrum import SpectrumSettings, measure_spectrum
from bidsapp.phantoms.orange import orange_mesh
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import cast_from_origin
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Grid, Volume

# Of the orange with eight waves each way, in orthonormal harmonics.
TRUE_POWER = 16.4195 * 4 * np.pi


def measure(mesh, *, sphere=None, values=None, **settings):
    values = mesh.vertices[:, 2] if values is None else values
    return measure_spectrum(
        mesh.vertices,
        mesh.faces,
        unit_rows(mesh.vertices) if sphere is None else sphere,
        convexity=values,
        curvature=values,
        settings=SpectrumSettings(**{"bandwidth": 64} | settings),
    )


@pytest.mark.parametrize(
    ("steps", "amplitude", "kept_percent"),
    [
        (512, 3.710, 99.94),
        (256, 3.701, 99.70),
        (202, 3.693, 99.45),
        (146, 3.676, 98.96),
        (128, 3.665, 98.66),
        (112, 3.651, 98.23),
        (64, 3.526, 94.58),
        (32, 3.009, 80.45),
        (16, 2.990, 67.11),
    ],
)
def test_interpolation_loses_what_the_thesis_found(steps, amplitude, kept_percent):
    result = measure(orange_mesh(steps, 8, 8), bandwidth=512)
    spectrum = result.spectra["radius"]
    assert abs(spectrum.coefficients[8, 8]) / np.sqrt(np.pi) == pytest.approx(amplitude, abs=6e-4)
    # The zonal part depends on how the mesh is divided and capped, which the thesis leaves open.
    lost_percent = 100 - 100 * spectrum.power[8] / TRUE_POWER
    assert lost_percent == pytest.approx(100 - kept_percent, rel=0.09, abs=0.04)
    assert ("coarse_mesh" in [finding.code for finding in result.findings]) == (steps < 100)


def test_direct_projection_of_an_orange_hides_nothing():
    result = measure(orange_mesh(256, 8, 8), projection="direct")
    assert result.spectra["radius"].power[8] == pytest.approx(TRUE_POWER, rel=0.005)
    assert (result.checks["single_hit_percent"], result.checks["most_hits"]) == (100, 1)
    assert result.checks["largest_magnification_extreme"] == pytest.approx(100 / 90, rel=0.01)


def test_rays_count_the_sheets_that_they_pass(ball):
    rays = unit_rows(np.random.default_rng(0).normal(size=(20000, 3)))
    hits = cast_from_origin(ball.moved_to(ball.vertices + np.array([30, 0, 0])), rays)
    half_chord_squared = 20**2 - 30**2 * (1 - rays[:, 0] ** 2)
    through, past = (
        (half_chord_squared > 9) & (rays[:, 0] > 0),
        (half_chord_squared < 0) | (rays[:, 0] < 0),
    )
    assert (hits.counts[through] == 2).all()
    assert not hits.counts[past].any()
    assert not hits.distances[past].any()
    expected = 30 * rays[through, 0] + np.sqrt(half_chord_squared[through])
    np.testing.assert_allclose(hits.distances[through], expected, atol=0.1)


def test_frequencies_rebuilding_and_clipping_on_an_ellipsoid(ball):
    spiked = ball.vertices[:, 2].copy()
    spiked[0] = 500
    result = measure(ball, values=spiked)
    assert result.cycles_per_cm[10] == pytest.approx(10 / (2 * np.pi * 2), rel=1e-3)
    assert result.spectra["convexity"].relevant_degree == 1

    ellipsoid = ball.moved_to(ball.vertices * (1, 1.3, 0.9) + (5, -60, 7))
    rebuilt = measure(ellipsoid, sphere=ball.vertices + 40).rebuild(1)
    np.testing.assert_allclose(rebuilt, ellipsoid.vertices, atol=0.03)


def test_inward_triangles_and_a_mirrored_sphere_change_nothing(ball):
    turned = measure(Mesh(ball.vertices, ball.faces[:, ::-1]), sphere=ball.vertices * (-1, 1, 1))
    np.testing.assert_allclose(
        turned.spectra["convexity"].power, measure(ball).spectra["convexity"].power, atol=1e-6
    )


def torus():
    x, y, z = np.indices((20, 20, 9)) - np.array([9.5, 9.5, 4])[:, None, None, None]
    return isosurface(Volume(2.5 - np.hypot(np.hypot(x, y) - 6, z), Grid(x.shape, np.eye(4))), 0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("open", "is open: 3 edges"),
        ("handle", r"has handles or pinches \(genus 1\)"),
        ("pieces", "is in pieces: 8,000 vertices"),
        ("winding", "face opposite ways"),
        ("index", "not among its 7,999 vertices"),
        ("short sphere", "sphere has 7,999 usable vertices"),
        ("other order", "does not match the surface"),
        ("inflated", "not round"),
        ("short map", "convexity has 7,999 values"),
        ("nan", "not finite"),
    ],
)
def test_unsound_input_is_refused_with_the_reason(ball, fault, message):
    points, faces = ball.vertices, ball.faces
    mesh, given = {
        "open": (Mesh(points, faces[1:]), {}),
        "handle": (torus(), {}),
        "pieces": (Mesh(np.vstack([points, points]), np.vstack([faces, faces + 8000])), {}),
        "winding": (Mesh(points, np.vstack([faces[:1, ::-1], faces[1:]])), {}),
        "index": (Mesh(points[1:], faces), {}),
        "short sphere": (ball, {"sphere": points[1:]}),
        "other order": (ball, {"sphere": np.roll(points, 1, axis=0)}),
        "inflated": (ball, {"sphere": points * (1, 2, 1)}),
        "short map": (ball, {"values": points[1:, 0]}),
        "nan": (ball, {"values": np.full(8000, np.nan)}),
    }[fault]
    with pytest.raises(UnusableImageError, match=message):
        measure(mesh, **given)
