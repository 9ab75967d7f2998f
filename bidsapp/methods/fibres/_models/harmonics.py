"""Even spherical harmonics, in the basis and order that MRtrix3 reads."""

import numpy as np
from dipy.reconst.shm import real_sh_tournier

from bidsapp.compute.arrays import Array


def degrees_up_to(order: int) -> Array:
    """The degree l of each coefficient."""
    even = np.arange(0, order + 1, 2)
    return np.repeat(even, 2 * even + 1)


def harmonics(directions: Array, order: int) -> Array:
    """The orthonormal basis (N, coefficients) at unit vectors. Degree l begins with m = -l."""
    x, y, z = directions.T
    polar, azimuth = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
    return np.asarray(real_sh_tournier(order, polar, azimuth, legacy=False)[0])


def spread_directions(count: int) -> Array:
    """Unit vectors (count, 3) on a spiral over the upper hemisphere."""
    height = (np.arange(count) + 0.5) / count
    angle, radius = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
