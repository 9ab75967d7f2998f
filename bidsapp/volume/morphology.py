"""Binary morphology with balls measured in millimetres, and connected components."""

import numpy as np
from scipy import ndimage

from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm

# Keeps a radius that equals a voxel distance from depending on rounding in the affine.
_SLACK_MM = 1e-3


def dilate(mask: Mask, radius_mm: float, spacing_mm: Array) -> Mask:
    return distance_mm(mask, spacing_mm) <= radius_mm + _SLACK_MM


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
    return np.asarray(keep[numbers])


def edge_voxels(shape: tuple[int, ...]) -> Mask:
    """The six faces of an array."""
    edge = np.ones(shape, bool)
    edge[1:-1, 1:-1, 1:-1] = False
    return edge


def fill_holes(mask: Mask) -> Mask:
    return ~connected_to(~mask, edge_voxels(mask.shape))
