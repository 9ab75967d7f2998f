"""Turn the measurements on a result into warnings."""

from collections.abc import Iterator

from bidsapp.checks import Finding
from bidsapp.checks.axons import (
    CHECKS,
    DOUBTFUL_DEPTH,
    DOUBTFUL_POLARITY,
    FAINT_AXONS,
    LOST_IN_DEPTH,
    MANY_CROSSINGS,
    NO_AXONS,
    UNEXPECTED_POLARITY,
)
from bidsapp.methods.axons._result import Traces

# Fewer branch points than this count as this many.
_FEW = 10


def judge(
    checks: dict[str, float], traces: Traces, branch_points: int, polarity: str, is_unexpected: bool
) -> Iterator[Finding]:
    if is_unexpected:
        yield UNEXPECTED_POLARITY.found(polarity=polarity)
    elif traces.length_um and DOUBTFUL_POLARITY.fails(checks["polarity_rivalry"]):
        yield DOUBTFUL_POLARITY.found(polarity=polarity)
    if traces.length_um == 0:
        yield NO_AXONS.found()
    else:
        yield from FAINT_AXONS.test(checks["contrast_to_noise"])
    yield from CHECKS.judge(checks)
    if MANY_CROSSINGS.fails((crossings := checks.get("crossings", 0)) / max(branch_points, _FEW)):
        yield MANY_CROSSINGS.found(crossings=crossings, branch_points=branch_points)
    # A 3-D length that cannot be right also explains a poor projection.
    of_the_ratio = DOUBTFUL_DEPTH.test(checks.get("depth_ratio", 1))
    yield from of_the_ratio or LOST_IN_DEPTH.test(checks.get("projection_ratio", 1))
