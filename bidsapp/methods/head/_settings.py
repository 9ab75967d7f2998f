"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_number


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
        require_choice(self, "registration", ("rigid", "scaled"))
        require_number(self, "minimum_gap_mm", 0.5, 6)
