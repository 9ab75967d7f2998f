"""Binary morphology with balls measured in millimetres, and connected components."""

import numpy as np
from numba import prange
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask, in_c_order, parallel_kernel, serial_kernel, signed
from bidsapp.compute.threads import by_slabs
from bidsapp.volume.distance import distance_mm

# Keeps a radius that equals a voxel distance from depending on rounding in the affine.
_SLACK_MM = 1e-3
# Up to this many voxels from its centre, a ball is quicker than the distance transform.
_SMALL_BALL_VOXELS = 5
_BLOCK = 2**14


def dilate(mask: Mask, radius_mm: float, spacing_mm: Array) -> Mask:
    limit_mm = radius_mm + _SLACK_MM
    reach = np.minimum(limit_mm / spacing_mm, np.array(mask.shape) - 1).astype(int)
    if reach.max() > _SMALL_BALL_VOXELS:
        return distance_mm(mask, spacing_mm) <= limit_mm
    steps = np.indices(2 * reach + 1).reshape(3, -1).T
    ball = steps[np.linalg.norm((steps - reach) * spacing_mm, axis=1) <= limit_mm]
    padded = np.pad(in_c_order(mask, bool), [(n, n) for n in reach])
    grown = np.zeros(padded.shape, bool)
    _overlay(padded.ravel().view(np.uint8), ball @ padded.strides, grown.ravel().view(np.uint8))
    return grown[: mask.shape[0], : mask.shape[1], : mask.shape[2]].copy()


@serial_kernel
def _add_marks(marked: Array, marks: Array) -> None:
    for n in range(min(marked.size, marks.size)):
        marked[n] |= marks[n]


@parallel_kernel
def _overlay(mask: Array, offsets: Array, grown: Array) -> None:
    # In the flat array, each voxel of the ball is one shift of the whole.
    for block in prange(grown.size // _BLOCK + 1):
        start = signed(block) * _BLOCK
        for offset in offsets:
            _add_marks(grown[start : start + _BLOCK], mask[start + offset :])


def erode(mask: Mask, radius_mm: float, spacing_mm: Array) -> Mask:
    """Erode; the edge of the array does not count as background."""
    return ~dilate(~mask, radius_mm, spacing_mm)


def opening(mask: Mask, radius_mm: float, spacing_mm: Array) -> Mask:
    return dilate(erode(mask, radius_mm, spacing_mm), radius_mm, spacing_mm)


def closing(mask: Mask, radius_mm: float, spacing_mm: Array) -> Mask:
    """Close; the array is padded, so that a mask near its edge does not stick to it."""
    pads = np.ceil(radius_mm / spacing_mm).astype(int) + 1
    padded = np.pad(mask, [(pad, pad) for pad in pads])
    closed = erode(dilate(padded, radius_mm, spacing_mm), radius_mm, spacing_mm)
    return np.ascontiguousarray(closed[tuple(slice(pad, -pad) for pad in pads)])


def grow_one_voxel(mask: Mask) -> Mask:
    """Add the six face neighbours of every voxel."""
    grown = mask.copy()
    for axis in range(3):
        source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def shrink_one_voxel(mask: Mask) -> Mask:
    return ~grow_one_voxel(~mask)


def components(mask: Mask, structure: Mask | None = None) -> tuple[Array, Array]:
    """Number the connected parts from 1. Also returns their voxel counts, 0 for index 0.

    Voxels connect through their faces, unless a 3 x 3 x 3 `structure` marks other neighbours.
    """
    numbers, count = ndimage.label(mask, structure)
    return numbers, np.bincount(numbers[mask], minlength=count + 1)


def largest_component(mask: Mask, structure: Mask | None = None) -> Mask:
    numbers, sizes = components(mask, structure)
    return np.asarray(mask & (numbers == sizes.argmax()))


def connected_to(mask: Mask, seeds: Mask) -> Mask:
    """The parts of `mask` that hold a seed."""
    numbers, sizes = components(mask)
    keep = np.zeros(sizes.size, bool)
    keep[numbers[seeds & mask]] = True
    return by_slabs(keep.take, numbers)


def edge_voxels(shape: tuple[int, ...]) -> Mask:
    """The six faces of an array."""
    edge = np.ones(shape, bool)
    edge[1:-1, 1:-1, 1:-1] = False
    return edge


def fill_holes(mask: Mask) -> Mask:
    return ~connected_to(~mask, edge_voxels(mask.shape))
