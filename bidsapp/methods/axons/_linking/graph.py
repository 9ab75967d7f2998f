"""Join the voxels of centre lines into a graph, and split that into unbranched chains."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bidsapp.compute.arrays import Array, serial_kernel


@dataclass(frozen=True, eq=False)
class Graph:
    """Centre lines as a graph of voxels, in unbranched chains.

    `steps` (E, 2) run along their chains, which begin at the indices `starts` (C + 1,).
    """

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

    @cached_property
    def ends(self) -> Array:
        """The first and last voxel (C, 2) of each chain."""
        return np.column_stack(
            [self.steps[self.starts[:-1], 0], self.steps[self.starts[1:] - 1, 1]]
        )

    def per_chain(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1], dtype=float)

    def step_lengths_um(self, spacing_um: Array) -> Array:
        return _lengths_um(self.voxels, self.steps, spacing_um.astype(float))

    def inwards(self, count: int) -> Array:
        """The voxels (C, 2) that lie `count` steps from the `ends`, or at the other end."""
        first, last = self.starts[:-1], self.starts[1:] - 1
        return np.column_stack(
            [
                self.steps[np.minimum(first + count - 1, last), 1],
                self.steps[np.maximum(last - count + 1, first), 0],
            ]
        )

    def coarsened(self, every: int) -> "Graph":
        """The same chains, through every so-manyth of their voxels."""
        numbers = np.arange(len(self.steps), dtype=np.int32) - self.starts[self.chain_of_step]
        firsts = np.flatnonzero(numbers % every == 0)
        lasts = np.append(firsts, len(numbers))[1:] - 1
        steps = np.column_stack([self.steps[firsts, 0], self.steps[lasts, 1]])
        return Graph(self.voxels, steps, np.searchsorted(firsts, self.starts))

    def component_of_chain(self) -> Array:
        corners, ends = np.unique(self.ends, return_inverse=True)
        return np.asarray(connected_components(ends, len(corners))[ends[:, 0]])

    def keeping(self, chains: Array) -> "Graph":
        return (
            self if chains.all() else Graph.of(self.voxels, self.steps[chains[self.chain_of_step]])
        )


def link_neighbours(voxels: Array) -> Array:
    """Find the edges (E, 2) between touching voxels (N, 3), which must be in ascending order.

    A diagonal is left out where shorter edges lead the same way.
    """
    sizes = voxels.max(axis=0, initial=0).astype(np.int64) + 2
    strides = np.array([sizes[1] * sizes[2], sizes[2], 1])
    ways = product((-1, 0, 1) if sizes[0] > 2 else (0,), (-1, 0, 1), (-1, 0, 1))
    offsets = np.array([way for way in ways if way > (0, 0, 0)])
    return _link(voxels @ strides, offsets * strides)


def connected_components(edges: Array, count: int) -> Array:
    """Label each of `count` nodes with the number of its connected component, from 0."""
    adjacency = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), (count, count))
    return np.asarray(csgraph.connected_components(adjacency, directed=False)[1], np.int64)


@serial_kernel
def _lengths_um(voxels: Array, steps: Array, spacing_um: Array) -> Array:
    lengths_um = np.empty(len(steps), np.float32)
    for n in range(len(steps)):
        squares = 0.0
        for axis in range(3):
            squares += (
                (voxels[steps[n, 1], axis] - voxels[steps[n, 0], axis]) * spacing_um[axis]
            ) ** 2
        lengths_um[n] = np.sqrt(squares)
    return lengths_um


@serial_kernel
def _link(keys: Array, offsets: Array) -> Array:
    edges = []
    for a, b, c in offsets:
        other = 0
        for voxel in range(len(keys)):
            wanted = keys[voxel] + a + b + c
            while other < len(keys) - 1 and keys[other] < wanted:
                other += 1
            is_linked = keys[other] == wanted
            for part in (a, b, c, a + b, a + c, b + c):
                if is_linked and part != 0 and part != a + b + c:
                    place = min(np.searchsorted(keys, keys[voxel] + part), len(keys) - 1)
                    is_linked = keys[place] != keys[voxel] + part
            if is_linked:
                edges.append(np.int32(voxel))
                edges.append(np.int32(other))
    return np.array(edges).reshape(-1, 2)


@serial_kernel
def find_root(parents: Array, member: int) -> int:
    """Find the root of a member's set in a union-find forest. For other kernels."""
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member


@serial_kernel
def incidence(edges: Array, count: int) -> tuple[Array, Array]:
    """List the edges at each node.

    For other kernels: a node's edges are ``incident[first[node] : first[node + 1]]``.
    """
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
    return first, incident


@serial_kernel
def _walk(edges: Array, count: int) -> tuple[Array, Array]:
    first, incident = incidence(edges, count)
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
