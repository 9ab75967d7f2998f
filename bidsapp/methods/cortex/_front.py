"""The distance to a tissue's boundary, to a fraction of a voxel."""

import math
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32, serial_kernel, signed
from bidsapp.compute.buckets import new_queue, pop, push
from bidsapp.compute.machine import prefetch
from bidsapp.volume.morphology import edge_voxels, grow_one_voxel

_BUCKETS_PER_VOXEL = 4
_SLOWEST = 0.1
# Boundary points are a voxel apart, so the nearest is on average this much beyond the boundary.
_EXCESS = 0.05
_SHUT, _WAITING = -1, -2
# The memory is asked for a voxel's neighbours so many turns before they are needed.
_LOOKAHEAD = 6
Ways = tuple[Array, Array, Array, Array]
_STEPS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)


@dataclass(frozen=True, eq=False)
class Front:
    """Each voxel's `distance`, in voxels, to the boundary point `points[source]`.

    `source` is -1 and `distance` 0 where the front did not come.
    """

    distance: Array
    source: Array
    points: Array


def neighbourhood(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """List the 26 neighbours' offsets in the flattened array, and their distances."""
    return _STEPS @ (shape[1] * shape[2], shape[2], 1), as_float32(np.linalg.norm(_STEPS, axis=1))


def march(image: Array, level: float, domain: Mask, reach: float) -> Front:
    """Spread from where `image` falls below `level` through `domain`, for up to `reach` voxels.

    On the tissue scale, the speed is ``image - 1`` up to 1, so traces of CSF slow the front. The
    time of arrival only decides which boundary point a voxel belongs to; the distance is straight.
    """
    waiting = domain & (image < level) & ~edge_voxels(image.shape)
    boundary = np.flatnonzero(waiting & grow_one_voxel(image >= level))
    # Two numbers for each voxel, side by side, because the front waits for the memory.
    cells = np.empty((image.size, 2), np.int32)
    distance = np.zeros(image.shape, np.float32)
    points, source = _march(
        as_float32(image).ravel(),
        level,
        waiting.ravel(),
        boundary,
        image.shape,
        reach,
        *neighbourhood(image.shape),
        cells.ravel(),
        distance.ravel(),
    )
    return Front(distance, source.reshape(image.shape), points)


@serial_kernel
def _nearest_crossing(
    image: Array, level: float, voxel: int, offsets: Array, steps: Array
) -> tuple[int, float]:
    # The neighbour towards which the level is met first, and at which share of the step.
    best, best_share, shortest = -1, 0.0, np.inf
    for n in range(26):
        beyond = image[voxel + offsets[n]]
        if beyond >= level:
            share = (level - image[voxel]) / (beyond - image[voxel])
            if share * steps[n] < shortest:
                best, best_share, shortest = n, share, share * steps[n]
    return best, best_share


@serial_kernel
def _best_source(
    cells: Array, values: Array, voxel: int, position: tuple[int, int, int], ways: Ways, lag: float
) -> tuple[int, float, float]:
    # The neighbour's point that is reached soonest, the straight way to it, and the delay.
    points, offsets, steps, known = ways
    count = 0
    for n in range(26):
        known[np.uint32(count)] = n
        count += cells[np.uint64(2 * (voxel + offsets[n]))] >= 0
    soonest, best, straight = np.inf, np.uint32(0), 0.0
    for entry in range(count):
        cell = np.uint64(2 * (voxel + offsets[known[entry]]))
        p = np.uint32(cells[cell])
        dx, dy, dz = (
            position[0] - points[p, 0],
            position[1] - points[p, 1],
            position[2] - points[p, 2],
        )
        line = math.sqrt(dx * dx + dy * dy + dz * dz)
        time = line + values[cell + np.uint64(1)] + lag * steps[known[entry]]
        is_sooner = time < soonest
        best, straight = p if is_sooner else best, line if is_sooner else straight
        soonest = time if is_sooner else soonest
    return int(best), straight, soonest - straight


@serial_kernel
def _march(
    image: Array,
    level: float,
    waiting: Array,
    boundary: Array,
    shape: tuple[int, int, int],
    reach: float,
    offsets: Array,
    steps: Array,
    cells: Array,
    distance: Array,
) -> tuple[Array, Array]:
    # A cell holds a voxel's state and its label, and once it is reached its source and its delay.
    _, ny, nz = shape
    values, count = cells.view(np.float32), 0
    for voxel in range(image.size):
        cells[2 * voxel], values[2 * voxel + 1] = (
            _WAITING if waiting[voxel] else _SHUT,
            image[voxel],
        )
        count += waiting[voxel]
    buckets = int(3 * reach * _BUCKETS_PER_VOXEL)
    # The queue holds tickets, whose voxels lie near each other in the memory.
    ends, behind = new_queue(buckets, count)
    voxels, batch, tickets = np.empty(count, np.int32), np.empty(count, np.int32), len(boundary)
    faces = offsets[steps == 1]

    points = np.empty((len(boundary), 3), np.float32)
    for number, voxel in enumerate(boundary):
        n, share = _nearest_crossing(image, level, voxel, offsets, steps)
        position = voxel // (ny * nz), voxel // nz % ny, voxel % nz
        for axis in range(3):
            points[number, axis] = position[axis] + share * _STEPS[n, axis]
        cells[2 * voxel], values[2 * voxel + 1], voxels[number] = number, 0, voxel
        distance[voxel] = share * steps[n]
        push(ends, behind, int(distance[voxel] * _BUCKETS_PER_VOXEL), number)

    ways = points, offsets, steps, np.empty(27, np.uint8)
    for bucket in range(buckets):
        while ends[bucket, 0] >= 0:
            size = 0
            while ends[bucket, 0] >= 0:
                batch[size] = voxels[pop(ends, behind, bucket)]
                size += 1
            for turn in range(size):
                coming = batch[min(turn + _LOOKAHEAD, size - 1)]
                prefetch(distance, coming)
                for row in range(9):
                    prefetch(cells, 2 * (coming + (row // 3 - 1) * ny * nz + (row % 3 - 1) * nz))
                voxel = batch[turn]
                if cells[2 * voxel] < 0:
                    line, z = divmod(np.uint32(voxel), np.uint32(nz))
                    x, y = divmod(np.uint32(line), np.uint32(ny))
                    lag = 1 / min(max(values[2 * voxel + 1] - 1, _SLOWEST), 1.0) - 1
                    place = signed(x), signed(y), signed(z)
                    reached = _best_source(cells, values, voxel, place, ways, lag)
                    cells[2 * voxel], distance[voxel], values[2 * voxel + 1] = reached
                if distance[voxel] >= reach:
                    continue
                for face in range(6):
                    other = voxel + faces[face]
                    if cells[2 * other] == _WAITING:
                        speed = min(max(values[2 * other + 1] - 1, _SLOWEST), 1.0)
                        arrival = distance[voxel] + values[2 * voxel + 1] + 1 / speed
                        later = min(max(int(arrival * _BUCKETS_PER_VOXEL), bucket), buckets - 1)
                        cells[2 * other], voxels[tickets] = _SHUT, other
                        push(ends, behind, later, tickets)
                        tickets += 1
    source = np.empty(image.size, np.int32)
    for voxel in range(image.size):
        source[voxel] = max(cells[2 * voxel], _SHUT)
        distance[voxel] = max(distance[voxel] - np.float32(_EXCESS), np.float32(0))
    return points, source
