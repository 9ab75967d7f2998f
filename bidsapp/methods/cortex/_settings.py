"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_number
from bidsapp.methods.cortex._thickness import METHODS


@dataclass(frozen=True, kw_only=True)
class CortexSettings:
    """The parameters of `reconstruct_cortex`. The defaults suit every ordinary scan.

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
        require_choice(self, "thickness_method", METHODS)
        require_number(self, "smoothing_fwhm_mm", 0, 50)
