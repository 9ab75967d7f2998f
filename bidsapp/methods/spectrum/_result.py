"""What the spectral analysis returns, and the thesis's further views of a spectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum._harmonics import band_values, degree_power
from bidsapp.methods.spectrum._settings import SpectrumSettings

_RELEVANT_SHARE = 0.997


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spherical harmonic expansion of one signal.

    Attributes
    ----------
    coefficients : (B, B) complex ndarray
        By degree and order, as from `forward_transform`, in the signal's unit.
    """

    coefficients: Array

    @property
    def power(self) -> Array:
        """The power (B,) by degree. The mean, at degree 0, is left out."""
        power = degree_power(self.coefficients)
        power[0] = 0
        return power

    @property
    def cumulative(self) -> Array:
        """The share of the power up to each degree; 1 throughout if there is none."""
        running = np.cumsum(self.power)
        return np.asarray(running / running[-1]) if running[-1] else np.ones(running.size)

    @property
    def relevant_degree(self) -> int:
        """The first degree at which the cumulative power exceeds 99.7 %."""
        return int(np.argmax(self.cumulative > _RELEVANT_SHARE))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumResult:
    """The spectra of one hemisphere.

    Attributes
    ----------
    spectra : dict of Spectrum
        Of ``"radius"``, ``"convexity"`` and ``"curvature"``.
    cycles_per_cm : (B,) ndarray
        Each degree's frequency along the surface: ``l / (2 pi R)``, where a sphere of radius R
        has the surface's area.
    shape : (3, B, B) complex ndarray
        The coefficients of the surface's three coordinates, in millimetres.
    directions : (V, 3) ndarray
        Where each vertex lies on the unit sphere, for `band_values`.
    checks : dict
        Of the sampling, and of the sphere or the direct projection. The keys may change.
    histograms : dict of ndarray
        Only for a direct projection. The keys may change.
    """

    spectra: dict[str, Spectrum]
    cycles_per_cm: Array
    shape: Array
    directions: Array
    checks: dict[str, float]
    histograms: dict[str, Array]
    findings: tuple[Finding, ...]

    def rebuild(self, highest: int) -> Array:
        """Rebuild the vertices (V, 3), in mm, that the degrees up to `highest` describe."""
        return band_values(self.shape, self.directions, highest=highest)


class RegressionLine(NamedTuple):
    """The line on which log10 of the power is `intercept` + `slope` * log10 of the degree."""

    slope: float
    intercept: float


def scaled_amplitudes(spectrum: Spectrum, scaling: str) -> Array:
    """Scale the amplitudes (B, B) by one of the conventions of `SpectrumSettings`.

    By degree and order. Unless they are orthonormal, degree 0 is the signal's mean.
    """
    degrees = np.arange(len(spectrum.coefficients))[:, None]
    squares = 2 * degrees + 1 if scaling == "schmidt" else 1 if scaling == "geodesy" else 4 * np.pi
    return np.asarray(np.abs(spectrum.coefficients) * np.sqrt(squares / (4 * np.pi)))


def regression_line(spectrum: Spectrum, settings: SpectrumSettings) -> RegressionLine | None:
    """Fit a line to log power over log degree.

    Returns None if its span reaches beyond the bandwidth, or has a degree without power.
    """
    degrees = np.arange(settings.line_from_degree, settings.line_to_degree + 1)
    if degrees[-1] >= spectrum.power.size or not spectrum.power[degrees].all():
        return None
    return RegressionLine(
        *map(float, np.polyfit(np.log10(degrees), np.log10(spectrum.power[degrees]), 1))
    )
