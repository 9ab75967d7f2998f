"""Measure the corrections of a diffusion series, and turn the measurements into warnings."""

from collections.abc import Iterator, Mapping

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import (
    CHECKS,
    GRADIENTS_IMPLAUSIBLE,
    GRADIENTS_REPAIRED,
    GRADIENTS_UNCHECKED,
    NO_CROSSINGS,
    SLICES_REPLACED,
    UNWEIGHTED_DIFFER,
)
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._preprocessing.series import Correction
from bidsapp.methods.fibres._signal.volumes import name_volumes
from bidsapp.methods.fibres._table.coherence import Coherence


def measure_correction(correction: Correction, mask: Mask) -> Iterator[tuple[str, float]]:
    """Yield the name and size of each correction that was made."""
    if correction.motion_mm is not None:
        yield "mean_motion_mm", float(correction.motion_mm.mean())
        yield "largest_motion_mm", float(correction.motion_mm.max())
    if correction.eddy_mm is not None:
        yield "largest_eddy_mm", float(correction.eddy_mm.max())
    if correction.replaced is not None and correction.judged_slices:
        yield "replaced_percent", 100 * float(correction.replaced.sum()) / correction.judged_slices
    if (shift_mm := correction.susceptibility.shift_mm) is not None:
        yield "mean_distortion_mm", float(np.abs(shift_mm[mask]).mean())
        yield "largest_distortion_mm", float(np.abs(shift_mm[mask]).max())


def judge(
    checks: Mapping[str, float], coherence: Coherence, model: str, mismatch: float
) -> Iterator[Finding]:
    """Yield the findings on the table, the measures and the model.

    `mismatch` is that between the unweighted volumes, and `coherence` is the stored table's.
    """
    if coherence.repair is not None:
        yield GRADIENTS_REPAIRED.finding(fix=coherence.fix)
    elif coherence.plausible is False:
        yield GRADIENTS_IMPLAUSIBLE.finding(fix=coherence.fix)
    elif coherence.plausible is None:
        yield GRADIENTS_UNCHECKED.finding()
    yield from CHECKS.judge({**checks, UNWEIGHTED_DIFFER.measure: mismatch})
    if model == "tensor":
        yield NO_CROSSINGS.finding()


def judge_slices(
    correction: Correction, checks: Mapping[str, float], numbers: Array
) -> Iterator[Finding]:
    """Yield the finding on replaced slices.

    `numbers` are the volumes' places in the file.
    """
    if correction.replaced is not None and (count := int(correction.replaced.sum())):
        percent, volumes = checks["replaced_percent"], numbers[correction.replaced.any(axis=1)]
        effect = " With so many, FA and the directions are less certain."
        effect *= not SLICES_REPLACED.is_slight(percent)
        yield SLICES_REPLACED.finding(
            percent, count=count, volumes=name_volumes(volumes), effect=effect
        )
