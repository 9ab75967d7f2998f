"""From the voxels of centre lines to traces and their lengths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bidsapp.checks.axons import SPECKLE_LEFT_OUT
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import run_parallel
from bidsapp.methods.axons._linking.crossings import part_crossings
from bidsapp.methods.axons._linking.graph import Graph
from bidsapp.methods.axons._linking.pruning import clean_skeleton
from bidsapp.methods.axons._linking.selection import join_lines, select_axons
from bidsapp.methods.axons._result import Traces
from bidsapp.methods.axons._settings import AxonSettings
from bidsapp.methods.axons._tracing.tubes import SWING

# Points this far apart follow any bend that the optics and the pixels resolve.
_POINTS_UM = 1.0
_POINTS_PIXELS = 3
# The weights of straight steps, diagonal steps and corners (Vossepoel and Smeulders 1982).
CORNER_COUNT = (0.980, 1.406, -0.091)
# In pixels. The passes of smoothing grow with its square.
_LONGEST_VOXEL = 40


@dataclass(frozen=True, eq=False)
class MeasuredTraces:
    """Traces, with what is known of their width and their uncertainty.

    `voxels` (N, 3) are those on the traces, with their `radii_um`. `range_um` holds the least and
    the greatest length at a lower and a higher threshold. `speckle` holds the shares that
    `Speckle.shares` gives, if there is any.
    """

    traces: Traces
    voxels: Array
    piece_of_chain: Array
    range_um: tuple[float, float] | None = None
    radii_um: Array | None = None
    crossings: int | None = None
    speckle: dict[str, float] = field(default_factory=dict)

    @property
    def is_speckled(self) -> bool:
        return SPECKLE_LEFT_OUT.fails(self.speckle.get("speckle_share", 0))

    @property
    def swing(self) -> float:
        """The range's further end, as a share of the length."""
        length_um = self.traces.length_um
        apart_um = max(abs(end_um - length_um) for end_um in self.range_um or [length_um])
        return apart_um / length_um if length_um else 0.0

    def from_above(self) -> "MeasuredTraces":
        """Project the traces into the image plane."""
        points_um, steps = (
            self.traces.points_um * np.array([1, 1, 0], np.float32),
            self.traces.steps,
        )
        flat = Traces(points_um, steps, _lengths_um(points_um, steps), self.traces.chains)
        if not self.range_um:
            return replace(self, traces=flat)
        share = flat.length_um / self.traces.length_um if flat.length_um else 1
        low_um, high_um = self.range_um
        return replace(self, traces=flat, range_um=(share * low_um, share * high_um))


def measure_thresholded(
    voxels: Array, contrast: Array, spacing_um: Array, settings: AxonSettings
) -> MeasuredTraces:
    """Measure in Broser's way: in the plane, each step between pixels counts with its weight."""
    graph = clean_skeleton(voxels, contrast, spacing_um, settings)
    if spacing_um[0]:
        positions_um = smoothed_positions_um(graph, spacing_um)
        lengths_um = _lengths_um(positions_um, graph.steps)
    else:
        positions_um = graph.voxels * np.float32(spacing_um[1])
        lengths_um = step_lengths(graph) * float(spacing_um[1])
    traces = _traces(graph, positions_um, lengths_um, float(spacing_um[1]))
    return MeasuredTraces(traces, graph.voxels[graph.degrees > 0], graph.component_of_chain())


def measure_tubes(
    skeleton: Sequence[Array], spacing_um: Array, settings: AxonSettings
) -> MeasuredTraces:
    """Choose the axons among the tubes' centre lines, and measure them at three thresholds."""
    lines = join_lines(skeleton, spacing_um, settings)

    def parted() -> tuple[Graph, Graph, int]:
        chosen = select_axons(lines, 1, settings)
        return chosen, *part_crossings(chosen, spacing_um)

    def others() -> list[float]:
        graphs = (select_axons(lines, level, settings) for level in (SWING, 1 / SWING))
        return [_rough_length_um(graph, spacing_um) for graph in graphs]

    (chosen, graph, crossings), others_um = run_parallel(parted, others)
    positions_um = smoothed_positions_um(graph, spacing_um)
    graph = graph.coarsened(max(_POINTS_PIXELS, round(_POINTS_UM / spacing_um[1])))
    traces = _traces(graph, positions_um, _lengths_um(positions_um, graph.steps), spacing_um[1])
    rough_um = _rough_length_um(chosen, spacing_um)
    lengths_um = [
        traces.length_um * other_um / rough_um if rough_um else other_um for other_um in others_um
    ]
    range_um = min(traces.length_um, *lengths_um), max(traces.length_um, *lengths_um)
    is_used, pieces = chosen.degrees > 0, graph.component_of_chain()
    speckle = lines.speckle.shares(is_used) if lines.speckle else {}
    return MeasuredTraces(
        traces, graph.voxels[is_used], pieces, range_um, lines.radii_um[is_used], crossings, speckle
    )


def _rough_length_um(graph: Graph, spacing_um: Array) -> float:
    return float(graph.step_lengths_um(spacing_um).sum(dtype=float))


def _lengths_um(points_um: Array, steps: Array) -> Array:
    return np.asarray(np.linalg.norm(points_um[steps[:, 1]] - points_um[steps[:, 0]], axis=1))


def _traces(graph: Graph, positions_um: Array, lengths_um: Array, pixel_um: float) -> Traces:
    is_used = graph.degrees > 0
    numbers = np.cumsum(is_used, dtype=np.int32) - 1
    points_um = positions_um[is_used, ::-1].astype(np.float32)
    points_um[:, :2] += pixel_um / 2
    return Traces(points_um, numbers[graph.steps], lengths_um, graph.chain_of_step)


def step_lengths(graph: Graph, weights: tuple[float, float, float] = CORNER_COUNT) -> Array:
    """Estimate each step's length in the plane, in pixels, by the corner count.

    A corner counts for the step after it; a bridge is measured.
    """
    moves = (
        graph.voxels[graph.steps[:, 1], n] - graph.voxels[graph.steps[:, 0], n] for n in (1, 2)
    )
    squares = sum(move * move for move in moves)
    kinds = np.minimum(squares, 3).astype(np.int8)
    lengths = np.array([0, *weights[:2], 0], np.float32)[kinds]
    lengths[kinds == 3] = np.sqrt(np.asarray(squares)[kinds == 3])
    is_corner = np.zeros(len(kinds), bool)
    is_corner[1:] = kinds[1:] * kinds[:-1] == 2
    is_corner[graph.starts[:-1]] = False
    lengths[is_corner] += np.float32(weights[2])
    return np.asarray(lengths)


def smoothed_positions_um(graph: Graph, spacing_um: Array) -> Array:
    """Smooth the staircase of uneven voxels out of the positions (N, 3).

    Ends and junctions stay.
    """
    positions = (graph.voxels * spacing_um).astype(np.float32)
    inner = np.flatnonzero(graph.chain_of_step[1:] == graph.chain_of_step[:-1])
    before, node, after = graph.steps[inner, 0], graph.steps[inner, 1], graph.steps[inner + 1, 1]
    for axis, values in enumerate(positions.T):
        # Each pass adds half a step squared to the variance, until it is that of a voxel or so.
        for _ in range(
            round(2 * (np.clip(spacing_um[axis] / spacing_um[-1], 1.5, _LONGEST_VOXEL)) ** 2)
        ):
            values[node] = (values[before] + 2 * values[node] + values[after]) / 4
    return np.asarray(positions)
