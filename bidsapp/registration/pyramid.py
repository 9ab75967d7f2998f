"""The images and the sample points of one resolution level."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen


def blurred_for(volume: Volume, spacing_mm: float) -> Volume:
    """Remove the detail that samples `spacing_mm` apart cannot hold."""
    coarse = coarsen(volume, spacing_mm / 2) if spacing_mm >= 3 else volume
    sigma_mm = 0.4 * np.sqrt(np.maximum(spacing_mm**2 - coarse.grid.spacing_mm**2, 0))
    return Volume(gaussian(coarse.data, sigma_mm, coarse.grid.spacing_mm), coarse.grid)


def on_level(volume: Volume, level: Grid) -> Array:
    """A volume, blurred and sampled on an isotropic grid."""
    return Sampler(level).linear(blurred_for(volume, float(level.spacing_mm[0])), outside=None)


def jittered_points_mm(grid: Grid, voxels: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw world points (count, 3) at random within the voxels with these flat indices.

    They lie off the grid, or interpolation would favour poses in which two grids coincide.
    """
    picked = np.unravel_index(np.sort(rng.choice(voxels, count)), grid.shape)
    positions = np.column_stack(picked) + rng.uniform(-0.5, 0.5, (count, 3))
    return transform_points(grid.voxel_to_world, positions)
