"""Estimate the susceptibility distortion from the best source that serves."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.distortion import DISTORTION_METADATA, FIELD_REJECTED, SOURCE_SKIPPED
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._anatomy import TissueMaps, has_contrast, match_t1w, upright_t1w
from bidsapp.methods.fibres._distortion.acquisition import Acquisition, FieldMap, Unreadable
from bidsapp.methods.fibres._distortion.susceptibility import (
    Susceptibility,
    from_measurement,
    from_t1w,
)
from bidsapp.methods.fibres._distortion.t1w_field import misfit_with_t1w
from bidsapp.methods.fibres._models.tensor import attenuation_of, fit_tensors
from bidsapp.methods.fibres._preprocessing.motion import can_be_registered
from bidsapp.methods.fibres._preprocessing.warp import SeriesWarps
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.methods.fibres._table.scheme import tensor_volumes
from bidsapp.registration.contrasts import ContrastMatch
from bidsapp.volume.grid import Volume


def estimate_distortion(
    volumes: Array,
    warps: SeriesWarps,
    mask: Mask,
    gradients: Gradients,
    acquisition: Acquisition,
    t1w: Volume | None,
) -> Susceptibility:
    """Try the acquisition's pairs and field maps in turn, and then the T1w.

    A source that fails gives a warning, or only a note if a later one serves.
    """
    grid, axis = warps.grid, acquisition.phase_axis
    t1w = t1w if acquisition.may_use_t1w and can_be_registered(mask, grid) else None
    if axis is None or not (acquisition.fields or t1w):
        return Susceptibility()
    unweighted = np.flatnonzero(gradients.shells == 0).tolist()
    total = np.asarray(sum(warps.corrected(volumes[n], n) for n in unweighted))
    b0, match = Volume(as_float32(total / len(unweighted)), grid), None

    @cache
    def anatomy() -> tuple[TissueMaps, Volume, ContrastMatch] | None:
        nonlocal match
        if t1w is None or not has_contrast(t1w.data):
            return None
        maps, upright = _rough_maps(volumes, warps, mask, gradients), upright_t1w(t1w)
        match = match_t1w(maps, upright)
        return (maps, upright, match) if match.is_same_head else None

    def judge() -> Callable[[Array], float] | None:
        if not (matched := anatomy()):
            return None
        maps, upright, rigid = matched
        return misfit_with_t1w(maps, upright, rigid.fixed_to_moving, axis)

    field, failures = Susceptibility(), []
    for source in acquisition.fields:
        if isinstance(source, Unreadable):
            failures.append((DISTORTION_METADATA, source.error, source.is_expected))
            continue
        assert acquisition.encoding
        try:
            field = from_measurement(source, b0, mask, acquisition.encoding, judge)
            break
        except UnusableImageError as error:
            message = f"No field for the series comes from {', '.join(source.files)}. {error}"
            is_expected = isinstance(source, FieldMap) or source.is_expected
            failures.append((FIELD_REJECTED, message, is_expected))
    if field.shift_mm is None and (matched := anatomy()):
        across = next(n for n in range(3) if n not in (axis, acquisition.slice_axis))
        field = from_t1w(*matched, axis, across)
    findings: list[Finding] = [
        (check if is_expected and field.shift_mm is None else SOURCE_SKIPPED).finding(error=error)
        for check, error, is_expected in failures
    ]
    return replace(
        field,
        findings=(*dict.fromkeys(findings), *field.findings),
        distorted_b0=None if field.shift_mm is None else b0.data,
        t1w_match=field.t1w_match or match,
    )


def _rough_maps(volumes: Array, warps: SeriesWarps, mask: Mask, gradients: Gradients) -> TissueMaps:
    chosen = tensor_volumes(gradients)
    signal = np.empty((int(mask.sum()), int(chosen.sum())), np.float32)
    for column, n in zip(signal.T, np.flatnonzero(chosen).tolist(), strict=True):
        column[:] = warps.aligned(volumes[n], n)[mask]
    b0 = signal[:, gradients.shells[chosen] == 0].mean(axis=1)
    tensors = fit_tensors(attenuation_of(signal, b0), gradients.pick(chosen))
    fa, md = np.zeros((2, *mask.shape), np.float32)
    fa[mask], md[mask] = tensors.fa, tensors.md
    return TissueMaps(warps.grid, mask, fa, md)
