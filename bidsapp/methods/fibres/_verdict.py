"""Turn the measurements of a diffusion series into warnings."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from bidsapp.checks import Finding
from bidsapp.checks.fibres import (
    CHECKS,
    GRADIENTS_IMPLAUSIBLE,
    GRADIENTS_NOT_ROTATED,
    GRADIENTS_REPAIRED,
    GRADIENTS_UNCHECKED,
    NO_CROSSINGS,
    SLICES_REPLACED,
    UNWEIGHTED_DIFFER,
)
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres._preprocessing.correction import Correction
from bidsapp.methods.fibres._signal.volumes import name_volumes
from bidsapp.methods.fibres._table.coherence import Coherence


def judge(
    checks: Mapping[str, float], coherence: Coherence, model: str, mismatch: float
) -> Iterator[Finding]:
    """`mismatch` is that between the unweighted volumes, and `coherence` is the stored table's."""
    if coherence.repair is not None:
        yield GRADIENTS_REPAIRED.found(fix=coherence.fix)
    elif coherence.plausible is False:
        yield GRADIENTS_IMPLAUSIBLE.found(fix=coherence.fix)
    elif coherence.plausible is None:
        yield GRADIENTS_UNCHECKED.found()
    yield from CHECKS.judge({**checks, UNWEIGHTED_DIFFER.measure: mismatch})
    if model == "tensor":
        yield NO_CROSSINGS.found()


def judge_inherited(findings: Iterable[Finding], coherence: Coherence) -> Iterator[Finding]:
    """Pass the table's findings on, with an inherited table cleared if the image confirms it."""
    for finding in findings:
        if finding.code == GRADIENTS_NOT_ROTATED.code and coherence.is_aligned:
            message = f"{finding.message} But it fits the image, to within about 6°."
            yield replace(finding, is_warning=False, message=message)
        else:
            yield finding


def judge_slices(
    correction: Correction, checks: Mapping[str, float], numbers: Array
) -> Iterator[Finding]:
    """`numbers` are the volumes' places in the file."""
    if correction.replaced is not None and (count := int(correction.replaced.sum())):
        percent, volumes = checks["replaced_percent"], numbers[correction.replaced.any(axis=1)]
        effect = " With so many, FA and the directions are less certain."
        effect *= not SLICES_REPLACED.is_slight(percent)
        yield SLICES_REPLACED.found(
            percent, count=count, volumes=name_volumes(volumes), effect=effect
        )
