"""Read a T1w, segment and rate it, and write the results."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TypeVar, cast

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.template import coarse_grid, load_template
from bidsapp.checks import Finding
from bidsapp.checks.mri_files import WRAP_AROUND
from bidsapp.checks.tissue import CLIPPED_INTENSITIES, MP2RAGE, NO_T1W
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.dataset.names import FALLBACK_CONTRASTS
from bidsapp.dataset.products import Image, Product
from bidsapp.dataset.reading.mri.anatomical import read_echoes
from bidsapp.dataset.reading.mri.nifti import Frame, LoadedImage, read_header, read_volume
from bidsapp.dataset.text import json_text
from bidsapp.dataset.writing import itk
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.nifti_writer import MNI_CODE
from bidsapp.dataset.writing.rounding import to_bits, to_step
from bidsapp.errors import UserError
from bidsapp.methods import UnusableImageError
from bidsapp.methods.quality import rate_quality, volume_error_ml
from bidsapp.methods.tissue import (
    ClippedImageError,
    TemplateMaps,
    TemplateWarp,
    TissueResult,
    TissueSettings,
    has_noisy_background,
    segment_tissue,
    warp_to_template,
)
from bidsapp.stages import tissue as stage
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.job import Job
from bidsapp.stages.tissue import extras
from bidsapp.stages.tissue.companions import (
    lesion_metrics,
    lesion_rows,
    name_contrasts,
    read_companions,
    write_companions,
)
from bidsapp.stages.tissue.figures import draw_tissue_figures
from bidsapp.stages.tissue.places import warned_places
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.rescale import average_into

_TISSUES = {1: "GM", 2: "WM", 3: "CSF"}
# Of the brain's mean. That adds an error of 0.1 % at most, where a scan's own noise is over 1 %.
_INTENSITY_STEP = 1 / 256
# The fractions in the scan's space have this step too.
_FRACTION_STEP = 1 / 256
# The Jacobian is kept within 0.4 %.
_JACOBIAN_BITS = 8
# Peak memory: a fixed part for the working grid
_BASE_MB = 1100
# A part for each voxel of the input
_MB_PER_VOXEL = 4.4e-5
# A companion adds its maps on the working grid, its own voxels and its copy on the T1w's grid.
_COMPANION_MB = 200
_COMPANION_MB_PER_VOXEL = 1.2e-5
# Given maps and a stand-in's are a few more images on the scan's grid.
_GIVEN_MB_PER_VOXEL = 3e-5
_LISTED_LESIONS = 10
# The method's findings that are listed with those of the scan's file
_OF_THE_IMAGE = {MP2RAGE.code, WRAP_AROUND.code, NO_T1W.code}
_Product = TypeVar("_Product", bound=Product)


def run(job: Job[TissueSettings]) -> Outcome:
    job.progress("reading", 0.0)
    scan, _ = run_parallel(lambda: read_echoes(job.scan), load_template)
    try:
        return _process(job, scan)
    except ClippedImageError:
        raise
    except UnusableImageError as error:
        # What is wrong with the file is the likeliest cause.
        causes = [finding.message for finding in scan.findings if finding.is_warning]
        raise UnusableImageError(" ".join([*causes, str(error)])) from error


def _process(job: Job[TissueSettings], scan: LoadedImage) -> Outcome:
    grid = scan.volume.grid
    companions = read_companions(job)
    repairs, of_given = extras.read_given(job)
    tissue = segment_tissue(
        scan.volume.data,
        grid.voxel_to_world,
        contrast=job.scan.suffix if job.scan.suffix in FALLBACK_CONTRASTS else "T1w",
        second_inversion=_read_second_inversion(job, scan.volume.data),
        flair=companions.images.pop("FLAIR", None),
        t2w=companions.images.pop("T2w", None),
        brain_mask=(repairs.mask.data, repairs.mask.grid.voxel_to_world) if repairs.mask else None,
        segmentation=repairs.tissues,
        undo_wrap_around=True,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.02 + 0.75 * share),
    )
    frame = replace(scan.frame, voxel_to_world=tissue.voxel_to_world)
    name_contrasts(job, tissue)
    job.writer.contrasts += extras.name_given(repairs)
    del repairs

    job.progress("rating quality", 0.8)
    quality, warped = run_parallel(
        lambda: rate_quality(**tissue.rating_inputs), lambda: warp_to_template(tissue)
    )
    findings = (
        *_of_the_image(job, scan, tissue),
        *of_given,
        *companions.findings,
        *(finding for finding in tissue.findings if finding.code not in _OF_THE_IMAGE),
        *quality.findings,
    )
    volumes = {metric.key: round(getattr(tissue, metric.key), 3) for metric in stage.VOLUMES}
    ratings = {metric.key: getattr(quality, metric.key) for metric in stage.RATINGS}
    ratings |= {key: round(value, 4) for key, value in ratings.items() if isinstance(value, float)}
    regions = [
        asdict(region)
        | {"volume_error_ml": volume_error_ml(region.index, region.volume_ml, ratings)}
        for region in tissue.region_volumes
    ]

    job.progress("writing and drawing", 0.85)
    (pictures, stack), *_ = run_parallel(
        lambda: draw_tissue_figures(tissue, warped),
        lambda: _write_native(job.writer, tissue, frame),
        lambda: _write_warped(job.writer, warped, tissue.contrast),
        lambda: write_companions(job.writer, tissue, frame),
        lambda: _write_transforms(job.writer, tissue.warp, tissue.contrast),
        lambda: extras.write_extras(job, tissue, frame),
    )
    job.writer.file(stage.ATLAS, json_text(aseg.DESCRIPTION))
    job.writer.table(stage.REGION_TABLE, regions)
    job.writer.json(stage.RATINGS_FILE, ratings)

    details = {
        "shape": list(grid.shape),
        stage.ROLLS.key: list(tissue.rolled_voxels),
        "voxel_mm": grid.spacing_mm.round(2).tolist(),
        "regions": regions,
        "checks": tissue.checks,
        "stack": stack,
        "places": warned_places(tissue),
        "companions": companions.paths,
        "lesions": lesion_rows(tissue)[:_LISTED_LESIONS],
        stage.TEMPLATE_TO_WORLD.key: tissue.warp.affine.tolist(),
        "working_mm": np.round(tissue.working_mm, 2).tolist(),
    }
    metrics = {**volumes, **ratings, **lesion_metrics(tissue), **extras.agreement(job, tissue)}
    metrics |= {
        "contrasts": "+".join(job.writer.contrasts),
        stage.IS_STRIPPED.key: tissue.skull_stripped,
    }
    return Outcome(findings=findings, metrics=metrics, pictures=pictures, details=details)


def _read_second_inversion(job: Job[TissueSettings], image: Array) -> tuple[Array, Array] | None:
    """Read it only if the image needs it. Otherwise it is no source of the outputs."""
    if not (second := job.companion(stage.SECOND_INVERSION)):
        return None
    if not has_noisy_background(image):
        job.writer.sources.remove(second.uri)
        return None
    volume = read_volume(second).volume
    return volume.data, volume.grid.voxel_to_world


def _of_the_image(
    job: Job[TissueSettings], scan: LoadedImage, tissue: TissueResult
) -> list[Finding]:
    """List what was wrong with the scan's file, and how its image was mended."""
    # The reader can only guess where the brain is, so the method's measure of clipping stands.
    findings = [finding for finding in scan.findings if finding.code != CLIPPED_INTENSITIES.code]
    for finding in tissue.findings:
        if finding.code == MP2RAGE.code and (second := job.companion(stage.SECOND_INVERSION)):
            findings.append(MP2RAGE.finding(name=second.relative.name))
        elif finding.code in _OF_THE_IMAGE:
            findings.append(finding)
    return findings


def _of(product: _Product, contrast: str) -> _Product:
    return (
        cast(_Product, stage.BY_CONTRAST[product](contrast))
        if contrast in FALLBACK_CONTRASTS
        else product
    )


def _write_native(writer: DerivativeWriter, tissue: TissueResult, frame: Frame) -> None:
    writer.image(
        _of(stage.CORRECTED, tissue.contrast),
        _intensities(tissue.corrected, tissue.brain_mask),
        frame,
        SkullStripped=tissue.skull_stripped,
    )
    writer.image(stage.MASK, tissue.brain_mask, frame)
    writer.image(stage.LABELS, tissue.labels, frame)
    writer.label_names(stage.LABELS, _TISSUES)
    writer.image(stage.REGIONS, tissue.regions, frame)
    writer.label_names(stage.REGIONS, aseg.NAMES)
    fractions = {"GM": tissue.gm, "WM": tissue.wm, "CSF": tissue.csf, "WMH": tissue.wmh}
    for name, fraction in fractions.items():
        writer.image(stage.FRACTION(name), fraction, frame)


def _write_warped(writer: DerivativeWriter, warped: TemplateMaps, contrast: str) -> None:
    frame = Frame(warped.voxel_to_world, MNI_CODE, (1.0, 1.0, 1.0))
    writer.image(
        _of(stage.WARPED, contrast), _intensities(warped.corrected, warped.wm > 0.5), frame
    )
    writer.image(stage.JACOBIAN, to_bits(warped.jacobian, _JACOBIAN_BITS), frame)

    fine = Grid(warped.gm.shape, warped.voxel_to_world)

    def write_small(product: Image, values: Array, grid: Grid) -> None:
        place = Frame(grid.voxel_to_world, MNI_CODE, tuple(grid.spacing_mm))
        writer.image(product, average_into(Volume(values, fine), grid), place)

    for name, fraction in {"GM": warped.gm, "WM": warped.wm, "CSF": warped.csf}.items():
        plain, modulated = np.clip(fraction, 0, 1), fraction * warped.jacobian
        writer.image(stage.WARPED_FRACTION(name), to_step(plain, _FRACTION_STEP), frame)
        writer.image(stage.MODULATED(name), to_step(modulated, _FRACTION_STEP), frame)
        if name == "GM":
            write_small(stage.SMALL_GM, plain, fine.with_spacing(4))
            write_small(stage.SMALL_MODULATED, modulated, coarse_grid(2))


def _intensities(image: Array, brain: Mask) -> Array:
    """Round an image so that it compresses. A zero still means that nothing was measured there."""
    sample = np.abs(image[::3, ::3, ::3][brain[::3, ::3, ::3]])
    if not sample.any():
        return image
    rounded = to_step(image, _INTENSITY_STEP * float(sample.mean()))
    is_lost = (rounded == 0) & (image != 0)
    rounded[is_lost] = to_bits(image[is_lost], 1)
    return rounded


def _write_transforms(writer: DerivativeWriter, warp: TemplateWarp, contrast: str) -> None:
    writer.file(_of(stage.TO_TEMPLATE, contrast), itk.to_template_bytes(warp))
    writer.file(_of(stage.FROM_TEMPLATE, contrast), itk.from_template_bytes(warp))


def _peak_mb(job: Job[TissueSettings]) -> float:
    voxels, peak_mb = job.voxel_count(), float(_BASE_MB)
    if not isinstance(working_mm := job.settings.working_mm, str):
        peak_mb /= min(working_mm, 1) ** 3
    if (
        job.files(stage.REPAIRS)
        or job.files(stage.REFERENCE)
        or job.scan.suffix in FALLBACK_CONTRASTS
    ):
        peak_mb += _GIVEN_MB_PER_VOXEL * voxels
    for scan in filter(None, map(job.companion, stage.COMPANIONS)):
        # An unreadable one gets its warning when the stage runs.
        with suppress(UserError):
            companion_voxels = math.prod(read_header(scan)[0])
            peak_mb += _COMPANION_MB + _COMPANION_MB_PER_VOXEL * (voxels + companion_voxels)
    return peak_mb + _MB_PER_VOXEL * voxels


def _check(job: Job[TissueSettings]) -> None:
    for file in job.scan.files:
        read_header(file)
    extras.check_given(job)


STEPS = Steps(
    settings=TissueSettings,
    run=run,
    peak_mb=_peak_mb,
    check=_check,
    causes=extras.causes,
)
