"""The distance to a tissue's boundary, to a fraction of a voxel."""

import math
from dataclasses import dataclass

import numpy as np

from bidsapp.volume.arrays import Array, Mask, as_float32, serial_kernel
from bidsapp.volume.buckets import new_queue, pop, push
from bidsapp.volume.morphology import edge_voxels, grow_one_voxel

_BUCKETS_PER_VOXEL = 4
_SLOWEST = 0.1
# Boundary points are a voxel apart, so the nearest is on average this much beyond the boundary.
_EXCESS = 0.05
_STEPS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)


@dataclass(frozen=True, eq=False)
class Front:
    """In voxels: each voxel's `distance` to the boundary point `points[source]`.

    `source` is -1 and `distance` 0 where the front did not come.
    """

    distance: Array
    source: Array
    points: Array


def neighbourhood(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The 26 neighbours' offsets in the flattened array, and their distances."""
    return _STEPS @ (shape[1] * shape[2], shape[2], 1), as_float32(np.linalg.norm(_STEPS, axis=1))


def march(image: Array, level: float, domain: Mask, reach: float) -> Front:
    """Spread from where `image` falls below `level` through `domain`, for up to `reach` voxels.

    On the tissue scale, the speed is ``image - 1`` up to 1, so traces of CSF slow the front. The
    time of arrival only decides which boundary point a voxel belongs to; the distance is straight.
    """
    waiting = domain & (image < level) & ~edge_voxels(image.shape)
    shore = np.flatnonzero(waiting & grow_one_voxel(image >= level))
    distance, source, points = _march(
        as_float32(image).ravel(),
        level,
        waiting.ravel(),
        shore,
        image.shape,
        reach,
        *neighbourhood(image.shape),
    )
    np.maximum(distance - _EXCESS, 0, out=distance)
    return Front(distance.reshape(image.shape), source.reshape(image.shape), points)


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
def _march(
    image: Array,
    level: float,
    waiting: Array,
    shore: Array,
    shape: tuple[int, int, int],
    reach: float,
    offsets: Array,
    steps: Array,
) -> tuple[Array, Array, Array]:
    _, ny, nz = shape
    distance, delay = np.zeros(image.size, np.float32), np.zeros(image.size, np.float32)
    source = np.full(image.size, -1, np.int32)
    buckets = int(3 * reach * _BUCKETS_PER_VOXEL)
    ends, behind = new_queue(buckets, image.size)
    faces = offsets[steps == 1]

    points = np.empty((len(shore), 3), np.float32)
    for number, voxel in enumerate(shore):
        n, share = _nearest_crossing(image, level, voxel, offsets, steps)
        position = voxel // (ny * nz), voxel // nz % ny, voxel % nz
        for axis in range(3):
            points[number, axis] = position[axis] + share * _STEPS[n, axis]
        source[voxel], distance[voxel], waiting[voxel] = number, share * steps[n], False
        push(ends, behind, int(distance[voxel] * _BUCKETS_PER_VOXEL), voxel)

    for bucket in range(buckets):
        while ends[bucket, 0] >= 0:
            voxel = pop(ends, behind, bucket)
            if source[voxel] < 0:
                x, y, z = voxel // (ny * nz), voxel // nz % ny, voxel % nz
                lag = 1 / min(max(image[voxel] - 1, _SLOWEST), 1.0) - 1
                soonest, best, straight = np.inf, -1, 0.0
                for n in range(26):
                    other = voxel + offsets[n]
                    p = source[other]
                    if p >= 0:
                        dx, dy, dz = x - points[p, 0], y - points[p, 1], z - points[p, 2]
                        line = math.sqrt(dx * dx + dy * dy + dz * dz)
                        time = line + delay[other] + lag * steps[n]
                        if time < soonest:
                            soonest, best, straight = time, p, line
                source[voxel], distance[voxel], delay[voxel] = best, straight, soonest - straight
            if distance[voxel] < reach:
                for offset in faces:
                    other = voxel + offset
                    if waiting[other]:
                        waiting[other] = False
                        speed = min(max(image[other] - 1, _SLOWEST), 1.0)
                        arrival = (distance[voxel] + delay[voxel] + 1 / speed) * _BUCKETS_PER_VOXEL
                        push(ends, behind, min(max(int(arrival), bucket), buckets - 1), other)
    return distance, source, points
