"""Predict each volume of a shell from the others."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics

# The Laplace-Beltrami weight, which keeps a prediction from few directions near their mean.
_SMOOTHING = 0.006
_ORDER = 4


def prediction_weights(directions: Array) -> Array:
    """Row n weights the volumes other than n. Unweighted ones give their mean."""
    count, degrees = len(directions), degrees_up_to(_ORDER if directions.any() else 0)
    basis = harmonics(directions, int(degrees[-1]))
    penalty = np.diag(_SMOOTHING * (degrees * (degrees + 1)) ** 2 + 1e-9)
    weights = np.zeros((count, count))
    for n in range(count):
        others = np.arange(count) != n
        own = basis[others]
        weights[n, others] = own @ np.linalg.solve(own.T @ own + penalty, basis[n])
    return weights
