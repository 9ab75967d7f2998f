"""Carry the greatest distance along each path from a boundary back to every voxel on it."""

import numpy as np

from bidsapp.methods.cortex._front import Front, neighbourhood
from bidsapp.volume.arrays import Array, as_float32, serial_kernel
from bidsapp.volume.resample import value_at

# A successor lies this much further from the boundary, per unit of the step (Dahnke 2018).
_LEAST_GAIN, _MOST_GAIN = 0.5, 1.25
# A path ends where the tissue is dimmed and brightens again: it has crossed a cleft.
_DIMMED, _CLEFT_RISE = 0.85, 0.03
# Voxels by which a ridge lies, on average, beyond the last voxel before it.
_BEYOND_LAST = 0.3
_RANKS_PER_VOXEL = 4


def project(front: Front, tissue: Array) -> Array:
    """The length, in voxels, of the whole path that each voxel of a front lies on.

    Each part of a path counts by the share of `tissue` there, from 0 to 1. So a cleft narrower
    than a voxel, which only dims the voxels around it, is still left out.
    """
    voxels = np.flatnonzero(front.source >= 0)
    ranks = (front.distance.ravel()[voxels] * -_RANKS_PER_VOXEL).astype(np.int16)
    lengths = np.zeros(tissue.shape, np.float32)
    _project(
        voxels[np.argsort(ranks, kind="stable")],
        front.distance.ravel(),
        front.source.ravel(),
        front.points,
        as_float32(tissue),
        *neighbourhood(tissue.shape),
        lengths.ravel(),
    )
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
def _project(
    order: Array,
    distance: Array,
    source: Array,
    points: Array,
    tissue: Array,
    offsets: Array,
    steps: Array,
    lengths: Array,
) -> None:
    share = tissue.ravel()
    for voxel in order:
        total, successors = 0.0, 0
        for n in range(26):
            other = voxel + offsets[n]
            gain = distance[other] - distance[voxel]
            follows = (gain > _LEAST_GAIN * steps[n]) & (gain < _MOST_GAIN * steps[n])
            follows &= (share[other] < share[voxel] + _CLEFT_RISE) | (share[voxel] > _DIMMED)
            total += follows * lengths[other]
            successors += follows
        if successors:
            lengths[voxel] = total / successors
        else:
            lengths[voxel] = _tissue_on_line(tissue, voxel, points, source[voxel], distance[voxel])
