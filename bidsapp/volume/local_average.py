"""Wide, weighted local means, computed on a coarse grid."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid
from bidsapp.volume.rescale import rescale


def local_average(
    values: Array,
    weight: Array,
    grid: Grid,
    sigma_mm: float,
    default: float,
    default_share: float = 0.1,
) -> Array:
    """The Gaussian-weighted mean around each voxel; `default` where weight is scarce.

    The default counts like `default_share` of the weight that a typical sample has around it.
    """
    coarse = grid.with_spacing(np.maximum(grid.spacing_mm, sigma_mm / 2))
    mass = gaussian(rescale(weight, coarse.shape), sigma_mm, coarse.spacing_mm)
    total = gaussian(rescale(weight * values, coarse.shape), sigma_mm, coarse.spacing_mm)
    prior = default_share * float((mass**2).sum() / max(mass.sum(), 1e-12)) + 1e-12
    return rescale((total + prior * default) / (mass + prior), grid.shape)
