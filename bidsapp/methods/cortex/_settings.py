"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods.cortex._thickness import METHODS

_WIDEST_MM = 50


@dataclass(frozen=True, kw_only=True)
class CortexSettings:
    """The defaults suit every ordinary scan.

    Attributes
    ----------
    thickness_method : {"projection", "laplace"}
        Laplace's method is slower, and less accurate in narrow sulci.
    smoothing_fwhm_mm : float
        Of the smoothed maps on fsaverage5, from 0 to 50.
    """

    thickness_method: str = "projection"
    smoothing_fwhm_mm: float = 15.0

    def __post_init__(self) -> None:
        if self.thickness_method not in tuple(METHODS):
            known = " or ".join(f'"{name}"' for name in METHODS)
            raise ValueError(f"thickness_method must be {known}, got {self.thickness_method!r}.")
        fwhm = self.smoothing_fwhm_mm
        if (
            isinstance(fwhm, bool)
            or not isinstance(fwhm, int | float)
            or not 0 <= fwhm <= _WIDEST_MM
        ):
            raise ValueError(
                f"smoothing_fwhm_mm must be a number from 0 to {_WIDEST_MM}, got {fwhm!r}."
            )
