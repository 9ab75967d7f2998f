"""Constrained spherical deconvolution of all shells, with the responses that the series shows.

After Tournier et al. (2007), NeuroImage 35:1459, and Jeurissen et al. (2014), NeuroImage 103:411.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._models.constrained import solve_constrained
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, harmonics, spread_directions
from bidsapp.methods.fibres._models.tensor import Tensors

# The thesis takes the response from FA above 0.7. Where that is rare, the highest voxels serve.
_RESPONSE_FA = 0.7
_RESPONSE_VOXELS = 300
_MOST_VOXELS = 2000
# Beyond this, an eigenvalue is about zero, which only artefacts give.
_ARTEFACT_FA = 0.95
# The b-value times the excess of axial over radial diffusivity: from a phantom to b = 15,000.
_SHARPNESS = np.geomspace(0.05, 30, 200)
# Grey matter is this least anisotropic share of what diffuses like tissue.
_GREY_SHARE = 0.15
# Its MD lies within these multiples of the bundles'.
_GREY_MD = (0.85, 1.4)
# CSF's MD lies over this multiple.
_LEAST_FLUID_MD = 2.0
_CONSTRAINTS = 181
_START_ORDER = 4
# Of the first estimate's mean amplitude. Lower ones are drawn to zero.
_THRESHOLD = 0.1
# A tissue's negative fraction costs this many times its misfit.
_FRACTION_PENALTY = 30.0


@dataclass(frozen=True, eq=False)
class Response:
    """The response function of one bundle.

    In each shell a bundle gives ``floor + height * exp(-sharpness * cosine**2)``.

    That is exact for a tensor and for a ball and stick, and takes up the floor of the noise.
    """

    floor: Array
    height: Array
    sharpness: Array

    def factors(self, degrees: Array) -> Array:
        """What convolution with it does (shells, degrees) to a harmonic of each degree."""
        cosines, weights = np.polynomial.legendre.leggauss(48)
        signal = self.floor + self.height * np.exp(-np.outer(cosines**2, self.sharpness))
        return np.asarray(
            2 * np.pi * (signal.T * weights) @ eval_legendre(degrees, cosines[:, None])
        )


def response_voxels(fa: Array, deep: Mask) -> Array:
    """The indices of voxels that hold one bundle."""
    score = np.where(fa < _ARTEFACT_FA, fa, 0) * (deep if deep.sum() > _RESPONSE_VOXELS else 1)
    count = max(int((score > _RESPONSE_FA).sum()), min(_RESPONSE_VOXELS, len(fa) // 10 + 1))
    return np.argsort(-score, kind="stable")[: count : count // _MOST_VOXELS + 1]


def measure_response(signal: Array, principal: Array, directions: Array, shell: Array) -> Response:
    """Fit the response in each shell.

    From voxels (V, N) of one bundle along `principal`. `shell` numbers each volume's from 0.
    """
    rows = []
    for number in range(shell.max() + 1):
        values = signal[:, shell == number].ravel().astype(float)
        # Summed in fine classes of the angle, the search takes no longer for many voxels.
        squares = ((principal @ directions[shell == number].T) ** 2).ravel()
        classes = (100 * np.sqrt(squares)).astype(int)
        counts = np.bincount(classes)
        share = counts / counts.sum()
        squares, values = (
            np.bincount(classes, x) / np.maximum(counts, 1) for x in (squares, values)
        )
        shapes = np.exp(-np.outer(_SHARPNESS, squares))
        centred = shapes - (shapes @ share)[:, None]
        covariance, spread = centred @ (share * values), centred**2 @ share + 1e-12
        best = int((covariance / np.sqrt(spread)).argmax())
        height = max(covariance[best] / spread[best], 1e-6)
        rows.append((share @ (values - height * shapes[best]), height, _SHARPNESS[best]))
    return Response(*np.array(rows).T)


def isotropic_responses(
    signal: Callable[[Array], Array], shell: Array, tensors: Tensors, single: Array, is_tissue: Mask
) -> Array:
    """The signal (tissues, shells) of grey matter and of CSF. NaN for one that the scan lacks.

    `signal` gives the rows of some voxels.
    """
    ratio = tensors.md / np.median(tensors.md[single])
    grey = np.flatnonzero(is_tissue & (ratio > _GREY_MD[0]) & (ratio < _GREY_MD[1]))
    grey = grey[np.argsort(tensors.fa[grey], kind="stable")[: int(_GREY_SHARE * len(grey))]]
    fluid = np.flatnonzero(is_tissue & (ratio > _LEAST_FLUID_MD))
    fluid = fluid[
        np.argsort(-ratio[fluid], kind="stable")[: min(_RESPONSE_VOXELS, len(fluid) // 4)]
    ]
    responses = np.full((2, shell.max() + 1), np.nan)
    for row, voxels in zip(responses, (grey, fluid), strict=True):
        if len(voxels):
            row[:] = np.bincount(shell, signal(voxels).mean(axis=0)) / np.bincount(shell)
    return responses


def deconvolve(
    signal: Array,
    directions: Array,
    factors: Array,
    order: int,
    smoothing: float,
    isotropic: Array,
    unweighted_count: int,
) -> Array:
    """Fit the distribution's coefficients and then each isotropic tissue's fraction, for each
    voxel.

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
    fraction_weights = np.sqrt(_FRACTION_PENALTY * np.diag(normal)[len(degrees) :])
    constraints[len(basis) :, len(degrees) :] = np.diag(fraction_weights)

    low = np.r_[degrees <= _START_ORDER, np.ones(tissues, bool)]
    to_start = np.zeros_like(normal)
    to_start[np.ix_(low, low)] = np.linalg.pinv(normal[np.ix_(low, low)], hermitian=True)
    projected = signal @ design + weight * whole
    start = projected @ to_start
    least = _THRESHOLD * constraints[0, 0] * np.maximum(start[:, 0], 0)
    return solve_constrained(normal, projected, constraints, start, least)
