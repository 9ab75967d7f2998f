"""Make a series ready for the models: choose its volumes, mask it and correct it.

Motion, eddy currents and susceptibility are undone in one interpolation.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.orientations import io_orientation

from bidsapp.checks import Finding
from bidsapp.checks.fibres import MOTION_UNCORRECTED
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import parallel_map
from bidsapp.methods._progress import Progress
from bidsapp.methods.fibres._distortion.acquisition import Acquisition
from bidsapp.methods.fibres._distortion.sources import estimate_distortion
from bidsapp.methods.fibres._distortion.susceptibility import Susceptibility
from bidsapp.methods.fibres._preprocessing.motion import (
    can_be_registered,
    displacements_mm,
    estimate_motion,
    turned,
    unweighted_mismatch,
)
from bidsapp.methods.fibres._preprocessing.warp import SeriesWarps
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.methods.fibres._signal.dropouts import replace_dark_slices
from bidsapp.methods.fibres._signal.gain import VolumeGains, find_strays, measure_gain
from bidsapp.methods.fibres._signal.mask import mask_brain
from bidsapp.methods.fibres._signal.volumes import VolumeSelection
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.volume.grid import Grid, Volume, bounding_box
from bidsapp.volume.morphology import erode
from bidsapp.volume.orientation import from_ras_order, to_ras_order

# The brain's rim has artefacts of high anisotropy.
_RIM_MM = 6.0
_DENOISED_MARGIN_MM = 15.0


@dataclass(eq=False)
class Correction:
    """What was done to a series, on its grid in RAS order.

    `table` is in the scanner's frame, and `poses` (N, 4, 4) are the head's. `replaced` (N, slices)
    marks the dark ones of the slices that were judged.
    """

    table: Gradients
    poses: Array
    motion_mm: Array | None = None
    eddy_mm: Array | None = None
    replaced: Mask | None = None
    judged_slices: int = 0
    susceptibility: Susceptibility = field(default_factory=Susceptibility)
    findings: list[Finding] = field(default_factory=list)

    @property
    def gradients(self) -> Gradients:
        """The table as the head felt it."""
        return turned(self.table, self.poses)


@dataclass(frozen=True, eq=False)
class Series:
    """A corrected and masked series.

    `volumes` (N, X, Y, Z) lie on `grid`, which is the `source` in RAS order.

    `inner` is the mask without its rim, and `mismatch` that between the unweighted volumes.
    `used` are the volumes' places in the file.
    """

    volumes: Array
    grid: Grid
    source: Grid
    mask: Mask
    inner: Mask
    b0: Array
    correction: Correction
    gain: VolumeGains
    mismatch: float
    used: Array
    findings: list[Finding]

    def as_stored(self) -> Array:
        """Return a view (X, Y, Z, N) of the volumes on the `source` grid."""
        return from_ras_order(np.moveaxis(self.volumes, 0, 3), self.source)


def prepare_series(
    dwi: Volume,
    selection: VolumeSelection,
    acquisition: Acquisition,
    t1w: Volume | None,
    settings: FibreSettings,
    progress: Progress,
    *,
    may_overwrite: bool,
) -> Series:
    """Leave out stray volumes, mask the brain, and correct the series and its gain.

    A series can fill the memory, so its own serves where the caller `may_overwrite` it.
    """
    volumes, grid = _upright(dwi, selection.used, may_overwrite)
    gradients, used = selection.gradients, selection.used

    def mean(chosen: Mask) -> Array:
        return as_float32(
            np.asarray(sum(volumes[n] for n in np.flatnonzero(chosen))) / chosen.sum()
        )

    def masks() -> tuple[Mask, Mask]:
        is_b0 = gradients.shells == 0
        brain = mask_brain(mean(is_b0), mean(~is_b0), grid.spacing_mm)
        return brain, erode(brain, _RIM_MM, grid.spacing_mm)

    mask, inner = masks()
    # Before the motion is estimated, since each volume takes part in the others' targets.
    kept, findings = find_strays(volumes, inner if inner.any() else mask, gradients, used)
    if not kept.all():
        for place, n in enumerate(np.flatnonzero(kept).tolist()):
            volumes[place] = volumes[n]
        volumes, gradients, used = volumes[: kept.sum()], gradients.pick(kept), used[kept]
        mask, inner = masks()
    if settings.denoising:
        progress("denoising", 0.05)
        box = bounding_box(mask, int(_DENOISED_MARGIN_MM / grid.spacing_mm.min()))
        _denoise(volumes[:, *box], mask[box])
    axes = dict(enumerate(io_orientation(dwi.grid.voxel_to_world)[:, 0].astype(int).tolist()))
    phase_axis, slice_axis = (
        None if n is None else axes[n] for n in (acquisition.phase_axis, acquisition.slice_axis)
    )
    acquisition = replace(acquisition, phase_axis=phase_axis, slice_axis=slice_axis)
    correction = _correct_series(
        volumes, grid, mask, gradients, acquisition, t1w, settings.motion_correction, progress
    )
    if correction.susceptibility.shift_mm is not None:
        mask, inner = masks()
    gain = measure_gain(volumes, inner if inner.any() else mask, correction.gradients, used)
    if (gain.factors != 1).any():
        volumes /= as_float32(gain.factors)[:, None, None, None]
    findings += [*correction.findings, *gain.findings]
    is_b0 = gradients.shells == 0
    mismatch = unweighted_mismatch([volumes[n] for n in np.flatnonzero(is_b0)], grid, mask)
    return Series(
        volumes,
        grid,
        dwi.grid,
        mask,
        inner,
        mean(is_b0),
        correction,
        gain,
        mismatch,
        used,
        findings,
    )


def _correct_series(
    volumes: Array,
    grid: Grid,
    mask: Mask,
    gradients: Gradients,
    acquisition: Acquisition,
    t1w: Volume | None,
    with_motion: bool,
    progress: Progress,
) -> Correction:
    """Undo motion, eddy currents and susceptibility, and mend dark slices.

    `volumes` (N, X, Y, Z) change in place. The `acquisition`'s axes are those of `grid`.
    """
    axis = acquisition.phase_axis
    warps, is_whole = SeriesWarps.none(grid, axis, len(volumes)), can_be_registered(mask, grid)
    done = Correction(gradients, warps.poses)
    if with_motion:
        progress("correcting motion", 0.1)
        if is_whole:
            warps = estimate_motion(volumes, grid, mask, gradients, axis)
        else:
            done.findings.append(MOTION_UNCORRECTED.finding())
        if acquisition.slice_axis is not None:
            done.replaced, done.judged_slices = replace_dark_slices(
                volumes, warps, mask, turned(gradients, warps.poses), acquisition.slice_axis
            )
        if is_whole:
            if done.replaced is not None and done.replaced.any():
                warps = estimate_motion(volumes, grid, mask, gradients, axis)
            done.motion_mm, eddy_mm = displacements_mm(warps, mask)
            done.poses, done.eddy_mm = warps.poses, None if axis is None else eddy_mm

    progress("estimating the distortion", 0.25)
    done.susceptibility = estimate_distortion(
        volumes, warps, mask, done.gradients, acquisition, t1w
    )
    done.findings += done.susceptibility.findings
    warps = warps.with_field(done.susceptibility.shift_mm)

    def resample(n: int) -> None:
        # The spline overshoots beside sharp edges, and no magnitude is negative.
        np.maximum(warps.corrected(volumes[n], n), 0, out=volumes[n])

    parallel_map(resample, [n for n in range(len(volumes)) if not warps.is_still(n)])
    return done


def _upright(dwi: Volume, used: Array, may_overwrite: bool) -> tuple[Array, Grid]:
    data, size = dwi.data, int(np.prod(dwi.grid.shape))
    if (
        may_overwrite
        and data.dtype == np.float32
        and data.flags.f_contiguous
        and data.flags.writeable
    ):
        rows = data.T.reshape(-1, size)[: len(used)]
    else:
        rows = np.empty((len(used), size), np.float32)
    # No volume moves to a later place, so each is read before it is overwritten.
    for row, n in zip(rows, used.tolist(), strict=True):
        image = np.nan_to_num(as_float32(data[..., n]), posinf=0, neginf=0)
        upright = to_ras_order(Volume(image, dwi.grid))
        row[:] = upright.data.ravel()
    return rows.reshape(-1, *upright.grid.shape), upright.grid


def _denoise(volumes: Array, mask: Mask) -> None:
    # It takes seconds to import, and few runs need it.
    from dipy.denoise.localpca import mppca

    # A patch needs more voxels than there are volumes, and must fit into the image.
    radius = max(2, int(np.ceil((np.cbrt(len(volumes)) - 1) / 2)))
    radii = np.minimum(radius, (np.array(mask.shape) - 1) // 2)
    clean = mppca(np.moveaxis(volumes, 0, -1), mask=mask, patch_radius=radii, suppress_warning=True)
    reached = mask & clean.any(axis=-1)
    volumes[:, reached] = clean[reached].T
