"""The thesis's further views of a spectrum: scaled amplitudes, and a regression line."""

from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.spectrum._result import Spectrum
from bidsapp.methods.spectrum._settings import SpectrumSettings


class Line(NamedTuple):
    """log10 of the power is `intercept` plus `slope` times log10 of the degree."""

    slope: float
    intercept: float


def scaled_amplitudes(spectrum: Spectrum, scaling: str) -> Array:
    """By degree and order. With either other scaling, degree 0 is the signal's mean."""
    degrees = np.arange(len(spectrum.coefficients))[:, None]
    squares = 2 * degrees + 1 if scaling == "schmidt" else 1 if scaling == "geodesy" else 4 * np.pi
    return np.asarray(np.abs(spectrum.coefficients) * np.sqrt(squares / (4 * np.pi)))


def regression_line(spectrum: Spectrum, settings: SpectrumSettings) -> Line | None:
    """None if its span reaches beyond the bandwidth, or has a degree without power."""
    degrees = np.arange(settings.line_from_degree, settings.line_to_degree + 1)
    if degrees[-1] >= spectrum.power.size or not spectrum.power[degrees].all():
        return None
    return Line(*map(float, np.polyfit(np.log10(degrees), np.log10(spectrum.power[degrees]), 1)))
