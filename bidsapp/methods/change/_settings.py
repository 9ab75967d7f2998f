"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_flag

_GROWN_YEARS = 20


@dataclass(frozen=True, kw_only=True)
class ChangeSettings:
    """The parameters of the comparison. The defaults suit every ordinary study.

    Attributes
    ----------
    scanner_scale : {"auto", "skull", "none"}
        "skull" takes a change in the skull's size for the scanner's. "auto" does so unless the
        participant's age is under 20.
    leave_out_poor : bool
        Whether the stage leaves out a scan that is much poorer than the participant's best.
        `measure_change` compares all that it is given.
    """

    scanner_scale: str = "auto"
    leave_out_poor: bool = True

    def __post_init__(self) -> None:
        require_choice(self, "scanner_scale", ("auto", "skull", "none"))
        require_flag(self, "leave_out_poor")

    def holds_skull(self, age_years: float | None) -> bool:
        """Say whether the skull of a person of this age is taken to keep its size."""
        if self.scanner_scale == "auto":
            # Without an age, a child's growth could not be told from the scanner's drift.
            return age_years is not None and age_years >= _GROWN_YEARS
        return self.scanner_scale == "skull"
