"""Carry the greatest distance along each path from a boundary back to every voxel on it."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from bidsapp.compute.arrays import Array, as_float32, serial_kernel
from bidsapp.methods.cortex._front import Front, neighbourhood
from bidsapp.volume.resample import value_at

# A successor lies this much further from the boundary, per unit of the step (Dahnke 2018).
_LEAST_GAIN, _MOST_GAIN = 0.5, 1.25
# A path ends where the tissue is dimmed and brightens again: it has crossed a cleft.
_DIMMED = 0.85
_CLEFT_RISE = 0.03
# Voxels by which a ridge lies, on average, beyond the last voxel before it.
_BEYOND_LAST = 0.3
_RANKS_PER_VOXEL = 4


def project(front: Front, tissue: Array) -> Array:
    """Measure the length, in voxels, of the whole path that each voxel of a front lies on.

    Each part of a path counts by the share of `tissue` there, from 0 to 1. So a cleft narrower
    than a voxel, which only dims the voxels around it, is still left out.
    """
    lengths = np.zeros(tissue.shape, np.float32)
    offsets, steps = neighbourhood(tissue.shape)
    distance, tissue = front.distance.ravel(), as_float32(tissue)
    links = _link(
        distance, front.source.ravel(), front.points, tissue, offsets, steps, lengths.ravel()
    )
    _carry_back(links, offsets, lengths.ravel())
    return lengths


@serial_kernel
def _tissue_on_line(tissue: Array, voxel: int, points: Array, p: int, distance: float) -> float:
    _, ny, nz = tissue.shape
    x, y, z = voxel // (ny * nz), voxel // nz % ny, voxel % nz
    dx, dy, dz = points[p, 0] - x, points[p, 1] - y, points[p, 2] - z
    samples, total = int(distance) + 1, 0.0
    for n in range(samples):
        share = (n + 0.5) / samples
        total += value_at(tissue, x + share * dx, y + share * dy, z + share * dz)
    return float(distance * total / samples + _BEYOND_LAST * tissue[x, y, z])


@serial_kernel
def _mark_successors(
    distance: Array,
    share: Array,
    first: int,
    offset: int,
    step: np.float32,
    bit: np.int32,
    marks: Array,
) -> None:
    least, most = np.float32(_LEAST_GAIN) * step, np.float32(_MOST_GAIN) * step
    here, beyond = distance[first:], distance[first + offset :]
    share_here, share_beyond = share[first:], share[first + offset :]
    for n in range(marks.size):
        gain = beyond[n] - here[n]
        goes_on = share_beyond[n] < share_here[n] + np.float32(_CLEFT_RISE)
        follows = (gain > least) & (gain < most) & (goes_on | (share_here[n] > np.float32(_DIMMED)))
        marks[n] |= bit if follows else np.int32(0)


@serial_kernel
def _link(
    distance: Array,
    source: Array,
    points: Array,
    tissue: Array,
    offsets: Array,
    steps: Array,
    lengths: Array,
) -> Array:
    # Gives the paths' last voxels their lengths. Returns a row for each of the others, from the
    # furthest: the voxel, and a bit for each neighbour that succeeds it.
    nz = tissue.shape[2]
    share, marks = tissue.ravel(), np.empty(nz, np.int32)
    ranked, count = np.empty(((source >= 0).sum(), 3), np.int32), 0
    for row in range(source.size // nz):
        first, stop = row * nz, (row + 1) * nz
        while first < stop and source[first] < 0:
            first += 1
        while first < stop and source[stop - 1] < 0:
            stop -= 1
        if first == stop:
            continue
        span = marks[: stop - first]
        for n in range(span.size):
            span[n] = 0
        for n in range(26):
            _mark_successors(distance, share, first, offsets[n], steps[n], np.int32(1 << n), span)
        for voxel in range(first, stop):
            if source[voxel] < 0:
                continue
            if span[voxel - first]:
                ranked[count, 0], ranked[count, 1] = voxel, span[voxel - first]
                ranked[count, 2] = int(distance[voxel] * _RANKS_PER_VOXEL)
                count += 1
            else:
                lengths[voxel] = _tissue_on_line(
                    tissue, voxel, points, source[voxel], distance[voxel]
                )
    return _from_the_furthest(ranked[:count])


@serial_kernel
def _from_the_furthest(ranked: Array) -> Array:
    last = 0
    for n in range(len(ranked)):
        last = max(last, ranked[n, 2])
    starts, links = np.zeros(last + 2, np.int64), np.empty((len(ranked), 2), np.int32)
    for n in range(len(ranked)):
        starts[last - ranked[n, 2] + 1] += 1
    for rank in range(last):
        starts[rank + 1] += starts[rank]
    for n in range(len(ranked)):
        place = starts[last - ranked[n, 2]]
        links[place, 0], links[place, 1] = ranked[n, 0], ranked[n, 1]
        starts[last - ranked[n, 2]] += 1
    return links


@serial_kernel
def _carry_back(links: Array, offsets: Array, lengths: Array) -> None:
    for n in range(len(links)):
        voxel, marks, total, successors = links[n, 0], np.int64(links[n, 1]), 0.0, 0
        while marks:
            total += lengths[np.uint64(voxel + offsets[trailing_zeros(marks)])]
            marks, successors = marks & (marks - 1), successors + 1
        lengths[voxel] = total / successors
