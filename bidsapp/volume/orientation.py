"""Lossless changes of axis order and direction."""

import numpy as np
from nibabel import orientations

from bidsapp.compute.arrays import Array, in_c_order
from bidsapp.volume.grid import Grid, Volume

# The world axis across each plane, and those that point right and up in its picture.
PLANES = {"axial": (2, 0, 1), "coronal": (1, 0, 2), "sagittal": (0, 1, 2)}


def to_ras_order(volume: Volume) -> Volume:
    """Permute and flip the axes so that they point as nearly as possible right, front and up.

    Any axes after the third stay as they are.
    """
    order = orientations.io_orientation(volume.grid.voxel_to_world)
    data = in_c_order(orientations.apply_orientation(volume.data, order))
    new_to_old = orientations.inv_ornt_aff(order, volume.grid.shape)
    return Volume(data, Grid(data.shape[:3], volume.grid.voxel_to_world @ new_to_old))


def from_ras_order(data: Array, original: Grid) -> Array:
    """Undo `to_ras_order` for an array that was computed on its result. Returns a view."""
    back = orientations.ornt_transform(
        orientations.axcodes2ornt("RAS"), orientations.io_orientation(original.voxel_to_world)
    )
    return np.asarray(orientations.apply_orientation(data, back))
