"""The spatial frequencies of a cortical surface, by spherical harmonics."""

from bidsapp.methods.spectrum._harmonics import (
    band_values,
    forward_transform,
    grid_angles,
    inverse_transform,
)
from bidsapp.methods.spectrum._pipeline import measure_spectrum
from bidsapp.methods.spectrum._result import Spectrum, SpectrumResult
from bidsapp.methods.spectrum._result import regression_line as regression_line
from bidsapp.methods.spectrum._result import scaled_amplitudes as scaled_amplitudes
from bidsapp.methods.spectrum._settings import SpectrumSettings

__all__ = [
    "Spectrum",
    "SpectrumResult",
    "SpectrumSettings",
    "band_values",
    "forward_transform",
    "grid_angles",
    "inverse_transform",
    "measure_spectrum",
]
