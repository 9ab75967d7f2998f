"""The head's outline with nose and ears, and the three points by which sensors are placed on it."""

import numpy as np

from bidsapp.atlas.landmarks import FIDUCIALS, LANDMARKS_MNI305_MM
from bidsapp.checks.eeg import REACH_MM
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.vectors import row_lengths
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box, transform_points
from bidsapp.volume.morphology import fill_holes, largest_component
from bidsapp.volume.rescale import coarsen

_VOXEL_MM = 2.5
_SMOOTHING_MM = 1.2
# About 2.5 mm apart
_VERTICES = 25_000


def outline_head(head: Volume) -> Mesh:
    """Wrap a closed surface around a mask, without the air spaces inside it."""
    whole = head.cropped(bounding_box(head.data))
    coarse = coarsen(Volume(as_float32(whole.data), whole.grid), _VOXEL_MM)
    # Empty voxels all around let the surface close where the scan ends.
    grid = coarse.grid.cropped(tuple(slice(-2, size + 2) for size in coarse.grid.shape))
    share = gaussian(np.pad(coarse.data, 2), _SMOOTHING_MM, grid.spacing_mm)
    solid = fill_holes(largest_component(share > 0.5))
    share = np.where(solid == (share > 0.5), share, solid)
    return even_isosurface(Volume(share, grid), 0.5, _VERTICES)


def estimate_fiducials(skin: Mesh, world_to_mni305: Array) -> Array:
    """Place the average head's points (3, 3) in world millimetres, on the skin if it is near."""
    average_mm = np.array([LANDMARKS_MNI305_MM[name] for name in FIDUCIALS])
    points_mm = transform_points(np.linalg.inv(world_to_mni305), average_mm)
    for point_mm in points_mm:
        away_mm = row_lengths(skin.vertices - point_mm)
        if away_mm.min() < REACH_MM:
            point_mm[:] = skin.vertices[away_mm.argmin()]
    return points_mm
