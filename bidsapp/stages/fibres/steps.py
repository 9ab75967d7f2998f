"""Model a diffusion series, and draw and write its fibres."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.checks.fibres import (
    GRADIENTS_REPAIRED,
    SLAB_OUTSIDE,
    T1W_EMPTY,
    T1W_FILE,
    T1W_MIRRORED,
    T1W_MISMATCH,
    T1W_UNREADABLE,
)
from bidsapp.checks.mri_files import HANDEDNESS_CONFLICT
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map, run_parallel
from bidsapp.dataset.finding.field_maps import is_preprocessed
from bidsapp.dataset.reading.mri.anatomical import read_companion
from bidsapp.dataset.reading.mri.field_sources import Described
from bidsapp.dataset.reading.mri.gradients import GradientError, judge_inherited
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.reading.mri.series import read_table, read_whole_series
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.nifti_writer import streamed_nifti
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.fibres import (
    FibrePainter,
    FibreResult,
    FibreSettings,
    NoTensorError,
    Slab,
    TissueMaps,
    align_t1w,
    checked_gradients,
    find_regions,
    has_contrast,
    model_fibres,
)
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.fibres import ANATOMY, SLAB, VOLUME, distortion
from bidsapp.stages.fibres.figures import colour_fa, draw_checks, labelled, on_slab
from bidsapp.stages.fibres.writing import write_corrections, write_maps, write_regions, write_series
from bidsapp.stages.job import Job, NotApplicableError
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import PLANES

# The report's slabs, as shares of the brain's width from its middle.
_OFFSETS = np.linspace(-0.32, 0.32, 9)
# The fibres stand out only against a T1w that is darker than they are.
_ANATOMY_BRIGHTNESS = 0.55
_BASE_MB = 1300
_MB_PER_VALUE = 4.5e-6


def check(job: Job[FibreSettings]) -> None:
    """Raise NotApplicableError if the gradient table alone rules out a tensor."""
    try:
        table = read_table(job.scan, job.settings.b0_threshold)
        checked_gradients(table.bvals, table.directions, job.settings.b0_threshold)
    except GradientError as error:
        raise NotApplicableError(str(error)) from error
    except NoTensorError as error:
        raise NotApplicableError(f"{job.scan.on_disk}: {error}") from error


def run(job: Job[FibreSettings]) -> Outcome:
    """Correct and model the series, and write its maps, regions and pictures."""
    job.progress("reading", 0.0)
    findings: list[Finding] = []
    described = distortion.describe_sources(job)
    t1w = _read_t1w(job, findings, is_needed=described.acquisition.may_use_t1w)
    fibres, frame = _model(job, described, t1w, findings)
    maps = TissueMaps.of(fibres)
    job.progress("registering the atlas" + " and the T1w" * bool(t1w), 0.55)
    backdrop, (regions, on_regions), _ = run_parallel(
        lambda: _place_t1w(job, fibres, maps, t1w, findings),
        lambda: find_regions(maps),
        lambda: write_maps(job.writer, fibres, frame),
    )
    write_regions(job.writer, fibres, regions, frame)
    fused = backdrop if job.settings.fusion != "none" else None

    job.progress("placing glyphs", 0.65)
    painter = FibrePainter(
        fibres.peaks, fibres.voxel_to_world, extent=fibres.mask, settings=job.settings
    )
    job.progress("drawing slabs", 0.75)
    (pictures, positions_mm), checks = run_parallel(
        lambda: _draw_slabs(job, fibres, painter, fused),
        lambda: draw_checks(fibres, backdrop, regions),
    )
    findings += [*on_regions, *_write_requested(job, painter, fused, frame)]

    metrics = {
        "model": fibres.model,
        "sh_order": fibres.order,
        "shell": fibres.shell,
        "gradients_plausible": fibres.gradients_plausible,
        "distortion_source": fibres.distortion_source,
        **{key: float(f"{value:.4g}") for key, value in fibres.checks.items()},
        **_details(fibres),
        "preprocessed": is_preprocessed(job.scan),
        "t1w": str(job.files(ANATOMY)[0].relative) if fused else None,
        "pixel_mm": round(float(painter.fine_to_world[0, 0]), 4),
        "white_amplitude": round(painter.white_amplitude, 4),
    }
    return Outcome(
        findings=findings,
        metrics=metrics,
        pictures=checks | pictures,
        details={"positions_mm": positions_mm},
    )


def _model(
    job: Job[FibreSettings], described: Described, t1w: Volume | None, findings: list[Finding]
) -> tuple[FibreResult, Frame]:
    loaded, settings, acquisition = read_whole_series(job.scan), job.settings, described.acquisition
    table = read_table(job.scan, settings.b0_threshold)
    if is_preprocessed(job.scan):
        settings = replace(settings, motion_correction=False)
    try:
        fibres = model_fibres(
            loaded.volume.data,
            loaded.volume.grid.voxel_to_world,
            table.bvals,
            table.directions,
            t1w=(t1w.data, t1w.grid.voxel_to_world) if t1w else None,
            acquisition=acquisition,
            take_series=lambda series: write_series(job.writer, series, loaded.frame),
            overwrite_dwi=True,
            settings=settings,
            progress=lambda step, share: job.progress(step, 0.02 + 0.6 * share),
        )
    except NoTensorError as error:
        raise NotApplicableError(f"{job.scan.on_disk}: {error}") from error
    write_corrections(job.writer, fibres, loaded.frame, acquisition.phase_axis)
    on_table = judge_inherited(table.findings, is_aligned=fibres.gradients_aligned)
    findings[:0] = [*fibres.findings, *described.findings, *loaded.findings, *on_table]
    findings += distortion.explain(job, fibres.distortion_source, findings)
    return fibres, loaded.frame


def _details(fibres: FibreResult) -> dict[str, Any]:
    tissues, smoothing = fibres.tissues, fibres.csd_smoothing
    return {
        "shells": fibres.shells,
        "csd_shells": list(fibres.csd_shells),
        "csd_tissues": int(fibres.model == "csd" if tissues is None else tissues.any(axis=0).sum()),
        "csd_smoothing": None if smoothing is None else float(f"{smoothing:.3g}"),
        "slices_replaced": list(map(list, fibres.replaced_slices)),
        "tensor_bvals": [round(b) for b in fibres.tensor_bvals],
        "volumes_left_out": list(fibres.left_out),
        "volumes_relabelled": list(fibres.relabelled),
        "table_repaired": GRADIENTS_REPAIRED.code in (finding.code for finding in fibres.findings),
        "gain_corrected": list(fibres.gain_changes),
        "field_images": list(fibres.field_images),
    }


def _read_t1w(
    job: Job[FibreSettings], findings: list[Finding], *, is_needed: bool
) -> Volume | None:
    if not (scan := job.companion(ANATOMY)) or (job.settings.fusion == "none" and not is_needed):
        return None
    try:
        loaded = read_companion(scan)
    except UserError as error:
        findings.append(T1W_UNREADABLE.finding(error=error))
        return None
    # Only its sides and its place matter here.
    findings += [
        T1W_FILE.finding(fault=finding.message)
        for finding in loaded.findings
        if finding.code == HANDEDNESS_CONFLICT.code
    ]
    if not has_contrast(loaded.volume.data):
        findings.append(T1W_EMPTY.finding(name=scan.relative))
        return None
    return loaded.volume


def _place_t1w(
    job: Job[FibreSettings],
    fibres: FibreResult,
    maps: TissueMaps,
    t1w: Volume | None,
    findings: list[Finding],
) -> Volume | None:
    if t1w is None:
        return None
    backdrop, match = align_t1w(maps, t1w, fibres.t1w_match)
    if refusal := match.refusal(T1W_MISMATCH, T1W_MIRRORED, name=job.files(ANATOMY)[0].relative):
        findings.append(refusal)
    return backdrop


def _draw_slabs(
    job: Job[FibreSettings], fibres: FibreResult, painter: FibrePainter, t1w: Volume | None
) -> tuple[dict[str, bytes], dict[str, list[float]]]:
    grid, colours = Grid(fibres.mask.shape, fibres.voxel_to_world), colour_fa(fibres)
    brain_mm = grid.points_mm(fibres.mask)
    positions_mm = {plane: _positions_mm(brain_mm[:, axes[0]]) for plane, axes in PLANES.items()}

    def draw(which: tuple[str, int]) -> dict[str, bytes]:
        plane, number = which
        slab = painter.slab(plane, positions_mm[plane][number])
        versions = _versions(slab, t1w, job.settings)
        if number == len(_OFFSETS) // 2:
            _write_slab(job.writer, slab, plane, "", versions)
        versions["fa"] = on_slab(slab, colours, grid, step=2)
        return {
            f"{plane}{number}{kind}": labelled(picture, slab, plane, "webp")
            for kind, picture in versions.items()
        }

    drawn = parallel_map(draw, [(plane, n) for plane in PLANES for n in range(len(_OFFSETS))])
    return {name: picture for pictures in drawn for name, picture in pictures.items()}, positions_mm


def _positions_mm(coordinates_mm: Array) -> list[float]:
    """Space the report's slabs so that the middle one halves the brain."""
    middle_mm, (low_mm, high_mm) = (
        coordinates_mm.mean(),
        np.quantile(coordinates_mm, (0.002, 0.998)),
    )
    positions_mm = np.clip(middle_mm + _OFFSETS * (high_mm - low_mm), low_mm, high_mm)
    return [round(float(position_mm), 1) for position_mm in positions_mm]


def _versions(slab: Slab, t1w: Volume | None, settings: FibreSettings) -> dict[str, Array]:
    if t1w is None:
        return {"": slab.picture()}
    anatomy = _ANATOMY_BRIGHTNESS * on_slab(slab, t1w.data[None], t1w.grid)[..., 0]
    return {"": slab.picture(), "fused": slab.picture(anatomy, settings.fusion)}


def _write_slab(
    writer: DerivativeWriter, slab: Slab, plane: str, place: str, versions: dict[str, Array]
) -> None:
    for kind, picture in versions.items():
        placed = {"PixelToWorld": slab.pixel_to_world.round(5).tolist()}
        writer.file(SLAB(plane, place, kind), labelled(picture, slab, plane, "png"), **placed)


def _write_requested(
    job: Job[FibreSettings], painter: FibrePainter, t1w: Volume | None, frame: Frame
) -> Iterator[Finding]:
    for plane in PLANES:
        for position_mm in getattr(job.settings, f"{plane}_mm"):
            try:
                slab = painter.slab(plane, position_mm)
            except ValueError as error:
                yield SLAB_OUTSIDE.finding(error=error)
                continue
            place = f"{position_mm:+g}".replace("+", "Plus").replace("-", "Minus").replace(".", "p")
            _write_slab(job.writer, slab, plane, place, _versions(slab, t1w, job.settings))
    if job.settings.volume != "none":
        job.progress("drawing the whole volume", 0.95)
        coloured, pixel_mm = job.settings.volume == "colour", painter.fine_to_world[0, 0]
        fine = Frame(painter.fine_to_world, frame.code, (pixel_mm,) * 3)
        content = streamed_nifti(painter.slices(coloured=coloured), painter.shape, fine, coloured)
        job.writer.file(VOLUME, content)


STEPS = Steps(
    settings=FibreSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VALUE * job.voxel_count(),
    check=check,
    causes=distortion.causes,
)
