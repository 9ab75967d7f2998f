"""The spherical harmonic transform on an equiangular grid, and bands of it at any direction.

Harmonics are complex and orthonormal, with the Condon-Shortley phase. Functions are real, so
only the orders m >= 0 are kept: ``a[l, -m] = (-1)**m * conj(a[l, m])``.
"""

import math

import numpy as np
from numba import prange
from scipy import fft, ndimage

from bidsapp.compute.arrays import Array, parallel_kernel, serial_kernel, signed
from bidsapp.surface.vectors import unit_rows

# Up to here, a Legendre function that starts below `_NEGLIGIBLE` never grows to matter.
LARGEST_BANDWIDTH = 1024
_NEGLIGIBLE = 1e-200

# With six samples to the shortest wave, cubic splines are right to a few thousandths.
_OVERSAMPLING = 3
_SMALLEST_BANDWIDTH = 32


def grid_angles(bandwidth: int) -> tuple[Array, Array]:
    """Give the angles at which a function is sampled for the transform.

    Parameters
    ----------
    bandwidth : int
        B, the number of degrees.

    Returns
    -------
    colatitudes, longitudes : (2B,) ndarray
        In radians: from the positive z axis, and from x towards y.
    """
    steps = np.arange(2 * bandwidth)
    return np.pi * (2 * steps + 1) / (4 * bandwidth), np.pi * steps / bandwidth


def forward_transform(samples: Array) -> Array:
    """Expand a real function on the sphere.

    Parameters
    ----------
    samples : (2B, 2B) ndarray
        At the colatitudes (rows) and longitudes (columns) of `grid_angles`.

    Returns
    -------
    (B, B) complex ndarray
        By degree and order; 0 where the order exceeds the degree. Exact if the function has no
        degree from B up.
    """
    bandwidth = len(samples) // 2
    if samples.shape != (2 * bandwidth,) * 2 or not 1 <= bandwidth <= LARGEST_BANDWIDTH:
        raise ValueError(
            f"samples must have the shape (2B, 2B), B <= {LARGEST_BANDWIDTH}, got {samples.shape}."
        )
    rings = fft.rfft(np.asarray(samples, np.float64))[:, :bandwidth]
    rings *= ring_weights(bandwidth)[:, None] * np.pi / bandwidth
    # Each harmonic is even or odd about the equator, which halves the work.
    north, south = rings[:bandwidth].T, rings[: bandwidth - 1 : -1].T
    halves = np.empty((bandwidth, 2, 2, bandwidth))
    for parity, half in enumerate((north + south, north - south)):
        halves[:, parity, 0], halves[:, parity, 1] = half.real, half.imag
    coefficients = np.zeros((bandwidth, bandwidth), complex)
    _legendre(halves, grid_angles(bandwidth)[0][:bandwidth], coefficients, True)
    return coefficients


def inverse_transform(coefficients: Array, bandwidth: int | None = None) -> Array:
    """Sum spherical harmonics on the grid of `grid_angles`.

    Parameters
    ----------
    coefficients : (L, L) complex ndarray
        As from `forward_transform`.
    bandwidth : int, optional
        B, of the grid, from L up. By default it is L.

    Returns
    -------
    (2B, 2B) ndarray
        By colatitude and longitude.
    """
    degrees = len(coefficients)
    bandwidth = degrees if bandwidth is None else bandwidth
    if coefficients.shape != (degrees,) * 2 or not 1 <= degrees <= bandwidth <= LARGEST_BANDWIDTH:
        raise ValueError(
            f"coefficients must have the shape (L, L), L <= bandwidth <= {LARGEST_BANDWIDTH}, "
            f"got {coefficients.shape} and {bandwidth}."
        )
    halves = np.zeros((degrees, 2, 2, bandwidth))
    given = np.require(coefficients, complex, ["C", "W"])
    _legendre(halves, grid_angles(bandwidth)[0][:bandwidth], given, False)
    even, odd = ((halves[:, parity, 0] + 1j * halves[:, parity, 1]).T for parity in range(2))
    rings = np.vstack([even + odd, (even - odd)[::-1]])
    return np.asarray(fft.irfft(rings, 2 * bandwidth, norm="forward"))


def degree_power(coefficients: Array) -> Array:
    """Sum the squared amplitudes over the orders -l to l, for each degree l."""
    squares = coefficients.real**2 + coefficients.imag**2
    return np.asarray(2 * squares.sum(axis=1) - squares[:, 0])


def ring_weights(bandwidth: int) -> Array:
    """Weigh the colatitudes by Fejér's first rule. The weights sum to 2."""
    colatitudes, odd = grid_angles(bandwidth)[0], 2 * np.arange(bandwidth) + 1
    series = (np.sin(np.outer(colatitudes, odd)) / odd).sum(axis=1)
    return np.asarray(2 / bandwidth * np.sin(colatitudes) * series)


@serial_kernel
def _one_order(
    m: int, halves: Array, colatitudes: Array, coefficients: Array, forward: bool
) -> None:
    # The normalised Legendre functions of this order, by recurrence over the degree.
    scale = 1 / (4 * math.pi)
    for k in range(1, m + 1):
        scale *= (2 * k + 1) / (2 * k)
    first = math.sqrt(scale) * (-1.0) ** m * np.sin(colatitudes) ** m
    skipped = int((np.abs(first) < _NEGLIGIBLE).sum())
    now, cosine = first[skipped:], np.cos(colatitudes[skipped:])
    before, previous = np.zeros(now.size), 1.0
    for degree in range(m, len(coefficients)):
        real, imag = halves[(degree - m) % 2, 0, skipped:], halves[(degree - m) % 2, 1, skipped:]
        if forward:
            x, y = 0.0, 0.0
            for j in range(now.size):
                x += now[j] * real[j]
                y += now[j] * imag[j]
            coefficients[degree, m] = complex(x, y)
        else:
            x, y = coefficients[degree, m].real, coefficients[degree, m].imag
            for j in range(now.size):
                real[j] += x * now[j]
                imag[j] += y * now[j]
        factor = math.sqrt((4 * (degree + 1) ** 2 - 1) / ((degree + 1) ** 2 - m * m))
        for j in range(now.size):
            now[j], before[j] = factor * (cosine[j] * now[j] - before[j] / previous), now[j]
        previous = factor


@parallel_kernel
def _legendre(halves: Array, colatitudes: Array, coefficients: Array, forward: bool) -> None:
    orders = len(coefficients)
    for turn in prange(orders):
        # Low orders have more degrees, so each thread gets low and high ones by turns.
        n = signed(turn)
        m = n // 2 if n % 2 == 0 else orders - 1 - n // 2
        _one_order(m, halves[m], colatitudes, coefficients, forward)


def band_values(coefficients: Array, directions: Array, *, lowest: int = 0, highest: int) -> Array:
    """Sum the degrees from `lowest` to `highest`, both included.

    Parameters
    ----------
    coefficients : (B, B) or (C, B, B) complex ndarray
        As from `forward_transform`.
    directions : (N, 3) ndarray
        Such as the vertices of a sphere about the origin.
    lowest, highest : int
        The band's first and last degree, below B.

    Returns
    -------
    (N,) or (N, C) ndarray
    """
    if not 0 <= lowest <= highest < coefficients.shape[-1]:
        limit = coefficients.shape[-1] - 1
        raise ValueError(
            f"The band must lie within degrees 0 to {limit}, got {lowest} to {highest}."
        )
    band = coefficients[..., : highest + 1, : highest + 1].copy()
    band[..., :lowest, :] = 0
    bandwidth = min(max(_OVERSAMPLING * highest, _SMALLEST_BANDWIDTH), LARGEST_BANDWIDTH)
    x, y, z = unit_rows(directions).T
    at = [
        np.arccos(z.clip(-1, 1)) * 2 * bandwidth / np.pi - 0.5,
        np.arctan2(y, x) % (2 * np.pi) * bandwidth / np.pi,
    ]
    columns = []
    for signal in band.reshape(-1, *band.shape[-2:]):
        samples = inverse_transform(signal, bandwidth)
        # Continued over the poles, the grid is periodic in both directions.
        torus = np.vstack([samples, np.roll(samples[::-1], bandwidth, axis=1)])
        columns.append(ndimage.map_coordinates(torus, at, order=3, mode="grid-wrap"))
    return np.column_stack(columns).reshape(len(directions), *coefficients.shape[:-2])
