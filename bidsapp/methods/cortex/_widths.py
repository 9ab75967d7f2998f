"""The thickness of the WM under the cortex and of the CSF over it, by the same projection."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex._front import march
from bidsapp.methods.cortex._projection import project
from bidsapp.volume.grid import Volume, aligned_grid
from bidsapp.volume.resample import Sampler, sample_points

_VOXEL_MM = 0.75
# Deeper WM belongs to no single gyrus.
_REACH_MM = 7.5


def layer_width_mm(fraction: Volume, points_mm: Array) -> Array:
    """How wide a layer is at points (N, 3) on its boundary: twice the way to its middle.

    The result is 0 where the layer's `fraction` stays below one half, and at most 15 mm.
    """
    grid = aligned_grid(fraction.grid, _VOXEL_MM)
    fine = Sampler(grid).linear(fraction)
    front = march(3 - fine, 2.5, fine > 0.5, _REACH_MM / _VOXEL_MM)
    widths = Volume(2 * _VOXEL_MM * project(front, np.ones(grid.shape, np.float32)), grid)
    weight = sample_points(Volume(front.source >= 0, grid), points_mm)
    width_mm = sample_points(widths, points_mm) / np.maximum(weight, 1e-6)
    return np.asarray(np.minimum(width_mm, 2 * _REACH_MM))
