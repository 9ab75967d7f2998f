"""Choose the axons among all centre lines, by what each micrometre of them is worth.

Evidence above the threshold counts for a line, and evidence below it against. So a faint stretch
stays between two clear ones, and goes at a free end.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.axons._linking.graph import Graph, find_root, incidence, link_neighbours
from bidsapp.methods.axons._linking.pruning import bridged, spans_um
from bidsapp.methods.axons._linking.speckle import Speckle, find_speckle
from bidsapp.methods.axons._settings import AxonSettings

# A loop under this length is one axon traced twice.
_LOOP_UM = 12.0
# In a stack, axons cannot cross to form a loop.
_LOOP_IN_DEPTH_UM = 60.0
# A trace must be worth this share of the shortest that is kept, were that quite clear.
_WORTH = 0.6
# Only a piece that is worth this much has a direction to be continued in.
_POINTING_UM = 1.5
# A line between two junctions goes if this much speaks against it.
_DOUBT_UM = 3.6
# Evidence of this many times the threshold is clear.
_CLEAR = 1.5
# A lack of evidence weighs at most this much against a line.
_AGAINST = 0.5
# No end is shortened by more at a time.
_LONGEST_END_UM = 30.0
# The optics draw every bulge out in depth, so a length in depth counts for this share.
_SEEN = np.array([0.5, 1, 1])
# Bulges grow with an axon. `spur_um` holds at this radius.
_USUAL_RADIUS_UM = 1.25
# This share of `spur_um` holds at any radius.
_LEAST_SPUR = 0.2
_SPUR_PIXELS = 3.5
# Speckle forms meshes, which have no ends to be pruned from. So lines with less lead go at once.
_LEAST_LEAD = 0.5


@dataclass(frozen=True, eq=False)
class CentreLines:
    """Centre lines, with the evidence and the axon's radius at each voxel."""

    graph: Graph
    evidence: Array
    radii_um: Array
    spacing_um: Array
    speckle: Speckle | None

    def worth(self, level: float) -> Array:
        """Give the worth of a micrometre at each voxel, which is 1 at most."""
        lead = (self.evidence / np.float32(level) - 1) / (_CLEAR - 1)
        return np.asarray(np.clip(lead, -_AGAINST, 1))


def join_lines(skeleton: Sequence[Array], spacing_um: Array, settings: AxonSettings) -> CentreLines:
    """Make one graph without speckle, small loops and spurs.

    `skeleton` holds the voxels of all tiles, and the evidence, radius and height at each.
    """
    voxels = skeleton[0]
    sizes = voxels.max(axis=0, initial=0) + 1
    order = np.unique(np.ravel_multi_index(tuple(voxels.T), sizes), return_index=True)[1]
    voxels, evidence, radii_um, heights = (values[order] for values in skeleton)
    edges = link_neighbours(voxels)
    if speckle := find_speckle(voxels, edges, heights, spacing_um):
        evidence = np.minimum(evidence, speckle.lead)
        edges = edges[(speckle.lead[edges] > _LEAST_LEAD).all(axis=1)]
    graph = _without_loops(Graph.of(voxels, edges), evidence, spacing_um)
    del order, edges, heights
    lines = CentreLines(graph, evidence, radii_um, spacing_um, speckle)
    graph = _pruned(graph, lines, np.ones_like(evidence), settings)
    component = graph.component_of_chain()
    worth_um = np.bincount(component, _chain_worth_um(graph, lines.worth(1), spacing_um))
    graph = bridged(graph, spacing_um, settings.gap_um, worth_um[component] >= _POINTING_UM)
    return replace(lines, graph=graph)


def select_axons(lines: CentreLines, level: float, settings: AxonSettings) -> Graph:
    """Keep the lines that are worth enough, at `level` times the threshold."""
    graph, worth, spacing_um = lines.graph, lines.worth(level), lines.spacing_um
    is_inner = (graph.degrees[graph.ends] > 1).all(axis=1)
    graph = graph.keeping(~is_inner | (_chain_worth_um(graph, worth, spacing_um) > -_DOUBT_UM))
    graph = _pruned(graph, lines, worth, settings)
    component = graph.component_of_chain()
    worth_um = np.bincount(component, _chain_worth_um(graph, worth, spacing_um))
    is_axon = (spans_um(graph, component, spacing_um) >= settings.shortest_um) & (
        worth_um >= _WORTH * settings.shortest_um
    )
    return graph.keeping(is_axon[component])


def _chain_worth_um(graph: Graph, worth: Array, spacing_um: Array) -> Array:
    return graph.per_chain(_step_worth_um(graph, worth, spacing_um))


def _step_worth_um(graph: Graph, worth: Array, spacing_um: Array) -> Array:
    """Give each step's worth. A bridge has no evidence of its own, and counts for one voxel."""
    lengths_um = np.minimum(_seen_lengths_um(graph, spacing_um), float(np.linalg.norm(spacing_um)))
    return np.asarray(lengths_um * (worth[graph.steps[:, 0]] + worth[graph.steps[:, 1]]) / 2)


def _seen_lengths_um(graph: Graph, spacing_um: Array) -> Array:
    return graph.step_lengths_um(spacing_um * _SEEN)


def _pruned(graph: Graph, lines: CentreLines, worth: Array, settings: AxonSettings) -> Graph:
    least_um = settings.spur_um * (
        _LEAST_SPUR + (1 - _LEAST_SPUR) / _USUAL_RADIUS_UM * lines.radii_um
    )
    # Where pixels are coarse, their staircase has longer spurs.
    least_um = np.maximum(
        least_um, min(_SPUR_PIXELS * float(lines.spacing_um[1]), 2 * settings.spur_um)
    )
    is_kept = _prune(
        graph.steps,
        _seen_lengths_um(graph, lines.spacing_um),
        _step_worth_um(graph, worth, lines.spacing_um).astype(np.float32),
        least_um,
        graph.voxels,
        lines.spacing_um * _SEEN,
    )
    return Graph.of(graph.voxels, graph.steps[is_kept])


def _without_loops(graph: Graph, evidence: Array, spacing_um: Array) -> Graph:
    """Open each small loop at its weakest step."""
    strength = evidence[graph.steps[:, 0]] + evidence[graph.steps[:, 1]]
    if not len(strength):
        return graph
    weakest = np.minimum.reduceat(strength, graph.starts[:-1])
    corners, ends = np.unique(graph.ends, return_inverse=True)
    closes = _closes_short_loop(
        ends.astype(np.int32),
        len(corners),
        graph.per_chain(graph.step_lengths_um(spacing_um)),
        np.argsort(-weakest, kind="stable"),
        _LOOP_IN_DEPTH_UM if spacing_um[0] else _LOOP_UM,
    )
    cuts = np.flatnonzero(closes[graph.chain_of_step] & (strength == weakest[graph.chain_of_step]))
    cuts = cuts[np.unique(graph.chain_of_step[cuts], return_index=True)[1]]
    return Graph.of(graph.voxels, np.delete(graph.steps, cuts, axis=0))


@serial_kernel
def _closes_short_loop(
    ends: Array, count: int, lengths_um: Array, order: Array, loop_um: float
) -> Mask:
    """Mark the chains that, laid in this order, would close a loop under `loop_um`."""
    first, incident = incidence(ends, count)
    parents, is_laid = np.arange(count), np.zeros(len(ends), np.bool_)
    seen = np.full(count, -1)
    for chain in order:
        root, other = find_root(parents, ends[chain, 0]), find_root(parents, ends[chain, 1])
        parents[root], is_short = other, False
        heap = [(lengths_um[chain], ends[chain, 0])]
        while root == other and heap and not is_short:
            around_um, node = heapq.heappop(heap)
            if around_um < loop_um and seen[node] != chain:
                seen[node], is_short = chain, node == ends[chain, 1]
                for near in incident[first[node] : first[node + 1]]:
                    if is_laid[near]:
                        beyond = np.int32(ends[near, 0] + ends[near, 1] - node)
                        heapq.heappush(heap, (around_um + lengths_um[near], beyond))
        is_laid[chain] = not is_short
    return ~is_laid


@serial_kernel
def _prune(
    steps: Array, lengths_um: Array, worth_um: Array, least_um: Array, voxels: Array, seen_um: Array
) -> Mask:
    """Prune the ends and the short branches, and mark the steps that stay.

    Each end loses what is worth less than nothing, and each branch goes that ends within `least_um`
    of its junction. Of two twigs the shorter goes first, and the other is then the end of their
    branch.
    """
    first, incident = incidence(steps, len(least_um))
    degrees, is_kept = first[1:-1] - first[:-2], np.ones(len(steps), np.bool_)
    walked = np.empty(len(steps), np.int32)
    heap = [(0.0, np.int64(tip)) for tip in np.flatnonzero(degrees == 1)]
    while heap:
        known_um, tip = heapq.heappop(heap)
        node, count, dropped, kept_um, total_um, worst_um = tip, 0, 0, 0.0, 0.0, 0.0
        end = tip
        if degrees[tip] != 1:
            continue
        while (count == 0 or degrees[node] == 2) and kept_um < _LONGEST_END_UM:
            for step in incident[first[node] : first[node + 1]]:
                if is_kept[step] and (count == 0 or step != walked[count - 1]):
                    break
            walked[count], count = step, count + 1
            node = steps[step, 0] + steps[step, 1] - node
            kept_um, total_um = kept_um + lengths_um[step], total_um + worth_um[step]
            if total_um < worst_um:
                dropped, kept_um, worst_um, end = count, 0.0, total_um, node
        reach_um2 = 0.0
        for axis in range(3):
            reach_um2 += ((voxels[end, axis] - voxels[node, axis]) * seen_um[axis]) ** 2
        if degrees[node] > 2 and reach_um2 < least_um[node] ** 2:
            if kept_um > known_um:
                heapq.heappush(heap, (kept_um, tip))
                continue
            dropped = count
        for step in walked[:dropped]:
            is_kept[step] = False
            degrees[steps[step, 0]] -= 1
            degrees[steps[step, 1]] -= 1
    return is_kept
