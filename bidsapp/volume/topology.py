"""Give a shape the topology of a ball, by cutting handles or filling the holes under them.

Voxels are connected as in Freudenthal's division of the grid into tetrahedra: each has 14
neighbours. Shape and background then follow one rule, which `surface.isosurface` shares.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.compute.buckets import new_queue, pop, push
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.morphology import components, edge_voxels, grow_one_voxel, largest_component

_FORWARD = np.indices((2, 2, 2)).reshape(3, -1).T[1:]
_STEPS = np.concatenate([_FORWARD, -_FORWARD])
_STRUCTURE = np.zeros((3, 3, 3), bool)
_STRUCTURE[tuple(_STEPS.T + 1)] = _STRUCTURE[1, 1, 1] = True
_RANKS_PER_VOXEL = 16
_LAST_RANK = 255
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Repair:
    """A shape with a ball's topology, and the voxels that were changed for it.

    `genus` counts the handles of the largest part, without its cavities, before the repair.
    """

    mask: Mask
    genus: int
    cut: Mask
    filled: Mask


def make_ball(evidence: Array) -> Repair:
    """Repair the shape where `evidence` is positive, which must not be empty.

    The size of `evidence`, up to about 1, is the cost of changing a voxel. Each handle could be
    cut where it is weakest, or its hole filled where that is narrowest; the cheaper one is done.
    """
    # Two layers of background spare the kernels all bounds checks.
    padded = np.pad(evidence, 2, constant_values=-1)
    cost, original = np.abs(padded), _solid(padded > 0)
    offsets = _STEPS @ (np.array(original.strides) // original.itemsize)
    mask = original.copy()
    genus = remaining = _genus(mask, offsets)
    for _ in range(_ROUNDS):
        if remaining == 0:
            break
        cuts = mask & ~_grow_from_core(mask, cost, offsets)
        fills = ~mask & ~_grow_from_outside(~mask, cost, offsets)
        _apply_cheapest(mask, (cuts, fills), cost, offsets)
        mask = _solid(mask)
        remaining = _genus(mask, offsets)
    if remaining:
        mask = _grow_from_core(mask, cost, offsets)
    inner = (slice(2, -2),) * 3
    return Repair(mask[inner], genus, (original & ~mask)[inner], (mask & ~original)[inner])


def _solid(mask: Mask) -> Mask:
    numbers, _ = components(~largest_component(mask, _STRUCTURE), _STRUCTURE)
    return np.asarray(numbers != numbers[0, 0, 0])


def _genus(solid: Mask, offsets: Array) -> int:
    return 1 - _toggle(np.zeros(solid.size, bool), np.flatnonzero(solid), offsets, _parts())


def _ranks(region: Mask, cost: Array) -> Array:
    """Rank thick and certain places first, so that fronts meet in thin and doubtful ones."""
    strength = _RANKS_PER_VOXEL * (distance_mm(~region, np.ones(3)) + 2 * cost)
    return np.asarray(_LAST_RANK - np.minimum(strength, _LAST_RANK).astype(np.uint8))


def _grow_from_core(region: Mask, cost: Array, offsets: Array) -> Mask:
    ranks, grown = _ranks(region, cost), np.zeros(region.shape, bool)
    grown.flat[np.where(region, ranks, _LAST_RANK).argmin()] = True
    _grow(grown.ravel(), (region & ~grown).ravel(), ranks.ravel(), offsets, _parts())
    return grown


def _grow_from_outside(region: Mask, cost: Array, offsets: Array) -> Mask:
    grown = grow_one_voxel(edge_voxels(region.shape))
    _grow(grown.ravel(), (region & ~grown).ravel(), _ranks(region, cost).ravel(), offsets, _parts())
    return grown


def _apply_cheapest(mask: Mask, choices: tuple[Mask, Mask], cost: Array, offsets: Array) -> None:
    """Try the patches in the order of their cost, and keep each that removes a handle."""
    patches = []
    for choice in choices:
        numbers, sizes = components(choice, _STRUCTURE)
        voxels = np.flatnonzero(choice)
        ordered = voxels[np.argsort(numbers.ravel()[voxels], kind="stable")]
        patches += np.split(ordered, np.cumsum(sizes)[:-1])[1:]
    # One repair can spoil the patch that was meant for another handle, and leave only a membrane
    # across a whole fissure. What costs more than all cuts, or all fills, waits for the next round.
    most = min(float(cost[choice].sum(dtype=float)) for choice in choices)
    priced = [(float(cost.ravel()[voxels].sum(dtype=float)), voxels) for voxels in patches]
    for price, patch in sorted(priced, key=lambda pair: pair[0]):
        if price > most and not np.isclose(price, most):
            break
        if _toggle(mask.ravel(), patch, offsets, _parts()) <= 0:
            _toggle(mask.ravel(), patch, offsets, _parts())


@cache
def _parts() -> Array:
    """For each of the 2^14 sets of neighbours: into how many connected parts it falls."""
    differences = _STEPS[:, None, None] - _STEPS[None, :, None]
    touching = (differences == _STEPS).all(axis=3).any(axis=2)
    return _count_parts(touching @ (1 << np.arange(14)))


@serial_kernel
def _count_parts(touching: Array) -> Array:
    counts = np.zeros(1 << 14, np.int8)
    for pattern in range(1, counts.size):
        part = pattern & -pattern
        for _ in range(14):
            for n in range(14):
                if part >> n & 1:
                    part |= touching[n] & pattern
        counts[pattern] = 1 + counts[pattern ^ part]
    return counts


@serial_kernel
def _toggle(mask: Array, voxels: Array, offsets: Array, parts: Array) -> int:
    # Returns the change of the Euler characteristic.
    change = 0
    for voxel in voxels:
        pattern = 0
        for n in range(14):
            pattern |= mask[voxel + offsets[n]] << n
        gain = parts[parts.size - 1 - pattern] - parts[pattern]
        change += -gain if mask[voxel] else gain
        mask[voxel] = not mask[voxel]
    return change


@serial_kernel
def _grow(grown: Array, waiting: Array, ranks: Array, offsets: Array, parts: Array) -> None:
    # Only simple voxels are added: those whose neighbours form one part inside and one outside.
    ends, behind = new_queue(_LAST_RANK + 1, grown.size)
    for voxel in range(grown.size):
        if waiting[voxel]:
            for n in range(14):
                if grown[np.uint64(voxel + offsets[n])]:
                    push(ends, behind, ranks[voxel], voxel)
                    waiting[voxel] = False
                    break
    rank = 0
    while rank <= _LAST_RANK:
        voxel = pop(ends, behind, rank)
        if voxel < 0:
            rank += 1
            continue
        pattern = 0
        for n in range(14):
            pattern |= grown[np.uint64(voxel + offsets[n])] << n
        if parts[pattern] != 1 or parts[parts.size - 1 - pattern] != 1:
            waiting[voxel] = True
            continue
        grown[voxel] = True
        for n in range(14):
            neighbour = np.uint32(voxel + offsets[n])
            if waiting[neighbour]:
                waiting[neighbour] = False
                push(ends, behind, ranks[neighbour], voxel + offsets[n])
                rank = min(rank, ranks[neighbour])
