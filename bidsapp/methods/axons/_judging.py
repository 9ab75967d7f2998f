"""Measure how far the traces can be trusted, and turn those measurements into warnings."""

from collections.abc import Iterator

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.axons import (
    CHECKS,
    DOUBTFUL_DEPTH,
    DOUBTFUL_POLARITY,
    FAINT_AXONS,
    FRAGMENTED_AXONS,
    LOST_IN_DEPTH,
    MANY_CROSSINGS,
    NO_AXONS,
    UNEXPECTED_POLARITY,
)
from bidsapp.compute.arrays import Mask
from bidsapp.methods.axons._measures.length import MeasuredTraces
from bidsapp.methods.axons._result import Traces

# Fewer branch points than this count as this many.
_FEW = 10
# The parent axon enters the image, and so ends at its edge.
_MOST_STEMS = 1


def against_fused(
    deep: MeasuredTraces, flat: MeasuredTraces, fused: MeasuredTraces
) -> dict[str, float]:
    """Compare the lengths of a stack with its fused image's."""
    # The speckle of all planes lies together in the fused image, which is then no yardstick.
    is_speckled = deep.is_speckled or fused.is_speckled
    plane_um = (flat if is_speckled else fused).traces.length_um
    compared = {"depth_ratio": deep} | ({} if flat is fused else {"projection_ratio": flat})
    return {
        key: measured.traces.length_um / plane_um if plane_um else 1.0
        for key, measured in compared.items()
    }


def uncertainties(flat: MeasuredTraces, deep: MeasuredTraces | None) -> dict[str, float]:
    """Tell how much of the length is in doubt. `deep` was traced apart from `flat`."""
    checks = {"threshold_swing": flat.swing, **flat.speckle}
    if flat.is_speckled:
        checks["swing_in_speckle"] = flat.swing
    if deep:
        doubts = (deep.speckle.get(key, 0) for key in ("doubtful_share", "hidden_share"))
        checks["depth_swing"] = max(deep.swing, *doubts)
    return checks


def fragment_share(measured: MeasuredTraces, is_cut: Mask) -> float:
    """Measure the share of the length in short pieces, other than those that go on out of sight."""
    traces = measured.traces
    pieces = measured.piece_of_chain[traces.chains]
    lengths_um = np.bincount(pieces, traces.lengths_um)
    is_whole = np.bincount(pieces, is_cut[traces.steps].any(axis=1)) == 0
    is_short = lengths_um < FRAGMENTED_AXONS.limits["fragment_um"]
    return float(lengths_um[is_whole & is_short].sum() / (traces.length_um or 1))


def whole_tree_share(measured: MeasuredTraces, is_leaving: Mask) -> float:
    """Measure the largest tree's share of the length, or 0 if several of its ends leave the image.

    `is_leaving` marks the points that end a trace at the edge of what was analysed.
    """
    traces = measured.traces
    if not traces.length_um:
        return 0.0
    pieces = measured.piece_of_chain[traces.chains]
    lengths_um = np.bincount(pieces, traces.lengths_um)
    in_tree = np.unique(traces.steps[pieces == lengths_um.argmax()])
    return float(lengths_um.max() / traces.length_um * (is_leaving[in_tree].sum() <= _MOST_STEMS))


def judge(
    checks: dict[str, float], traces: Traces, branch_points: int, polarity: str, is_unexpected: bool
) -> Iterator[Finding]:
    """Give the warnings and notes that the measurements in `checks` call for."""
    if is_unexpected:
        yield UNEXPECTED_POLARITY.finding(polarity=polarity)
    elif traces.length_um and DOUBTFUL_POLARITY.fails(checks["polarity_rivalry"]):
        yield DOUBTFUL_POLARITY.finding(polarity=polarity)
    if traces.length_um == 0:
        yield NO_AXONS.finding()
    else:
        yield from FAINT_AXONS.test(checks["contrast_to_noise"])
    yield from CHECKS.judge(checks)
    if MANY_CROSSINGS.fails((crossings := checks.get("crossings", 0)) / max(branch_points, _FEW)):
        yield MANY_CROSSINGS.finding(crossings=crossings, branch_points=branch_points)
    # A 3-D length that cannot be right also explains a poor projection.
    of_the_ratio = DOUBTFUL_DEPTH.test(checks.get("depth_ratio", 1))
    yield from of_the_ratio or LOST_IN_DEPTH.test(checks.get("projection_ratio", 1))
