"""Part axons that cross, so that each keeps its own length and neither seems to branch.

An arm is one end of a chain, and is numbered as in ``graph.ends.ravel()``.
"""

from collections.abc import Iterator

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons._linking.graph import Graph, connected_components
from bidsapp.surface.vectors import unit_rows

# Junctions this close are one knot.
_KNOT_UM = 3.0
# In a stack, most axons that cross pass above one another.
_KNOT_IN_DEPTH_UM = 1.5
# In a plane, two axons that cross at a shallow angle share one line over up to this length.
_SHARED_UM = 25.0
# An arm's direction is taken from this distance on, since near the junction it is bent.
_NEAR_UM = 1.0
# It is taken up to this distance.
_FAR_UM = 5.0
# An axon turns by less than this while it crosses.
_COSINE = float(np.cos(np.radians(45)))
# A knot with more arms is a tangle, in which any pairing would be chance.
_MOST_ARMS = 8


def part_crossings(graph: Graph, spacing_um: Array) -> tuple[Graph, int]:
    """Join the arms that run on straight directly, in pairs, where four or more meet.

    Also returns the number of such places.
    """
    if spacing_um[0]:
        return _parted(graph, spacing_um, _knots(graph, spacing_um, _KNOT_IN_DEPTH_UM))
    graph, first = _parted(graph, spacing_um, _knots(graph, spacing_um, _KNOT_UM))
    graph, second = _parted(graph, spacing_um, _shared_lines(graph, spacing_um), is_shared=True)
    # A hole in a thick axon passes for two crossings, and is left as a small ring.
    ends, lengths_um = graph.ends, graph.per_chain(graph.step_lengths_um(spacing_um))
    is_ring = (graph.degrees[ends[:, 0]] == 2) & (lengths_um < 2 * _SHARED_UM)
    return graph.keeping(~is_ring), first + second


def _inner_chains(graph: Graph, spacing_um: Array, longest_um: float) -> Array:
    """List the chains between two junctions, the shortest first."""
    ends, lengths_um = graph.ends, graph.per_chain(graph.step_lengths_um(spacing_um))
    is_inner = (graph.degrees[ends] > 2).all(axis=1) & (ends[:, 0] != ends[:, 1])
    chains = np.flatnonzero(is_inner & (lengths_um < longest_um))
    return np.asarray(chains[np.argsort(lengths_um[chains], kind="stable")])


def _knots(graph: Graph, spacing_um: Array, knot_um: float) -> Iterator[tuple[Array, Array]]:
    """The arms that leave each knot, and the chains within it."""
    corners, ends = np.unique(graph.ends, return_inverse=True)
    inner = _inner_chains(graph, spacing_um, knot_um)
    knots = connected_components(ends[inner], len(corners))[ends.ravel()]
    is_inner = np.isin(np.arange(len(knots)) // 2, inner)
    arms = np.flatnonzero(np.bincount(knots, ~is_inner)[knots] >= 4)
    arms = arms[np.argsort(knots[arms], kind="stable")]
    for of_knot in np.split(arms, np.flatnonzero(np.diff(knots[arms])) + 1) if len(arms) else ():
        yield of_knot[~is_inner[of_knot]], np.unique(of_knot[is_inner[of_knot]] // 2)


def _shared_lines(graph: Graph, spacing_um: Array) -> Iterator[tuple[Array, Array]]:
    ends = graph.ends
    by_node = np.argsort(ends.ravel(), kind="stable")
    firsts = np.searchsorted(ends.ravel()[by_node], ends)
    for chain in _inner_chains(graph, spacing_um, _SHARED_UM):
        if (graph.degrees[ends[chain]] == 3).all():
            arms = by_node[firsts[chain, :, None] + np.arange(3)]
            yield arms[arms // 2 != chain], chain[None]


def _parted(
    graph: Graph, spacing_um: Array, places: Iterator[tuple[Array, Array]], is_shared: bool = False
) -> tuple[Graph, int]:
    near, far = (round(away_um / spacing_um[1]) + 1 for away_um in (_NEAR_UM, _FAR_UM))
    # Both ends of a short chain may be parted, so each gives up less than half of it.
    given_up = np.minimum(near, (np.diff(graph.starts) - 1) // 2)
    begins = graph.steps[graph.starts[:-1] + given_up, 0]
    cut_at = np.column_stack([begins, graph.steps[graph.starts[1:] - 1 - given_up, 1]]).ravel()
    near_um, far_um = (
        graph.voxels[numbers] * spacing_um for numbers in (cut_at, graph.inwards(far).ravel())
    )
    ways, nodes = unit_rows(far_um - near_um), graph.ends.ravel()
    is_kept, is_loose = np.ones(len(graph.steps), bool), np.zeros(len(graph.steps), bool)
    links, taken, count = [], set[int](), 0
    for arms, inner in places:
        if len(arms) > _MOST_ARMS or not taken.isdisjoint(nodes[arms].tolist()):
            continue
        may_pair = np.outer(*[given_up[arms // 2] > 0] * 2)
        if is_shared:
            # Else the line is an axon of its own, which runs from one to the other.
            may_pair &= nodes[arms, None] != nodes[arms]
        pairs = _straight_pairs(ways[arms], far_um[arms], may_pair)
        # An arm that is left over branches off, and needs an axon to stay with it.
        pairs = pairs if 2 * len(pairs) == len(arms) else pairs[:-1] if len(arms) > 4 else []
        if not pairs:
            continue
        taken.update(nodes[arms].tolist())
        links.append(cut_at[arms[pairs]])
        count += 1
        for chain in inner:
            is_loose[graph.starts[chain] : graph.starts[chain + 1]] = True
        for chain, is_last in zip(*np.divmod(arms[pairs].ravel(), 2), strict=True):
            start = graph.starts[chain + is_last] - is_last * given_up[chain]
            is_kept[start : start + given_up[chain]] = False
    # What lay within a crossing goes, unless it still joins two arms.
    degrees = np.bincount(graph.steps[is_kept].ravel(), minlength=len(graph.voxels))
    loose = np.flatnonzero(is_loose & is_kept)
    while (is_free := (degrees[graph.steps[loose]] == 1).any(axis=1)).any():
        np.subtract.at(degrees, graph.steps[loose[is_free]], 1)
        is_kept[loose[is_free]], loose = False, loose[~is_free]
    return Graph.of(graph.voxels, np.concatenate([graph.steps[is_kept], *links])), count


def _straight_pairs(ways: Array, points_um: Array, may_pair: Array) -> list[tuple[int, int]]:
    """Arms that face away from each other along one line, the straightest first."""
    along = (unit_rows(points_um[:, None] - points_um) * ways[:, None]).sum(axis=-1)
    cosines = np.minimum(-ways @ ways.T, np.minimum(along, along.T)) * may_pair
    if len(ways) == 4:
        # The straightest pair may take one arm of each axon, where they cross at a shallow angle.
        pairings = [[(0, 1), (2, 3)], [(0, 2), (1, 3)], [(0, 3), (1, 2)]]
        best = max(pairings, key=lambda both: min(cosines[pair] for pair in both))
        return [pair for pair in best if cosines[pair] > _COSINE]
    pairs = []
    while cosines.max() > _COSINE:
        pairs.append(divmod(int(cosines.argmax()), len(ways)))
        cosines[list(pairs[-1])] = cosines[:, list(pairs[-1])] = 0
    return pairs
