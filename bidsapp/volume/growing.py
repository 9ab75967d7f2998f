"""Competitive region growing: Dijkstra's shortest paths from many labelled seeds."""

import heapq

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32, serial_kernel
from bidsapp.volume.morphology import grow_one_voxel


def grow_regions(
    seeds: Array,
    domain: Mask,
    spacing_mm: Array,
    cost_per_mm: Array,
    *,
    height: Array | None = None,
    climb_cost: float = 0.0,
    max_cost: float = np.inf,
) -> Array:
    """Give each voxel of `domain` the label of the seed that reaches it most cheaply.

    Parameters
    ----------
    seeds : (X, Y, Z) ndarray
        Positive labels, and 0 for undecided voxels. Seeds keep their labels.
    domain : (X, Y, Z) ndarray of bool
        Paths run between face neighbours and only through these voxels.
    cost_per_mm : (X, Y, Z) ndarray
        The cost of entering a voxel, per millimetre of the step.
    height, climb_cost
        A step also costs `climb_cost` for each unit by which `height` rises.
    max_cost : float
        Voxels that cost more to reach stay 0.
    """
    # A closed border spares the kernel all bounds checks.
    labels = np.pad(seeds.astype(np.int16, order="C"), 1)
    undecided = np.pad(np.ascontiguousarray(domain & (seeds == 0)), 1)
    front = np.flatnonzero((labels > 0) & grow_one_voxel(undecided))
    costs = np.pad(as_float32(cost_per_mm), 1).ravel()
    heights = costs if height is None else np.pad(as_float32(height), 1).ravel()
    strides = np.array(labels.strides) // labels.itemsize
    _dijkstra(
        labels.ravel(),
        undecided.ravel(),
        front,
        costs,
        heights,
        0.0 if height is None else float(climb_cost),
        np.concatenate([strides, -strides]),
        np.tile(np.asarray(spacing_mm, float), 2),
        float(max_cost),
    )
    return np.ascontiguousarray(labels[1:-1, 1:-1, 1:-1])


@serial_kernel
def _dijkstra(
    labels: Array,
    undecided: Array,
    front: Array,
    cost_per_mm: Array,
    height: Array,
    climb_cost: float,
    offsets: Array,
    steps_mm: Array,
    max_cost: float,
) -> None:
    best = np.full(labels.size, np.inf, np.float32)
    # One integer holds a cost's bits above its voxel. It sorts like the pair, and much faster.
    bits = best.view(np.int32)
    for voxel in front:
        best[voxel] = 0
    queue = [np.int64(voxel) for voxel in front]
    while queue:
        key = heapq.heappop(queue)
        voxel = key & 0xFFFFFFFF
        cost = best[voxel]
        if key >> 32 != bits[voxel]:
            continue
        for n in range(6):
            neighbour = voxel + offsets[n]
            if not undecided[neighbour]:
                continue
            climb = max(height[neighbour] - height[voxel], 0.0)
            total = np.float32(cost + steps_mm[n] * cost_per_mm[neighbour] + climb_cost * climb)
            if total < best[neighbour] and total <= max_cost:
                best[neighbour], labels[neighbour] = total, labels[voxel]
                heapq.heappush(queue, np.int64(bits[neighbour]) << 32 | neighbour)
