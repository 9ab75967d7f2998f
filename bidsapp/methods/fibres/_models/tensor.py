"""The diffusion tensor, by weighted least squares on the logarithm of the signal."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.fibres._table.gradients import Gradients, tensor_terms
from bidsapp.methods.fibres._table.scheme import tensor_volumes

_BATCH = 4000
# Of the unweighted signal, since 0 has no logarithm.
_LEAST_SIGNAL = 1e-3
# In mm²/s. Noise can make an eigenvalue negative.
_LEAST_DIFFUSIVITY = 1e-9
# With fewer volumes to spare, the residuals say little about the noise.
_LEAST_SPARE = 3
_ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True, eq=False)
class Tensors:
    """The tensors' measures.

    One row per voxel. `noise` is the residuals' deviation over the unweighted signal, or NaN.
    """

    fa: Array
    md: Array
    ad: Array
    rd: Array
    noise: Array
    principal: Array


def fit_tensors(attenuation: Array, gradients: Gradients) -> Tensors:
    """Fit a tensor to each voxel by weighted least squares.

    `attenuation` (voxels, volumes) is the signal over the unweighted one.
    """
    chosen = tensor_volumes(gradients)
    used = gradients.pick(chosen)
    # A small b-value without a direction weights all directions alike.
    is_directed = used.directions.any(axis=1, keepdims=True)
    terms = np.where(is_directed, tensor_terms(used.directions), np.array([1, 0, 0, 1, 0, 1]) / 3)
    # In ms/µm², so that all columns are of one size.
    terms = terms * (1, 2, 2, 1, 2, 1) * used.bvals[:, None] / 1000
    design = np.column_stack([-terms, np.ones(len(terms))])
    smoother = design @ np.linalg.pinv(design)
    products = np.einsum("na,nb->nab", design, design).reshape(len(design), -1)
    is_weighted = used.shells > 0
    degrees_of_freedom = float((1 - np.diag(smoother))[is_weighted].sum())

    def fit(start: int) -> Array:
        signal = np.maximum(attenuation[start : start + _BATCH, chosen], _LEAST_SIGNAL, dtype=float)
        logs = np.log(signal)
        first = logs @ smoother
        weights = np.exp(2 * np.maximum(first - first.max(axis=1, keepdims=True), -10))
        normal = (weights @ products).reshape(-1, 7, 7) + 1e-13 * np.eye(7)
        parameters = np.linalg.solve(normal, ((weights * logs) @ design)[..., None])[..., 0]
        values, vectors = np.linalg.eigh(parameters[:, _ENTRIES] / 1000)
        values = np.maximum(values, _LEAST_DIFFUSIVITY)
        fa = np.sqrt(1.5 * values.var(axis=1) / (values**2).mean(axis=1))
        residuals = (signal - np.exp(np.minimum(parameters @ design.T, 40)))[:, is_weighted]
        noise = np.sqrt(
            (residuals**2).sum(axis=1)
            / (degrees_of_freedom if degrees_of_freedom >= _LEAST_SPARE else np.nan)
        )
        maps = fa, values.mean(axis=1), values[:, 2], values[:, :2].mean(axis=1), noise
        return as_float32(np.column_stack([*maps, vectors[..., 2]]))

    table = np.concatenate(parallel_map(fit, range(0, len(attenuation), _BATCH)))
    fa, md, ad, rd, noise = table[:, :5].T
    return Tensors(fa, md, ad, rd, noise, table[:, 5:])


def attenuation_of(signal: Array, b0: Array) -> Array:
    """Divide `signal` (voxels, volumes) in place, which takes out the coil's profile and T2."""
    floor = max(0.02 * float(np.median(b0)), 1e-30)
    np.maximum(signal, 0, out=signal)
    signal /= np.maximum(b0, floor)[:, None]
    return signal
