"""The shape of an arbor: its branch points, tips and segments, and its Sholl profile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.axons._tracing.cell_bodies import CellBody

# A trace that leaves a cell body begins within this distance of its edge.
_STEM_UM = 7.0
# More are needed only if the centre is misplaced.
_MOST_CIRCLES = 10_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Arbor:
    """The branch points, tips and segments of some traces.

    Points are x, y and z in micrometres. A segment runs between two ends or branch points.

    Attributes
    ----------
    branch_points_um, tips_um : (N, 3) ndarray
        A junction of four lines is listed twice. An end at a cell body or at the edge of what was
        analysed is no tip.
    ends_um : (S, 2, 3) ndarray
    lengths_um, flat_lengths_um : (S,) ndarray
        Of each segment: in depth too where that is known, and in the plane.
    is_terminal : (S,) ndarray
        Whether it has a tip.
    moments_um : (S,) complex ndarray
        Its steps in the plane, summed with their angles doubled so that both ways count alike.
        Angles run counter-clockwise from the right as the image is shown.
    """

    branch_points_um: Array
    tips_um: Array
    ends_um: Array
    lengths_um: Array
    flat_lengths_um: Array
    is_terminal: Array
    moments_um: Array

    @property
    def chords_um(self) -> Array:
        return np.asarray(np.linalg.norm(self.ends_um[:, 1] - self.ends_um[:, 0], axis=1))


@dataclass(frozen=True, eq=False)
class Sholl:
    """How often the traces cross each circle about the centre's x and y, seen from above."""

    centre_um: tuple[float, float]
    radii_um: Array
    crossings: Array


def measure_arbor(points_um: Array, steps: Array, chains: Array, is_cut: Mask) -> Arbor:
    """Find the branch points, tips and segments of some traces.

    The arguments are as in `Traces`. `is_cut` marks the points at which an end is no tip.
    """
    degrees = np.bincount(steps.ravel(), minlength=len(points_um))
    is_tip = (degrees == 1) & ~is_cut
    starts = np.flatnonzero(np.diff(chains, prepend=-1))
    lasts = np.flatnonzero(np.diff(chains, append=-1))
    ends = np.column_stack([steps[starts, 0], steps[lasts, 1]])
    moves_um = points_um[steps[:, 1]] - points_um[steps[:, 0]]
    shown_um = moves_um[:, 0] - 1j * moves_um[:, 1]

    def per_segment(values: Array) -> Array:
        return np.add.reduceat(values.astype(np.result_type(values, float)), starts)

    return Arbor(
        branch_points_um=np.repeat(points_um, np.maximum(degrees - 2, 0), axis=0),
        tips_um=points_um[is_tip],
        ends_um=points_um[ends],
        lengths_um=per_segment(np.linalg.norm(moves_um, axis=1)),
        flat_lengths_um=per_segment(np.abs(shown_um)),
        is_terminal=is_tip[ends].any(axis=1),
        moments_um=per_segment(shown_um**2 / np.maximum(np.abs(shown_um), 1e-9)),
    )


def stem_body(arbor: Arbor, bodies: Sequence[CellBody]) -> CellBody | None:
    """Find the cell body at which the most length begins, if any does."""
    reaching_um = []
    for body in bodies:
        apart_um = np.linalg.norm(arbor.ends_um[..., :2] - body.centre_um[:2], axis=-1)
        is_near = (apart_um < body.diameter_um / 2 + _STEM_UM).any(axis=1)
        reaching_um.append(arbor.lengths_um[is_near].sum())
    return bodies[int(np.argmax(reaching_um))] if any(reaching_um) else None


def sholl_profile(
    points_um: Array, steps: Array, centre_um: Sequence[float], step_um: float
) -> Sholl:
    """Count the crossings of circles, up to the first that holds all traces (Sholl 1953)."""
    distances_um = np.hypot(*(points_um[:, n] - centre_um[n] for n in (0, 1)))
    shells = np.sort(
        np.minimum(distances_um // step_um, _MOST_CIRCLES).astype(np.int32)[steps], axis=1
    )
    count = int(min(shells.max(initial=0) + 1, _MOST_CIRCLES))
    entering, leaving = (np.bincount(shell, minlength=count)[:count] for shell in shells.T)
    radii_um = float(step_um) * np.arange(1, count + 1)
    return Sholl((centre_um[0], centre_um[1]), radii_um, np.cumsum(entering - leaving))
