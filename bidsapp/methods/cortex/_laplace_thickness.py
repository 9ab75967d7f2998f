"""Thickness along the streamlines of Laplace's equation (Jones et al. 2000, Dahnke 2018)."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.cortex._front import march
from bidsapp.volume.laplace import follow_gradient, solve_laplace
from bidsapp.volume.morphology import grow_one_voxel

_STEP_MM, _REACH_MM = 0.1, 7.0
_TOLERANCE = 1e-3


def laplace_thickness(label: Array, voxel_mm: float) -> tuple[Array, Array]:
    """The thickness, and the distance from WM, in voxels of a label map of cubic voxels."""
    carved = _open_sulci(label, _REACH_MM / voxel_mm)
    ribbon = (carved > 1.5) & (carved < 2.5)
    potential = solve_laplace(np.where(ribbon, 0.5, carved >= 2.5), ribbon, _TOLERANCE)
    starts, limits = np.argwhere(ribbon), (_STEP_MM / voxel_mm, _REACH_MM / voxel_mm)
    _, inward = follow_gradient(potential, starts, carved, 2.5, *limits)
    ends, outward = follow_gradient(-potential, starts, -carved, -1.5, *limits)
    # What was carved out of the cortex is given back.
    outward += ndimage.map_coordinates(label - carved, ends.T, order=1)
    thickness, depth = np.zeros((2, *label.shape), np.float32)
    thickness[ribbon], depth[ribbon] = inward + outward, inward
    return thickness, depth


def _open_sulci(label: Array, reach: float) -> Array:
    """Turn into CSF the sheets where fronts from the WM of two banks collide."""
    front = march(label, 2.5, np.ones(label.shape, bool), reach)
    collision = np.clip(2 * -ndimage.laplace(front.distance) - 1, 0, 1)
    collision[grow_one_voxel(front.source < 0)] = 0
    return as_float32(np.maximum(label - collision, 1))
