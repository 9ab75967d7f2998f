import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import sph_harm_y, sph_harm_y_all

from bidsapp.methods.spectrum import (
    Spectrum,
    band_values,
    forward_transform,
    grid_angles,
    inverse_transform,
)
from bidsapp.methods.spectrum._harmonics import degree_power, ring_weights
from bidsapp.phantoms.orange import orange_radius_mm

GEODESY = 1 / np.sqrt(4 * np.pi)


def random_coefficients(bandwidth, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, bandwidth, bandwidth))
    imaginary[:, 0] = 0
    return np.tril(real + 1j * imaginary)


def folded(coefficients):
    amplitudes = np.abs(coefficients)
    amplitudes[:, 1:] *= 2
    return amplitudes[1:]


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, 1), (4, 2), (10, 10), (63, 17)])
def test_one_of_scipys_harmonics_gives_one_coefficient(degree, order):
    colatitudes, longitudes = grid_angles(64)
    harmonic = sph_harm_y(degree, order, colatitudes[:, None], longitudes)
    expected = np.zeros((64, 64), complex)
    expected[degree, order] = 0.5 - 1j if order else 1
    coefficients = forward_transform(harmonic.real + 2 * harmonic.imag)
    np.testing.assert_allclose(coefficients, expected, atol=1e-12)


@given(st.integers(1, 40), st.integers(0, 100))
def test_the_inverse_is_exact_and_parseval_holds(bandwidth, seed):
    coefficients = random_coefficients(bandwidth, seed)
    samples = inverse_transform(coefficients)
    np.testing.assert_allclose(forward_transform(samples), coefficients, atol=1e-11)
    integral = ring_weights(bandwidth) @ (samples**2).sum(axis=1) * np.pi / bandwidth
    assert degree_power(coefficients).sum() == pytest.approx(integral, rel=1e-11)


def test_nothing_underflows_at_the_largest_bandwidth():
    coefficients = random_coefficients(1024)
    assert np.abs(forward_transform(inverse_transform(coefficients)) - coefficients).max() < 1e-9


@pytest.mark.parametrize(
    ("waves", "row"),
    [
        (1, (100, 4.810, 19.90, 0.6325)),
        (2, (98.33, 4.564, 19.31, 1.25)),
        (8, (99.92, 3.712, 16.42, 2.687)),
        (20, (99.99, 3.114, 14.39, 2.547)),
        (100, (100, 3.129, 11.98, 2.473)),
        (200, (100, 3.131, 11.36, 2.464)),
    ],
)
def test_the_thesis_rows_for_the_orange_to_four_digits(waves, row):
    coefficients = GEODESY * forward_transform(orange_radius_mm(*grid_angles(512), waves, waves))
    power = Spectrum(coefficients).power
    figures = coefficients[0, 0].real, folded(coefficients).max(), power[waves], np.sort(power)[-2]
    assert [float(f"{value:.4g}") for value in figures] == list(row)
    assert power.argmax() == waves


def test_the_peak_survives_noise_of_ten_times_the_amplitude():
    clean = orange_radius_mm(*grid_angles(512), 8, 8)
    noisy = clean + np.random.default_rng(0).normal(0, 100, clean.shape)
    power = Spectrum(GEODESY * forward_transform(noisy)).power
    assert power.argmax() == 8
    assert power[8] == pytest.approx(16.42, rel=0.1)


def test_a_band_at_any_direction_equals_the_plain_sum():
    coefficients = random_coefficients(24)
    directions = np.vstack([np.random.default_rng(1).normal(size=(200, 3)), np.eye(3), -np.eye(3)])
    x, y, z = directions.T
    harmonics = sph_harm_y_all(23, 23, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))[:, :24]
    terms = (coefficients * np.where(np.arange(24), 2, 1))[..., None] * harmonics
    expected = terms[5:21].sum(axis=(0, 1)).real
    values = band_values(coefficients, directions, lowest=5, highest=20)
    # Cubic splines through six samples to the shortest wave err by 0.0027 here.
    np.testing.assert_allclose(values, expected, atol=3e-3 * expected.std())


def test_the_relevant_degree_leaves_out_the_mean():
    coefficients = np.zeros((16, 16), complex)
    coefficients[[0, 2, 7, 12], 0] = np.sqrt([1e6, 0.996, 0.002, 0.002])
    assert Spectrum(coefficients).relevant_degree == 7


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"shape \(2B, 2B\).*got \(8, 16\)"):
        forward_transform(np.zeros((8, 16)))
    with pytest.raises(ValueError, match="degrees 0 to 7, got 0 to 8"):
        band_values(np.zeros((8, 8), complex), np.eye(3), highest=8)
