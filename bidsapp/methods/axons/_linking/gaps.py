"""Follow an axon from the end of its centre line to the next piece, by the cheapest path."""

import heapq
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.methods.axons._linking.graph import (
    Graph,
    connected_components,
    find_root,
    link_neighbours,
)
from bidsapp.methods.axons._linking.pruning import without_spurs
from bidsapp.methods.axons._tracing.noise import Noise
from bidsapp.methods.axons._tracing.scales import DEPTH_BLUR, Scales

# A voxel supports a path fully from the greatest of three heights. One is this many deviations of
# the noise.
_DEVIATIONS = 3.0
# One is this share of the height at which the path began.
_SHARE = 0.1
# One is this share of the least contrast.
_LEAST = 0.5
# A micrometre costs this much with full support. The budget is the widest gap.
_SUPPORTED = 0.6
# It costs this much more without any support.
_UNSUPPORTED = 6.0
# This term keeps a supported path to the middle of its axon.
_OFF_CENTRE = 0.4
# An end points away from the voxel this far behind it.
_HEADING_UM = 1.5
# Only a piece that has this much evidence somewhere is joined to another.
_CLEAR = 1.3
# A shorter piece may be a speck.
_SPECK_UM = 3.0
# A path dips if it falls below this share of its line's least height.
_DIP = 0.6
# That height is looked for at the end, and this far behind it.
_BETWEEN_BEADS_UM = (2.0, 4.0)


@dataclass(frozen=True, eq=False)
class _Paths:
    """The cheapest paths from the ends of centre lines.

    Each of the `voxels` (M, 3) has its `support` from 0 to 1 and its number among the `ends`.

    The other arrays are by end. The cost is infinite where no path was found.
    """

    voxels: Array
    support: Array
    owners: Array
    ends: Array
    targets: Array
    costs: Array
    dips: Mask

    def chosen(self, is_taken: Mask) -> tuple[Array, Array, Array]:
        on_path = is_taken[self.owners]
        return self.voxels[on_path], self.support[on_path], self.ends[self.owners[on_path]]


def follow_gaps(
    scales: Scales, noise: Noise, voxels: Array, evidence: Array, least_height: float, gap_um: float
) -> tuple[Array, Array, Array, Mask]:
    """Find the paths that close gaps between centre lines.

    `voxels` are the lines in ascending order, each with its `evidence`. Returns the paths' voxels
    (M, 3), their support from 0 to 1, the end at which each began, and which of `voxels` are more
    than a short piece of faint noise.
    """
    graph = Graph.of(voxels, link_neighbours(voxels))
    pieces = connected_components(graph.steps, len(voxels))
    is_sound = (np.bincount(pieces, evidence > _CLEAR, len(voxels)) > 0)[pieces]
    is_speck = np.bincount(pieces)[pieces] * scales.spacing_um[1] < _SPECK_UM
    is_kept = is_sound | ~is_speck
    groups = np.where(is_sound, pieces, -1)
    paths = _search(scales, noise, graph, groups, least_height, gap_um)
    # A speck may lie beside an axon, and a tip near another branch. Only a dip tells them apart.
    is_beside = is_speck[paths.ends] & (graph.degrees[paths.targets] > 1) & paths.dips
    order = np.argsort(paths.costs, kind="stable")
    order = order[(np.isfinite(paths.costs) & ~is_beside)[order]]
    between_pieces = paths.chosen(
        _joining(order, pieces[paths.ends], pieces[paths.targets], len(voxels))
    )
    if len(scales.height) > 1:
        return *between_pieces, is_kept
    # In a plane, crossings have joined most axons into one piece already.
    graph = without_spurs(graph, scales.spacing_um, _SPECK_UM)
    groups = np.full(len(voxels), -1)
    groups[graph.steps] = graph.chain_of_step[:, None]
    groups[~is_sound | is_speck] = -1
    paths = _search(scales, noise, graph, groups, least_height, gap_um)
    joined, support, ends = map(
        np.concatenate, zip(between_pieces, paths.chosen(~paths.dips), strict=True)
    )
    return joined, support, ends, is_kept


def _search(
    scales: Scales, noise: Noise, graph: Graph, groups: Array, least_height: float, gap_um: float
) -> _Paths:
    """Search from each end for a voxel of another group. The group -1 is passed over."""
    voxels, members = graph.voxels, np.flatnonzero(groups >= 0)
    numbers = np.zeros(scales.height.shape, np.int32)
    numbers[tuple(voxels[members].T)] = members + 1
    ends, behind = members[graph.degrees[members] < 2], np.arange(len(voxels))
    behind[graph.ends] = graph.inwards(round(_HEADING_UM / scales.spacing_um[1]) + 1)
    headings = (voxels[ends] - voxels[behind[ends]]) * scales.spacing_um**2
    at = tuple(voxels[ends].T)
    factors = np.interp(scales.background[at], noise.levels, noise.factors)
    floors = noise.offset * factors
    starts = scales.height[at] - floors
    full = np.maximum(_DEVIATIONS * noise.height * factors, _SHARE * starts)
    full = np.maximum(full, _LEAST * least_height)
    # Depth is blurred, so an end's place in it is less certain.
    edges_um = scales.spacing_um / (DEPTH_BLUR**0.5, 1, 1)
    rows, costs, targets = _cheapest_paths(
        scales.height,
        numbers,
        groups,
        voxels[ends],
        headings,
        floors,
        full,
        edges_um,
        float(gap_um),
    )
    owners = rows[:, 3]
    excess = scales.height[tuple(rows[:, :3].T)] - floors[owners]
    support = np.clip(excess / full[owners], 0, 1).astype(np.float32)
    lows = scales.height[tuple(voxels.T)]
    for back_um in _BETWEEN_BEADS_UM:
        back = graph.inwards(round(back_um / scales.spacing_um[1]) + 1)
        lows[graph.ends] = np.minimum(lows[graph.ends], scales.height[*voxels[back.T].T])
    dips = np.bincount(owners, excess < _DIP * (lows[ends] - floors)[owners], len(ends)) > 0
    return _Paths(rows[:, :3], support, owners, ends, targets, costs, dips)


@serial_kernel
def _joining(order: Array, sources: Array, targets: Array, count: int) -> Mask:
    """Choose the paths that join what was still apart, in this order (Kruskal's algorithm)."""
    parents, is_taken = np.arange(count), np.zeros(len(sources), np.bool_)
    for n in order:
        source, other = find_root(parents, sources[n]), find_root(parents, targets[n])
        parents[source], is_taken[n] = other, source != other
    return is_taken


@serial_kernel
def _cheapest_paths(
    height: Array,
    numbers: Array,
    groups: Array,
    ends: Array,
    headings: Array,
    floors: Array,
    full: Array,
    edges_um: Array,
    budget: float,
) -> tuple[Array, Array, Array]:
    """Dijkstra's search ahead of each end. A row of the paths is a voxel and its end's number."""
    planes, rows, columns = height.shape
    deep = min(int(budget / edges_um[0]), planes - 1) if planes > 1 else 0
    wide = int(budget / edges_um[1])
    edge = 2 * wide + 1
    # A box about the end, whose cells count only if they were `seen` in this search.
    seen = np.full((2 * deep + 1) * edge * edge, -1)
    cheapest, before = np.empty(len(seen)), np.empty(len(seen), np.int64)
    costs, targets = np.full(len(ends), np.inf), np.zeros(len(ends), np.int32)
    paths, middle = [], len(seen) // 2
    for n in range(len(ends)):
        z, y, x = ends[n, 0], ends[n, 1], ends[n, 2]
        start, group = max(height[z, y, x] - floors[n], full[n]), groups[numbers[z, y, x] - 1]
        seen[middle], cheapest[middle], heap = n, 0.0, [(0.0, middle)]
        while heap:
            cost, cell = heapq.heappop(heap)
            if cost > cheapest[cell]:
                continue
            i, j, k = cell // edge**2 - deep, cell // edge % edge - wide, cell % edge - wide
            if numbers[z + i, y + j, x + k] and cell != middle:
                costs[n], targets[n] = cost, numbers[z + i, y + j, x + k] - 1
                while before[cell] != middle:
                    cell = before[cell]
                    i, j, k = cell // edge**2 - deep, cell // edge % edge - wide, cell % edge - wide
                    paths.extend([z + i, y + j, x + k, n])
                break
            for a in range(max(i - 1, -deep, -z), min(i + 1, deep, planes - 1 - z) + 1):
                for b in range(max(j - 1, -wide, -y), min(j + 1, wide, rows - 1 - y) + 1):
                    for c in range(max(k - 1, -wide, -x), min(k + 1, wide, columns - 1 - x) + 1):
                        other = ((a + deep) * edge + b + wide) * edge + c + wide
                        if seen[other] == n and cheapest[other] <= cost:
                            continue
                        ahead = a * headings[n, 0] + b * headings[n, 1] + c * headings[n, 2]
                        number = numbers[z + a, y + b, x + c]
                        if ahead < 0 or (number and groups[number - 1] == group):
                            continue
                        excess = max(height[z + a, y + b, x + c] - floors[n], 0.0)
                        rate = (
                            _SUPPORTED
                            + _UNSUPPORTED * max(1 - excess / full[n], 0.0) ** 2
                            + _OFF_CENTRE * start / (start + excess)
                        )
                        total = cost + rate * np.sqrt(
                            ((a - i) * edges_um[0]) ** 2
                            + ((b - j) ** 2 + (c - k) ** 2) * edges_um[1] ** 2
                        )
                        if total <= budget and (seen[other] != n or total < cheapest[other]):
                            seen[other], cheapest[other], before[other] = n, total, cell
                            heapq.heappush(heap, (total, other))
    return np.array(paths, np.int32).reshape(-1, 4), costs, targets
