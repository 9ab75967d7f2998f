"""Estimate the susceptibility distortion from the best source that a series has."""

import numpy as np

from bidsapp.methods.fibres._acquisition import Acquisition
from bidsapp.methods.fibres._anatomy import TissueMaps, match_t1w
from bidsapp.methods.fibres._gradients import Gradients
from bidsapp.methods.fibres._motion import (
    can_be_registered,
)
from bidsapp.methods.fibres._scheme import tensor_volumes
from bidsapp.methods.fibres._susceptibility import Susceptibility, from_measurement, from_t1w
from bidsapp.methods.fibres._tensor import attenuation_of, fit_tensors
from bidsapp.methods.fibres._warp import Warps
from bidsapp.volume.arrays import Array, Mask, as_float32
from bidsapp.volume.grid import Volume
from bidsapp.volume.registration.contrasts import Match


def estimate_distortion(
    volumes: Array,
    warps: Warps,
    mask: Mask,
    gradients: Gradients,
    acquisition: Acquisition,
    t1w: Volume | None,
) -> tuple[Susceptibility, Array, Match | None] | None:
    """Return the field, the mean unweighted image without it, and the T1w's match if needed."""
    grid, axis = warps.grid, acquisition.phase_axis
    has_t1w = t1w and acquisition.may_use_t1w and can_be_registered(mask, grid)
    if axis is None or not (acquisition.field or has_t1w):
        return None
    unweighted = np.flatnonzero(gradients.shells == 0).tolist()
    total = np.asarray(sum(warps.corrected(volumes[n], n) for n in unweighted))
    b0 = Volume(as_float32(total / len(unweighted)), grid)
    field, match = Susceptibility(), None
    if acquisition.field and acquisition.mm_per_hz is not None:
        field = from_measurement(acquisition.field, b0, mask, axis, acquisition.mm_per_hz)
    elif t1w:
        maps = _rough_maps(volumes, warps, mask, gradients)
        match = match_t1w(maps, t1w)
        if match.is_same_head:
            across = next(n for n in range(3) if n not in (axis, acquisition.slice_axis))
            field = from_t1w(maps, t1w, match.fixed_to_moving, axis, across)
    return field, b0.data, match


def _rough_maps(volumes: Array, warps: Warps, mask: Mask, gradients: Gradients) -> TissueMaps:
    chosen = tensor_volumes(gradients)
    signal = np.empty((int(mask.sum()), int(chosen.sum())), np.float32)
    for column, n in zip(signal.T, np.flatnonzero(chosen).tolist(), strict=True):
        column[:] = warps.aligned(volumes[n], n)[mask]
    b0 = signal[:, gradients.shells[chosen] == 0].mean(axis=1)
    tensors = fit_tensors(attenuation_of(signal, b0), gradients.pick(chosen))
    fa, md = np.zeros((2, *mask.shape), np.float32)
    fa[mask], md[mask] = tensors.fa, tensors.md
    return TissueMaps(warps.grid, mask, fa, md)
