"""From a diffusion series to its fibre directions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from nibabel.orientations import io_orientation

from bidsapp.checks.fibres import BVEC_NOT_UNIT
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.fibres._distortion.acquisition import Acquisition
from bidsapp.methods.fibres._models.orientations import Orientations, find_orientations
from bidsapp.methods.fibres._models.tensor import Tensors, attenuation_of, fit_tensors
from bidsapp.methods.fibres._preprocessing.correction import Correction
from bidsapp.methods.fibres._preprocessing.series import Series, prepare_series
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.methods.fibres._signal.volumes import select_volumes
from bidsapp.methods.fibres._table.coherence import Coherence, check_coherence
from bidsapp.methods.fibres._table.gradients import (
    LEAST_LENGTH,
    Gradients,
    NoTensorError,
    bvec_to_world,
    group_shells,
    require_tensor,
)
from bidsapp.methods.fibres._table.lengths import choose_reading
from bidsapp.methods.fibres._table.scheme import (
    Deconvolution,
    choose_deconvolution,
    judge_scheme,
    tensor_volumes,
)
from bidsapp.methods.fibres._verdict import judge, judge_slices
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import from_ras_order

# Of the brain's medians. Where the signal is weaker or falls less, it is noise and no tissue.
_LEAST_SIGNAL_SHARE, _LEAST_MD_SHARE = 0.2, 0.25


@dataclass(frozen=True, eq=False)
class Modelled:
    """A `FibreResult` and what else the stage writes. Rows belong to the voxels of `mask`, which
    lies on `grid` in RAS order. `used` are the volumes' places in the file, and `coherence` is
    that of the table which was fitted."""

    fibres: FibreResult
    grid: Grid
    mask: Mask
    used: Array
    correction: Correction
    tensors: Tensors
    orientations: Orientations
    deconvolution: Deconvolution | None
    coherence: Coherence

    def native(self, rows: Array) -> Array:
        return _native(rows, self.mask, Grid(self.fibres.mask.shape, self.fibres.voxel_to_world))

    def by_volume(self, values: Array) -> Array:
        return _by_volume(values, self.used, len(self.used) + len(self.fibres.left_out))

    def replaced_slices(self, slice_axis: int | None) -> list[list[int]]:
        """Volumes and slices, numbered as in the file, whose slices lie along that axis."""
        if slice_axis is None or self.correction.replaced is None:
            return []
        step = int(io_orientation(self.fibres.voxel_to_world)[slice_axis, 1])
        return [
            [int(self.used[n]), k]
            for n, k in np.argwhere(self.correction.replaced[:, ::step]).tolist()
        ]


def model_fibres(
    dwi: Array,
    voxel_to_world: Array,
    bvals: Array,
    directions: Array,
    *,
    settings: FibreSettings | None = None,
    progress: Progress | None = None,
) -> FibreResult:
    """Mask a series, correct gain, motion and dark slices, and fit the tensor and two peaks.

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
    progress : callable, optional
        Takes the next step's name and the share that is done.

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
    settings = settings or FibreSettings()
    table = checked_gradients(bvals, directions, settings)
    series = Volume(dwi, Grid(dwi.shape[:3], np.asarray(voxel_to_world, float)))
    return model_series(series, table, Acquisition(), None, settings, progress or silent).fibres


def model_series(
    dwi: Volume,
    table: Gradients,
    acquisition: Acquisition,
    t1w: Volume | None,
    settings: FibreSettings,
    progress: Progress = silent,
    *,
    take_series: Callable[[Series], object] | None = None,
) -> Modelled:
    """As `model_fibres`, with the corrections that the `acquisition` and an upright `t1w` allow.

    `take_series` is handed the corrected series, for which `dwi` is then overwritten.
    """
    progress("masking", 0.0)
    table, findings = choose_reading(dwi.data, table)
    selection = select_volumes(dwi.data, dwi.grid.spacing_mm, table)
    series = prepare_series(
        dwi, selection, acquisition, t1w, settings, progress, may_overwrite=bool(take_series)
    )
    if take_series:
        take_series(series)
    grid, mask, correction = series.grid, series.mask, series.correction

    progress("fitting tensors", 0.5)
    attenuation = attenuation_of(_into_rows(series.volumes, mask), series.b0[mask])
    tensors, is_tissue, stored = _fit_and_check(attenuation, correction.gradients, series)
    coherence = stored
    if stored.repair is not None:
        # The fault is in the scanner's frame, so it is mended before the head's motion turns the
        # table. The corrections themselves do not depend on the order or signs of its axes.
        directions = correction.table.directions @ stored.repair.T
        repaired = replace(correction, table=replace(correction.table, directions=directions))
        refitted = _fit_and_check(attenuation, repaired.gradients, series)
        # A table that is turned by another angle has a best order too, but that is no repair.
        if refitted[2].is_aligned:
            correction, (tensors, is_tissue, coherence) = repaired, refitted
        else:
            stored = replace(stored, repair=None)
    deep, gradients = series.inner[mask] & is_tissue, correction.gradients
    # Motion would make repeated directions look distinct.
    deconvolution = choose_deconvolution(correction.table, settings.model)
    findings += [*selection.findings, *judge_scheme(correction.table, settings.model)]
    progress("finding peaks", 0.6)
    drawn = is_tissue & (tensors.fa >= settings.fa_stop)
    found = find_orientations(
        attenuation, gradients, tensors, deep, drawn, deconvolution, settings.second_peak
    )
    checks = {
        "mask_ml": float(mask.sum()) * grid.voxel_ml,
        "median_fa": float(np.median(tensors.fa)),
        "median_md": float(np.median(tensors.md[is_tissue])) if is_tissue.any() else 0.0,
        "crossing_percent": 100 * float(found.peaks[:, 1].any(axis=1).sum() / max(drawn.sum(), 1)),
        "gradient_coherence": coherence.ratio,
        "largest_voxel_mm": float(grid.spacing_mm.max()),
        **dict(_measures_of(correction, mask)),
    }
    if (noise := np.median(tensors.noise[deep if deep.any() else slice(None)])) > 0:
        checks["snr"] = 1 / float(noise)
    findings += [*series.findings, *judge_slices(correction, checks, series.used)]

    def native(rows: Array) -> Array:
        return _native(rows, mask, dwi.grid)

    def by_volume(values: Array) -> Array:
        return _by_volume(values, series.used, len(table.bvals))

    tensor_bvals = gradients.bvals[tensor_volumes(gradients) & (gradients.shells > 0)]
    model = "csd" if deconvolution else "tensor"
    fibres = FibreResult(
        voxel_to_world=dwi.grid.voxel_to_world,
        mask=from_ras_order(mask, dwi.grid),
        b0=from_ras_order(series.b0, dwi.grid),
        fa=native(tensors.fa),
        md=native(tensors.md),
        principal=native(tensors.principal),
        peaks=native(found.peaks),
        model=model,
        order=deconvolution.order if deconvolution else None,
        shell=max(deconvolution.shells) if deconvolution else None,
        shells=gradients.counts(),
        motion_mm=None if correction.motion_mm is None else by_volume(correction.motion_mm),
        gradients_plausible=coherence.plausible,
        checks=checks,
        findings=(*judge(checks, stored, model, series.mismatch), *findings),
        tensor_bvals=(float(tensor_bvals.min()), float(tensor_bvals.max())),
        left_out=tuple(np.setdiff1d(np.arange(len(table.bvals)), series.used).tolist()),
        relabelled=selection.relabelled,
        gain=by_volume(series.gain.factors),
        gain_changes=series.gain.changes,
    )
    return Modelled(
        fibres, grid, mask, series.used, correction, tensors, found, deconvolution, coherence
    )


def checked_gradients(bvals: Array, directions: Array, settings: FibreSettings) -> Gradients:
    """The table in shells, unless it alone shows that there can be no tensor."""
    bvals = np.asarray(bvals, float)
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise ValueError("bvals must be finite and not negative.")
    directions = np.where(np.isfinite(directions).all(axis=1, keepdims=True), directions, 0.0)
    table = group_shells(bvals, directions, settings.b0_threshold)
    lengths = np.linalg.norm(directions, axis=1)
    if (np.abs(lengths - 1)[table.directions.any(axis=1)] > BVEC_NOT_UNIT.high).any():
        squares = np.where(lengths > LEAST_LENGTH, lengths**2, 1)
        table = replace(
            table, scaled=group_shells(bvals * squares, directions, settings.b0_threshold)
        )
    try:
        require_tensor(table)
    except NoTensorError:
        # The unweighted volumes may be those with the shortest vectors.
        if table.scaled is None:
            raise
        require_tensor(table.scaled)
    return table


def _fit_and_check(
    attenuation: Array, gradients: Gradients, series: Series
) -> tuple[Tensors, Mask, Coherence]:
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
    return tensors, is_tissue, coherence


def _into_rows(volumes: Array, mask: Mask) -> Array:
    """The voxels' signal (V, N), in the memory of the `volumes` (N, X, Y, Z), which are lost."""
    packed = volumes.reshape(len(volumes), -1)[:, : int(mask.sum())]
    for row, volume in zip(packed, volumes, strict=True):
        row[:] = volume[mask]
    return packed.T


def _measures_of(correction: Correction, mask: Mask) -> Iterator[tuple[str, float]]:
    if correction.motion_mm is not None:
        yield "mean_motion_mm", float(correction.motion_mm.mean())
        yield "largest_motion_mm", float(correction.motion_mm.max())
    if correction.eddy_mm is not None:
        yield "largest_eddy_mm", float(correction.eddy_mm.max())
    if correction.replaced is not None and correction.judged_slices:
        yield "replaced_percent", 100 * float(correction.replaced.sum()) / correction.judged_slices
    if (shift_mm := correction.susceptibility.shift_mm) is not None:
        yield "mean_distortion_mm", float(np.abs(shift_mm[mask]).mean())
        yield "largest_distortion_mm", float(np.abs(shift_mm[mask]).max())


def _as_map(rows: Array, mask: Mask) -> Array:
    image = np.zeros((*mask.shape, *rows.shape[1:]), rows.dtype)
    image[mask] = rows
    return image


def _native(rows: Array, mask: Mask, source: Grid) -> Array:
    return from_ras_order(_as_map(rows, mask), source)


def _by_volume(values: Array, used: Array, count: int) -> Array:
    every = np.full(count, np.nan)
    every[used] = values
    return every
