"""From a diffusion series to its fibre directions."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from nibabel.orientations import io_orientation

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.fibres._distortion.acquisition import Acquisition, as_volume, state_acquisition
from bidsapp.methods.fibres._models.orientations import find_orientations
from bidsapp.methods.fibres._models.tensor import Tensors, attenuation_of, fit_tensors
from bidsapp.methods.fibres._preprocessing.series import Correction, Series, prepare_series
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.methods.fibres._signal.volumes import select_volumes
from bidsapp.methods.fibres._table.coherence import Coherence, check_coherence
from bidsapp.methods.fibres._table.gradients import (
    Gradients,
    bvec_to_world,
    checked_gradients,
)
from bidsapp.methods.fibres._table.lengths import choose_reading
from bidsapp.methods.fibres._table.scheme import (
    choose_deconvolution,
    judge_scheme,
    tensor_volumes,
)
from bidsapp.methods.fibres._verdict import judge, judge_slices, measure_correction
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import from_ras_order

# Of the brain's medians. Where the signal is weaker or falls less, it is noise and no tissue.
_LEAST_SIGNAL_SHARE = 0.2
_LEAST_MD_SHARE = 0.25


def model_fibres(
    dwi: Array,
    voxel_to_world: Array,
    bvals: Array,
    directions: Array,
    *,
    phase_encoding: str | None = None,
    readout_s: float | None = None,
    reversed_b0: tuple[Array, Array] | None = None,
    field_map: tuple[Array, Array, Array] | None = None,
    t1w: tuple[Array, Array] | None = None,
    acquisition: Acquisition | None = None,
    take_series: Callable[[Array], object] | None = None,
    overwrite_dwi: bool = False,
    settings: FibreSettings | None = None,
    progress: Progress | None = None,
) -> FibreResult:
    """Mask and correct a diffusion series, and fit the tensor and two peaks in each voxel.

    Gain, motion and dark slices, which are taken to lie along the third axis, need no further
    argument. Eddy currents need `phase_encoding`. Susceptibility distortion also needs
    `reversed_b0`, `field_map` or `t1w`, which are tried in that order until one fits.

    Parameters
    ----------
    dwi : (X, Y, Z, N) ndarray
    voxel_to_world : (4, 4) ndarray
        To RAS millimetres.
    bvals : (N,) ndarray
        In s/mm².
    directions : (N, 3) ndarray
        In world RAS, as `world_directions` gives them. The signal tells whether a volume without
        one is unweighted, or a map that the scanner computed, which is left out. It also tells
        whether lengths other than 1 encode the b-value, and whether axes are swapped or negated.
    phase_encoding : {"i", "i-", "j", "j-", "k", "k-"}, optional
        The axis of `dwi` and the polarity, as BIDS's PhaseEncodingDirection.
    readout_s : float, optional
        The total readout time in seconds. Without it, a field map's scale is fitted.
    reversed_b0 : (image, voxel_to_world), optional
        One unweighted image (I, J, K), or several (I, J, K, M), with the opposite phase encoding
        and the same readout time.
    field_map : (hz, magnitude, voxel_to_world), optional
        The field in hertz, which may wrap, and its magnitude image, both (I, J, K).
    t1w : (image, voxel_to_world), optional
        Of the same head. It also helps to fit a field map's scale.
    acquisition : optional
        For the stage: what its readers have gathered from a dataset's sidecars, in place of
        `phase_encoding`, `readout_s`, `reversed_b0` and `field_map`.
    take_series : callable, optional
        Takes the corrected series (X, Y, Z, M), without the volumes that were left out. The fit
        then reuses that memory, so it must write or copy the array.
    overwrite_dwi : bool
        Whether the memory of `dwi` may serve for the corrected series, which destroys its values.
    settings : FibreSettings, optional
    progress : callable, optional
        Takes the next step's name and the share that is done.

    Returns
    -------
    FibreResult
        Its `distortion_source` says which image corrected the distortion, if any did.

    Raises
    ------
    NoTensorError
        If the gradients cannot determine a tensor.
    UnusableImageError
        If the series shows no brain.
    """
    if dwi.ndim != 4 or np.shape(bvals) != dwi.shape[3:] or np.shape(directions) != (len(bvals), 3):
        raise ValueError(
            f"dwi, bvals and directions must have the shapes (X, Y, Z, N), (N,) and (N, 3), got "
            f"{dwi.shape}, {np.shape(bvals)} and {np.shape(directions)}."
        )
    settings, progress = settings or FibreSettings(), progress or silent
    source = Grid(dwi.shape[:3], np.asarray(voxel_to_world, float))
    stated = phase_encoding, readout_s, reversed_b0, field_map
    if acquisition is None:
        acquisition = state_acquisition(source, *stated, has_t1w=t1w is not None)
    elif any(argument is not None for argument in stated):
        raise ValueError(
            "acquisition replaces phase_encoding, readout_s, reversed_b0 and field_map. Give "
            "either it or them."
        )
    anatomy = None if t1w is None else as_volume("t1w", *t1w)
    table = checked_gradients(bvals, directions, settings.b0_threshold)

    progress("masking", 0.0)
    table, on_lengths = choose_reading(dwi, table)
    selection = select_volumes(dwi, source.spacing_mm, table)
    series = prepare_series(
        Volume(dwi, source),
        selection,
        acquisition,
        anatomy,
        settings,
        progress,
        may_overwrite=overwrite_dwi,
    )
    if take_series:
        take_series(series.as_stored())
    mask = series.mask

    progress("fitting tensors", 0.5)
    attenuation = attenuation_of(_into_rows(series.volumes, mask), series.b0[mask])
    correction, (tensors, is_tissue, coherence), as_stored = _fit_and_repair(attenuation, series)
    deep, gradients = series.inner[mask] & is_tissue, correction.gradients
    # Motion would make repeated directions look distinct.
    deconvolution = choose_deconvolution(correction.table, settings.model)
    model = "csd" if deconvolution else "tensor"

    progress("finding peaks", 0.6)
    drawn = is_tissue & (tensors.fa >= settings.fa_stop)
    orientations = find_orientations(
        attenuation, gradients, tensors, deep, drawn, deconvolution, settings.second_peak
    )
    crossings = orientations.peaks[:, 1].any(axis=1).sum()
    checks = {
        "mask_ml": float(mask.sum()) * series.grid.voxel_ml,
        "median_fa": float(np.median(tensors.fa)),
        "median_md": float(np.median(tensors.md[is_tissue])) if is_tissue.any() else 0.0,
        "crossing_percent": 100 * float(crossings / max(drawn.sum(), 1)),
        "gradient_coherence": coherence.ratio,
        "largest_voxel_mm": float(series.grid.spacing_mm.max()),
        **dict(measure_correction(correction, mask)),
    }
    if (noise := np.median(tensors.noise[deep if deep.any() else slice(None)])) > 0:
        checks["snr"] = 1 / float(noise)
    findings = (
        *judge(checks, as_stored, model, series.mismatch),
        *on_lengths,
        *selection.findings,
        *judge_scheme(correction.table, settings.model),
        *series.findings,
        *judge_slices(correction, checks, series.used),
    )

    native, field = _InputOrder(series, len(bvals)), correction.susceptibility
    tensor_bvals = gradients.bvals[tensor_volumes(gradients) & (gradients.shells > 0)]
    return FibreResult(
        voxel_to_world=source.voxel_to_world,
        mask=native.image(mask),
        b0=native.image(series.b0),
        fa=native.as_map(tensors.fa),
        md=native.as_map(tensors.md),
        ad=native.as_map(tensors.ad),
        rd=native.as_map(tensors.rd),
        principal=native.as_map(tensors.principal),
        peaks=native.as_map(orientations.peaks),
        fod=native.rows(orientations.coefficients),
        tissues=native.rows(orientations.tissues),
        model=model,
        order=deconvolution.order if deconvolution else None,
        shell=max(deconvolution.shells) if deconvolution else None,
        csd_shells=deconvolution.shells if deconvolution else (),
        csd_smoothing=deconvolution.smoothing if deconvolution else None,
        tensor_bvals=(float(tensor_bvals.min()), float(tensor_bvals.max())),
        shells=gradients.counts(),
        bvals=gradients.bvals,
        directions=gradients.directions,
        gradients_plausible=coherence.plausible,
        gradients_aligned=coherence.is_aligned,
        left_out=tuple(np.setdiff1d(np.arange(len(bvals)), series.used).tolist()),
        relabelled=selection.relabelled,
        gain=native.by_volume(series.gain.factors),
        gain_changes=series.gain.changes,
        motion_mm=None if correction.motion_mm is None else native.by_volume(correction.motion_mm),
        eddy_mm=None if correction.eddy_mm is None else native.by_volume(correction.eddy_mm),
        replaced_slices=native.slices(correction.replaced, acquisition.slice_axis),
        distortion_source=field.source,
        field_images=field.files,
        shift_mm=native.shift(field.shift_mm, acquisition.phase_axis),
        distorted_b0=None if field.distorted_b0 is None else native.image(field.distorted_b0),
        t1w_match=field.t1w_match,
        checks=checks,
        findings=findings,
    )


class _TensorFit(NamedTuple):
    tensors: Tensors
    is_tissue: Mask
    coherence: Coherence


def _fit_and_repair(attenuation: Array, series: Series) -> tuple[Correction, _TensorFit, Coherence]:
    """Fit the tensors, and again if swapping or negating the table's axes repairs it.

    Returns the correction with the fitted table, the fit, and the stored table's coherence.
    """
    correction = series.correction
    fit = _fit_and_check(attenuation, correction.gradients, series)
    if (repair := fit.coherence.repair) is None:
        return correction, fit, fit.coherence
    # The fault is in the scanner's frame, so it is mended before the head's motion turns the
    # table. The corrections themselves do not depend on the order or signs of its axes.
    directions = correction.table.directions @ repair.T
    repaired = replace(correction, table=replace(correction.table, directions=directions))
    refit = _fit_and_check(attenuation, repaired.gradients, series)
    # A table that is turned by another angle has a best order too, but that is no repair.
    if refit.coherence.is_aligned:
        return repaired, refit, fit.coherence
    return correction, fit, replace(fit.coherence, repair=None)


def _fit_and_check(attenuation: Array, gradients: Gradients, series: Series) -> _TensorFit:
    """Fit the tensors, mark the voxels that are tissue, and check the table against those."""
    tensors, mask = fit_tensors(attenuation, gradients), series.mask
    unweighted = series.b0[mask]
    is_tissue = (tensors.md > _LEAST_MD_SHARE * np.median(tensors.md)) & (
        unweighted > _LEAST_SIGNAL_SHARE * np.median(unweighted)
    )
    coherence = check_coherence(
        _as_map(tensors.fa * is_tissue, mask),
        _as_map(tensors.principal, mask),
        series.inner & _as_map(is_tissue, mask),
        series.grid,
        bvec_to_world(series.source.voxel_to_world),
    )
    return _TensorFit(tensors, is_tissue, coherence)


def _into_rows(volumes: Array, mask: Mask) -> Array:
    """Pack the voxels' signal (V, N) into the memory of the `volumes` (N, X, Y, Z), which are
    lost.
    """
    packed = volumes.reshape(len(volumes), -1)[:, : int(mask.sum())]
    for row, volume in zip(packed, volumes, strict=True):
        row[:] = volume[mask]
    return packed.T


def _as_map(rows: Array, mask: Mask) -> Array:
    image = np.zeros((*mask.shape, *rows.shape[1:]), rows.dtype)
    image[mask] = rows
    return image


class _InputOrder:
    """Takes results from RAS order and the used volumes back to the input's axes and volumes."""

    def __init__(self, series: Series, volume_count: int) -> None:
        self._mask, self._source, self._used = series.mask, series.source, series.used
        self._volume_count = volume_count
        self._signs = io_orientation(series.source.voxel_to_world)[:, 1].astype(int).tolist()

    def image(self, image: Array) -> Array:
        return from_ras_order(image, self._source)

    def as_map(self, rows: Array) -> Array:
        return self.image(_as_map(rows, self._mask))

    def rows(self, rows: Array | None) -> Array | None:
        if rows is None:
            return None
        return np.asarray(rows[self.as_map(np.arange(len(rows)))[self.image(self._mask)]])

    def by_volume(self, values: Array) -> Array:
        every = np.full(self._volume_count, np.nan)
        every[self._used] = values
        return every

    def slices(self, marked: Mask | None, axis: int | None) -> tuple[tuple[int, int], ...]:
        if marked is None or axis is None:
            return ()
        places = np.argwhere(marked[:, :: self._signs[axis]]).tolist()
        return tuple((int(self._used[n]), k) for n, k in places)

    def shift(self, shift_mm: Array | None, axis: int | None) -> Array | None:
        if shift_mm is None or axis is None:
            return None
        return np.asarray(self._signs[axis] * self.image(shift_mm))
