"""How strongly a pattern of activity on the cortex shows on the cap, by its degree."""

import numpy as np
from scipy.special import sph_legendre_p_all

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.eeg._forward import multiply

# 10,242 sources have five to a wavelength at this degree.
HIGHEST_DEGREE = 40


def gain_by_degree(amplitudes: Array, on_sphere: Array, to_cap: Array) -> Array:
    """For the degrees from 1: the RMS over the cap and the orders, relative to the first.

    `amplitudes` (modes, S) are those of each source's patch. `to_cap` turns them into potentials
    whose squares sum to the mean over the cap.
    """
    patterns, degrees = real_harmonics(on_sphere, HIGHEST_DEGREE)
    squares = np.square(multiply(to_cap, multiply(amplitudes, patterns.T))).sum(axis=0)
    rms = np.sqrt(np.bincount(degrees, squares)[1:] / np.bincount(degrees)[1:])
    return np.asarray(rms / rms[0])


def real_harmonics(directions: Array, highest: int) -> tuple[Array, Array]:
    """Orthonormal on the unit sphere, from degree 1: their values (H, N), and their degrees."""
    x, y, z = directions.T
    patterns = np.empty(((highest + 1) ** 2 - 1, len(directions)), np.float32)
    # Negative orders follow the others, which are all that is needed.
    legendre = sph_legendre_p_all(highest, highest, as_float32(np.arccos(z.clip(-1, 1))))[0]
    angles = np.outer(np.arange(1, highest + 1), np.arctan2(y, x))
    cosines, sines = np.sqrt(2) * np.cos(angles), np.sqrt(2) * np.sin(angles)
    for degree in range(1, highest + 1):
        zonal, *others = legendre[degree, : degree + 1]
        rows = [zonal, *(others * cosines[:degree]), *(others * sines[:degree])]
        patterns[degree**2 - 1 : (degree + 1) ** 2 - 1] = rows
    degrees = np.arange(1, highest + 1)
    return patterns, np.repeat(degrees, 2 * degrees + 1)
