"""The images of one resolution level."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume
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
