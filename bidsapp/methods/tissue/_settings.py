"""The parameters that users may change."""

from dataclasses import dataclass, fields

from bidsapp.methods._parameters import require_number


@dataclass(frozen=True, kw_only=True)
class TissueSettings:
    """Strengths from 0 to 1. The defaults suit every ordinary scan.

    Attributes
    ----------
    denoising : float
        Of the non-local means filter; 0 turns it off.
    bias_correction : float
        Higher values let the bias field vary over shorter distances, as at 7 T.
    local_adaptation : float
        How far tissue intensities may vary by region; 0 uses global ones.
    cleanup : float
        Of the removal of thin meninges and vessels; 0 turns it off.
    """

    denoising: float = 0.5
    bias_correction: float = 0.5
    local_adaptation: float = 0.5
    cleanup: float = 0.5

    def __post_init__(self) -> None:
        for field in fields(self):
            require_number(self, field.name, 0, 1)
