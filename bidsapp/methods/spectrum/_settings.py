"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_whole_number
from bidsapp.methods.spectrum._harmonics import LARGEST_BANDWIDTH


@dataclass(frozen=True, kw_only=True)
class SpectrumSettings:
    """The defaults are the thesis's.

    Attributes
    ----------
    bandwidth : int
        Degrees below it are measured, from ``4 * bandwidth**2`` rays. From 16 to 1024.
    projection : {"sphere", "direct"}
        Sample through the surface's sphere, or take the outermost point seen from its centre.
        The direct way misses buried sulci.
    """

    bandwidth: int = 512
    projection: str = "sphere"

    def __post_init__(self) -> None:
        require_whole_number(self, "bandwidth", 16, LARGEST_BANDWIDTH)
        require_choice(self, "projection", ("sphere", "direct"))
