"""The checks of a T1w's noise and motion.

Values are voided from where the stress benchmark's calibration heads left their clean result, less
a margin.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bidsapp.checks import measures
from bidsapp.checks._check import Checks, Condition, beyond


def effective_ncr(ncr: float, res_mm: float) -> float:
    """Discount the noise of voxels under 1 mm: they are noisier, but there are more of them."""
    return float(ncr * min(res_mm, 1) ** 1.5)


def _is_noisier(high: float, stored: Mapping[str, Any]) -> bool:
    return effective_ncr(stored.get("ncr", 0), stored.get("res_mm", 1)) > high


def _noisier_than(high: float) -> Condition:
    words = f"`ncr` exceeds {high} (more in voxels under 1 mm)"
    return Condition(words, partial(_is_noisier, high))


# CSF was close at 0.19, and 3 % off at 0.25. Thickness would be 0.1 mm off at about 0.3.
_NOISY_NCR = 0.2
_BY_NOISE = (
    *(group.when(_noisier_than(_NOISY_NCR)) for group in measures.CSF),
    measures.BRAIN.when(_noisier_than(0.3)),
)
# Ghosts alone did no harm at 0.065, but at 0.1. With a blur of 0.36, they did at 0.045.
_BY_GHOSTS = measures.BRAIN.when(
    beyond("ripple", high=0.08) | beyond("ripple", high=0.04) & beyond("blur", high=0.33)
)
# A drift moved the volumes from 0.39 on. How much it does differs by head, so there is no margin.
_BY_BLUR = (measures.GM, *measures.WM, *measures.CSF, measures.THICKNESS)

CHECKS = Checks()

LOW_QUALITY = CHECKS.add(
    "low_quality",
    "The overall rating, `iqr_rps`, is below {low}",
    "The image is rated {grade} ({value:.0f} of 100), mainly for {cause}. Such scans tend to "
    "lose GM volume; consider leaving it out.",
    "Repeat the scan if you can, or repeat your analysis without it: such scans lose GM volume",
    low=70,
    voids=_BY_NOISE,
)
# Added noise moves CSF by 3 % at about 0.24, just before the overall rating falls below 70.
NOISY = CHECKS.add(
    "noisy",
    "`ncr` exceeds {high}, or more in voxels under 1 mm, without `low_quality`",
    "The noise is {ncr:.0%} of the tissue contrast. CSF reads too small and the cortex too "
    "thick; compare them only with those of similar scans.",
    "Compare its CSF and thickness only with those of similar scans",
    high=_NOISY_NCR,
    voids=_BY_NOISE,
)
# This limit and the next are those of a motion rating of 70.
MOTION = CHECKS.add(
    "motion",
    "Ghosts or ringing in WM exceed {high:.0%} of the contrast (`ripple`)",
    "The white matter holds ghosts or ringing of {value:.1%} of the tissue contrast, as when "
    "the head moves. Regional thickness and volumes are less certain; look at the scan, and "
    "consider leaving it out.",
    "Look at the scan. Leave it out, or repeat your analysis without it",
    high=0.03,
    voids=[_BY_GHOSTS],
)
BLURRED = CHECKS.add(
    "blurred",
    "Over {high:.0%} of the fine detail is lost in one direction (`blur`)",
    "In one direction {value:.0%} of the fine detail is lost, as when the head drifts or "
    "thick slices were interpolated. The tissues' volumes and the thickness are biased.",
    "If thick slices were interpolated, use the original scan. Otherwise the head drifted: "
    "repeat the scan",
    high=0.33125,
    voids=_BY_BLUR,
)
# With fewer voxels, chance alone could give a warning.
MOTION_NOT_RATED = CHECKS.add(
    "motion_not_rated",
    "There are under {low:,} voxels of deep WM in which to find ghosts",
    "There is too little deep white matter to look for ghosts. Look at the scan.",
    low=5000,
)
