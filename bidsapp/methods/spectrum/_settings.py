"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_number, require_whole_number
from bidsapp.methods.spectrum._harmonics import LARGEST_BANDWIDTH


@dataclass(frozen=True, kw_only=True)
class SpectrumSettings:
    """The parameters of `measure_spectrum`. The defaults are the thesis's.

    Attributes
    ----------
    bandwidth : int
        Degrees below it are measured, from ``4 * bandwidth**2`` rays. From 16 to 1024.
    projection : {"sphere", "direct"}
        Sample through the surface's sphere, or take the outermost point seen from its centre.
        The direct way misses buried sulci.
    curvature_fwhm_mm : float
        Smooth the curvature along the surface first, by up to 20 mm.
    scaling : {"orthonormal", "geodesy", "schmidt"}
        Of the amplitudes that the stage tabulates. Power and coefficients stay orthonormal.
    line_from_degree, line_to_degree : int
        The span of the regression line of log power on log degree.
    """

    bandwidth: int = 512
    projection: str = "sphere"
    curvature_fwhm_mm: float = 0.0
    scaling: str = "orthonormal"
    line_from_degree: int = 1
    line_to_degree: int = 128

    def __post_init__(self) -> None:
        require_whole_number(self, "bandwidth", 16, LARGEST_BANDWIDTH)
        require_choice(self, "projection", ("sphere", "direct"))
        require_number(self, "curvature_fwhm_mm", 0, 20)
        require_choice(self, "scaling", ("orthonormal", "geodesy", "schmidt"))
        require_whole_number(self, "line_from_degree", 1, LARGEST_BANDWIDTH)
        require_whole_number(self, "line_to_degree", self.line_from_degree + 1, LARGEST_BANDWIDTH)
