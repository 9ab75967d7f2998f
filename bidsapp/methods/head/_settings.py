"""The parameters that users may change."""

from dataclasses import dataclass

_SMALLEST_GAP_MM, _LARGEST_GAP_MM = 0.5, 6


@dataclass(frozen=True, kw_only=True)
class HeadSettings:
    """The defaults suit every ordinary scan.

    Attributes
    ----------
    registration : {"rigid", "scaled"}
        Of the PDw. "scaled" has Burkhardt's nine parameters, for scanners that differ in scale.
    minimum_gap_mm : float
        The least thickness of skull and of scalp, from 0.5 to 6.
    """

    registration: str = "rigid"
    minimum_gap_mm: float = 1.5

    def __post_init__(self) -> None:
        if self.registration not in ("rigid", "scaled"):
            raise ValueError(
                f'registration must be "rigid" or "scaled", got {self.registration!r}.'
            )
        gap = self.minimum_gap_mm
        if type(gap) not in (int, float) or not _SMALLEST_GAP_MM <= gap <= _LARGEST_GAP_MM:
            raise ValueError(
                f"minimum_gap_mm must be a number from {_SMALLEST_GAP_MM} to {_LARGEST_GAP_MM}, "
                f"got {gap!r}."
            )
