"""The parameters that users may change."""

from dataclasses import dataclass

from bidsapp.methods._parameters import require_choice, require_number


@dataclass(frozen=True, kw_only=True)
class EegSettings:
    """The parameters of the model. The defaults suit every ordinary scan.

    Attributes
    ----------
    skull_ratio : float
        How many times better brain and scalp conduct than the skull, from 10 to 200.
    lead_field : {"none", "fixed", "free"}
        Whether to give the lead field, for dipoles across the cortex or along all three axes.
    """

    skull_ratio: float = 50.0
    lead_field: str = "none"

    def __post_init__(self) -> None:
        require_number(self, "skull_ratio", 10, 200)
        require_choice(self, "lead_field", ("none", "fixed", "free"))
