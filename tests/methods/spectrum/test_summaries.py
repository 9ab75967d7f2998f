"""The regression line, the scalings and the smoothing of the curvature."""

import numpy as np
import pytest

from bidsapp.methods.spectrum import (
    Spectrum,
    SpectrumSettings,
    forward_transform,
    grid_angles,
    measure_spectrum,
)
from bidsapp.methods.spectrum._result import regression_line, scaled_amplitudes


def test_the_line_finds_a_power_law_within_its_span():
    degrees, coefficients = np.arange(1, 64), np.zeros((64, 64), complex)
    coefficients[1:, 0] = np.sqrt(np.where(degrees <= 20, 100.0 * degrees**-2.0, 1))
    spectrum = Spectrum(coefficients)
    assert regression_line(spectrum, SpectrumSettings(line_to_degree=20)) == pytest.approx((-2, 2))
    later = SpectrumSettings(line_from_degree=21, line_to_degree=63)
    assert regression_line(spectrum, later) == pytest.approx((0, 0), abs=1e-9)
    assert regression_line(spectrum, SpectrumSettings()) is None


@pytest.mark.parametrize(
    ("scaling", "expected"),
    [("orthonormal", (354.49, 20.47)), ("geodesy", (100, 5.77)), ("schmidt", (100, 10))],
)
def test_a_ball_of_100_mm_with_a_bulge_of_10_has_the_thesis_amplitudes(scaling, expected):
    radii_mm = np.tile(100 + 10 * np.cos(grid_angles(16)[0])[:, None], 32)
    amplitudes = scaled_amplitudes(Spectrum(forward_transform(radii_mm)), scaling)
    assert amplitudes[:2, 0] == pytest.approx(expected, abs=0.01)


def test_smoothing_lowers_the_curvatures_relevant_degree_alone(ball):
    noise = np.random.default_rng(0).normal(size=len(ball.vertices))

    def degrees(width_mm):
        settings = SpectrumSettings(bandwidth=64, curvature_fwhm_mm=width_mm)
        given = ball.vertices, ball.faces, ball.vertices
        measured = measure_spectrum(*given, convexity=noise, curvature=noise, settings=settings)
        return [measured.spectra[name].relevant_degree for name in ("convexity", "curvature")]

    (convexity, curvature), smoothed = degrees(0), degrees(4)
    assert smoothed[0] == convexity
    assert smoothed[1] < 0.6 * curvature
