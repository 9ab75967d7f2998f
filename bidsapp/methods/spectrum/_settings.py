"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods.spectrum._harmonics import LARGEST_BANDWIDTH

_SMALLEST_BANDWIDTH = 16
_PROJECTIONS = ("sphere", "direct")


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
        if (
            type(self.bandwidth) is not int
            or not _SMALLEST_BANDWIDTH <= self.bandwidth <= LARGEST_BANDWIDTH
        ):
            raise ValueError(
                f"bandwidth must be a whole number from {_SMALLEST_BANDWIDTH} to "
                f"{LARGEST_BANDWIDTH}, got {self.bandwidth!r}."
            )
        if self.projection not in _PROJECTIONS:
            raise ValueError(f'projection must be "sphere" or "direct", got {self.projection!r}.')
