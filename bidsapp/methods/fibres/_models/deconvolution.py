"""Constrained spherical deconvolution of all shells, with the tissues that they tell apart.

After Tournier et al. (2007), NeuroImage 35:1459, and Jeurissen et al. (2014), NeuroImage 103:411.
"""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres._models.constrained import solve_constrained
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics, spread_directions

_CONSTRAINTS, _START_ORDER = 181, 4
# Of the first estimate's mean amplitude. Lower ones are drawn to zero.
_THRESHOLD = 0.1
# A tissue's negative fraction costs this many times its misfit.
_FRACTION_PENALTY = 30.0


def deconvolve(
    signal: Array,
    directions: Array,
    factors: Array,
    order: int,
    smoothing: float,
    isotropic: Array,
    unweighted_count: int,
) -> Array:
    """The distribution's coefficients and then each isotropic tissue's fraction, for each voxel.

    Parameters
    ----------
    signal : (V, N) ndarray
        The weighted volumes over the unweighted signal.
    directions : (N, 3) ndarray
    factors : (N, coefficients) ndarray
        What the response does to each harmonic, in each volume.
    smoothing : float
        The weight of the Laplace-Beltrami penalty on the predicted signal.
    isotropic : (N, T) ndarray
        The signal of further tissues. With any, the unweighted volumes count too.
    """
    degrees, tissues = degrees_up_to(order), isotropic.shape[1]
    design = np.column_stack([harmonics(directions, order) * factors, isotropic])
    # Without weighting every tissue gives its fraction, and the sum is 1.
    whole = np.r_[np.sqrt(4 * np.pi) * (degrees == 0), np.ones(tissues)]
    weight = unweighted_count if tissues else 0
    normal = design.T @ design + weight * np.outer(whole, whole)
    roughness = smoothing * (degrees * (degrees + 1)) ** 2 * (factors**2).mean(axis=0)
    normal += np.diag(np.r_[roughness, np.zeros(tissues)])

    basis = harmonics(spread_directions(_CONSTRAINTS), order)
    # The penalty grows with the data, and does not depend on the number of constraints.
    strength = np.linalg.norm(factors[:, 0]) * np.sqrt(len(directions) / (362 * len(basis)))
    constraints = np.zeros((len(basis) + tissues, len(whole)))
    constraints[: len(basis), : len(degrees)] = strength * basis
    own = np.sqrt(_FRACTION_PENALTY * np.diag(normal)[len(degrees) :])
    constraints[len(basis) :, len(degrees) :] = np.diag(own)

    low = np.r_[degrees <= _START_ORDER, np.ones(tissues, bool)]
    to_start = np.zeros_like(normal)
    to_start[np.ix_(low, low)] = np.linalg.pinv(normal[np.ix_(low, low)], hermitian=True)
    projected = signal @ design + weight * whole
    start = projected @ to_start
    least = _THRESHOLD * constraints[0, 0] * np.maximum(start[:, 0], 0)
    return solve_constrained(normal, projected, constraints, start, least)
