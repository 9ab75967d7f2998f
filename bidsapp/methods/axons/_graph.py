"""Join the voxels of centre lines into a graph, and split that into unbranched chains."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from bidsapp.volume.arrays import Array, serial_kernel


@dataclass(frozen=True, eq=False)
class Graph:
    """`steps` (E, 2) run along their chains, which begin at the indices `starts` (C + 1,)."""

    voxels: Array
    steps: Array
    starts: Array

    @classmethod
    def of(cls, voxels: Array, edges: Array) -> "Graph":
        return cls(voxels, *_walk(np.ascontiguousarray(edges, np.int32), len(voxels)))

    @cached_property
    def degrees(self) -> Array:
        return np.bincount(self.steps.ravel(), minlength=len(self.voxels)).astype(np.int8)

    @cached_property
    def chain_of_step(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    @property
    def ends(self) -> Array:
        """The first and last voxel (C, 2) of each chain."""
        return np.column_stack(
            [self.steps[self.starts[:-1], 0], self.steps[self.starts[1:] - 1, 1]]
        )

    def per_chain(self, values: Array) -> Array:
        return np.bincount(self.chain_of_step, values, len(self.starts) - 1)

    def component_of_chain(self) -> Array:
        corners, ends = np.unique(self.ends, return_inverse=True)
        links = sparse.coo_array((np.ones(len(ends), bool), tuple(ends.T)), (len(corners),) * 2)
        return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1][ends[:, 0]])

    def keeping(self, chains: Array) -> "Graph":
        return (
            self if chains.all() else Graph.of(self.voxels, self.steps[chains[self.chain_of_step]])
        )


def link_neighbours(voxels: Array) -> Array:
    """The edges (E, 2) between touching voxels (N, 3), which must be in ascending order.

    A diagonal is left out where shorter edges lead the same way.
    """
    sizes = voxels.max(axis=0, initial=0).astype(np.int64) + 2
    strides = np.array([sizes[1] * sizes[2], sizes[2], 1])
    keys = voxels[:, 0] * strides[0] + voxels[:, 1] * strides[1] + voxels[:, 2]

    def find(wanted: Array) -> tuple[Array, Array]:
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return places, keys[places] == wanted

    edges = []
    for offset in product((-1, 0, 1) if sizes[0] > 2 else (0,), (-1, 0, 1), (-1, 0, 1)):
        if offset <= (0, 0, 0):
            continue
        places, is_linked = find(keys + strides @ offset)
        sources = np.flatnonzero(is_linked)
        for part in set(product(*({0, step} for step in offset))) - {(0, 0, 0), offset}:
            sources = sources[~find(keys[sources] + strides @ part)[1]]
        edges.append(np.column_stack([sources, places[sources]]).astype(np.int32))
    return np.concatenate(edges)


@serial_kernel
def _walk(edges: Array, count: int) -> tuple[Array, Array]:
    first = np.zeros(count + 2, np.int32)
    for node in edges.ravel():
        first[node + 2] += 1
    for node in range(count):
        first[node + 2] += first[node + 1]
    incident = np.empty(2 * len(edges), np.int32)
    for edge in range(len(edges)):
        for node in edges[edge]:
            incident[first[node + 1]] = edge
            first[node + 1] += 1
    steps, starts = np.empty_like(edges), np.zeros(len(edges) + 1, np.int32)
    is_used, done, chains = np.zeros(len(edges), np.bool_), 0, 0
    # What the first round leaves are rings without a junction.
    for rings in (False, True):
        for origin in range(count):
            if not rings and first[origin + 1] - first[origin] == 2:
                continue
            for slot in range(first[origin], first[origin + 1]):
                node, edge = origin, incident[slot]
                if is_used[edge]:
                    continue
                while not is_used[edge]:
                    is_used[edge] = True
                    other = edges[edge, 0] + edges[edge, 1] - node
                    steps[done, 0], steps[done, 1] = node, other
                    done, node = done + 1, other
                    if first[node + 1] - first[node] == 2:
                        edge = incident[first[node]] + incident[first[node] + 1] - edge
                chains += 1
                starts[chains] = done
    return steps, starts[: chains + 1].copy()
