"""From the signal of each voxel to its orientation distribution and its two peaks."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._models.bundles import fit_bundles
from bidsapp.methods.fibres._models.deconvolution import (
    deconvolve,
    isotropic_responses,
    measure_response,
    response_voxels,
)
from bidsapp.methods.fibres._models.harmonics import degrees_up_to, find_peaks
from bidsapp.methods.fibres._models.tensor import Tensors
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.methods.fibres._table.scheme import Deconvolution

# A second lobe with this share of the first is a start for two bundles.
_SECOND_LOBE = 0.2
_BATCH = 50_000


@dataclass(frozen=True, eq=False)
class Orientations:
    """The fitted fibre orientations.

    One row per voxel: `peaks` (2, 3), the distribution's `coefficients`, and with several shells
    the `tissues`: white matter's, grey matter's and CSF's share of the unweighted signal.
    """

    peaks: Array
    coefficients: Array | None = None
    tissues: Array | None = None


def find_orientations(
    attenuation: Array,
    gradients: Gradients,
    tensors: Tensors,
    deep: Mask,
    drawn: Mask,
    deconvolution: Deconvolution | None,
    second_peak: float,
) -> Orientations:
    """Deconvolve the signal and fit its peaks, or else take the tensor's direction.

    The responses come from the `deep` voxels, and only the `drawn` ones get peaks.
    """
    peaks = np.zeros((len(drawn), 2, 3), np.float32)
    if deconvolution is None:
        peaks[drawn, 0] = (tensors.principal * tensors.fa[:, None])[drawn]
        return Orientations(peaks)
    order, shells, smoothing = deconvolution
    used = np.flatnonzero(np.isin(gradients.shells, shells))
    directions, shell = gradients.directions[used], np.searchsorted(shells, gradients.shells[used])

    def signal(voxels: Array) -> Array:
        return np.asarray(np.minimum(attenuation[voxels][:, used], 1))

    single, degrees = response_voxels(tensors.fa, deep), degrees_up_to(order)
    response = measure_response(signal(single), tensors.principal[single], directions, shell)
    isotropic, is_known = np.zeros((len(used), 0)), np.zeros(2, bool)
    if len(shells) > 1:
        levels = isotropic_responses(signal, shell, tensors, single, deep)
        is_known = np.isfinite(levels[:, 0])
        isotropic = levels[is_known][:, shell].T
    model = response.factors(degrees)[shell], order, smoothing, isotropic, gradients.counts()[0]
    fitted = np.empty((len(drawn), len(degrees) + is_known.sum()), np.float32)
    whole = deconvolve(signal(single), directions, *model)[:, : len(degrees)]
    height = float(np.median(np.linalg.norm(find_peaks(whole, order, 1.0)[:, 0], axis=1))) or 1.0
    for batch in np.split(np.arange(len(drawn)), range(_BATCH, len(drawn), _BATCH)):
        fitted[batch] = deconvolve(signal(batch), directions, *model)
        voxels = batch[drawn[batch]]
        lobes = find_peaks(fitted[voxels, : len(degrees)], order, min(second_peak, _SECOND_LOBE))
        # A whole bundle is as long as its lobe in the distribution is high.
        peaks[voxels] = height * fit_bundles(
            signal(voxels), directions, shell, response, lobes / height, second_peak
        )

    tissues = None
    if is_known.any():
        tissues = np.zeros((len(drawn), 3), np.float32)
        tissues[:, 0] = np.sqrt(4 * np.pi) * fitted[:, 0]
        tissues[:, 1:][:, is_known] = fitted[:, len(degrees) :]
        np.maximum(tissues, 0, out=tissues)
    return Orientations(peaks, fitted[:, : len(degrees)], tissues)
