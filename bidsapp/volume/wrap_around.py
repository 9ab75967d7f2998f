"""Undo wrap-around: what lies beyond one end of the field of view shows at the other.

The image is then periodic along that axis. Its last plane continues in its first, and the air
around the head lies in between.
"""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array
from bidsapp.volume.grid import Grid, Volume, translation

# A smaller section at both ends is that of a nose or an ear.
_LEAST_SEAM_MM2 = 1000
# Of the section at the ends. In a fuller plane, the head's two sides lie on each other.
_FULLEST_GAP = 0.35
# The gap's middle is sought at this scale.
_SIGMA_MM = 4.0
# From the last plane to the first, as a multiple of the steps beside that. A wrap has about 1.
_LARGEST_STEP = 1.6
_SAMPLE_MM = 3.0


def find_rolls(volume: Volume) -> Array:
    """Find by how many voxels to roll each axis so that the head is in one piece; 0 if it is."""
    spacing_mm = volume.grid.spacing_mm
    steps = np.maximum(_SAMPLE_MM / spacing_mm, 1).astype(int)
    sample = np.nan_to_num(volume.data[tuple(slice(None, None, step) for step in steps)])
    level = float(np.quantile(sample, 0.01) + sample.mean()) / 2
    return np.array([_roll_along(volume, axis, level) for axis in range(3)])


def roll(volume: Volume, voxels: Array) -> Volume:
    """Roll the data and move the grid back, so that what does not wrap keeps its place."""
    if not voxels.any():
        return volume
    grid = Grid(volume.grid.shape, volume.grid.voxel_to_world @ translation(-voxels))
    return Volume(np.roll(volume.data, voxels.tolist(), axis=(0, 1, 2)), grid)


def _roll_along(volume: Volume, axis: int, level: float) -> int:
    planes, spacing_mm = np.moveaxis(volume.data, axis, 0), volume.grid.spacing_mm
    pixel_mm = np.delete(spacing_mm, axis)
    around = np.nan_to_num(planes[[-2, -1, 0, 1]])
    # Specks of noise are no part of the head.
    sections = [ndimage.binary_opening(plane > level) for plane in around[1:3]]
    seam = sections[0] & sections[1]
    if seam.sum() * pixel_mm.prod() < _LEAST_SEAM_MM2:
        return 0
    steps = np.diff(around[:, sections[0] | sections[1]], axis=0)
    before, across, after = np.abs(steps).sum(axis=1)
    if not across < _LARGEST_STEP * max(before, after):
        return 0
    areas = np.array([ndimage.binary_opening(plane > level).sum() for plane in planes], float)
    gap = int(ndimage.gaussian_filter1d(areas, _SIGMA_MM / spacing_mm[axis], mode="wrap").argmin())
    if areas[gap] > _FULLEST_GAP * seam.sum():
        return 0
    # The smaller piece is the one that has wrapped.
    return len(planes) - gap if areas[gap:].sum() < areas[:gap].sum() else -gap
