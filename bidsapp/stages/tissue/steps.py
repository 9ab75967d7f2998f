"""Read a T1w, segment and rate it, and write the results."""

import math
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TypeVar, cast

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.template import coarse_grid, load_template
from bidsapp.checks.tissue import CLIPPED_INTENSITIES
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.dataset.names import STAND_INS
from bidsapp.dataset.products import Image, Product
from bidsapp.dataset.reading.mri.anatomical import read_echoes
from bidsapp.dataset.reading.mri.nifti import Frame, LoadedImage, read_header
from bidsapp.dataset.text import json_text
from bidsapp.dataset.writing import itk
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.nifti_writer import MNI_CODE
from bidsapp.dataset.writing.rounding import to_bits, to_step
from bidsapp.errors import UserError
from bidsapp.methods import UnusableImageError
from bidsapp.methods.quality import rate_quality
from bidsapp.methods.quality._errors import volume_error_ml
from bidsapp.methods.tissue import (
    TemplateMaps,
    TemplateWarp,
    TissueResult,
    TissueSettings,
    warp_to_template,
)
from bidsapp.methods.tissue._pipeline import segment
from bidsapp.methods.tissue._preparation.fallback_contrast import as_t1w
from bidsapp.methods.tissue._preparation.lost_values import ClippedImageError
from bidsapp.methods.tissue._preparation.working_grid import working_spacing_mm
from bidsapp.stages import tissue as own
from bidsapp.stages.job import Job, Outcome, Steps
from bidsapp.stages.tissue import extras
from bidsapp.stages.tissue.companions import (
    lesion_metrics,
    lesion_rows,
    name_contrasts,
    read_companions,
    write_companions,
)
from bidsapp.stages.tissue.figures import draw_tissue_figures
from bidsapp.stages.tissue.mending import mend_scan
from bidsapp.stages.tissue.places import warned_places, with_cut_structures
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.rescale import average_into

_TISSUES = {1: "GM", 2: "WM", 3: "CSF"}
# Of the brain's mean. That adds an error of 0.1 % at most, where a scan's own noise is over 1 %.
_INTENSITY_STEP = 1 / 256
# The fractions in the scan's space have this step too. The Jacobian is kept within 0.4 %.
_FRACTION_STEP, _JACOBIAN_BITS = 1 / 256, 8
# Peak memory: a fixed part for the working grid, and a part for each voxel of the input.
_BASE_MB, _MB_PER_VOXEL = 1100, 4.4e-5
# A companion adds its maps on the working grid, its own voxels and its copy on the T1w's grid.
_COMPANION_MB, _COMPANION_MB_PER_VOXEL = 200, 1.2e-5
# Given maps and a stand-in's are a few more images on the scan's grid.
_GIVEN_MB_PER_VOXEL = 3e-5
_LISTED_LESIONS = 10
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
        causes = [one.message for one in scan.findings if one.is_warning]
        raise UnusableImageError(" ".join([*causes, str(error)])) from error


def _process(job: Job[TissueSettings], scan: LoadedImage) -> Outcome:
    scan, rolls = mend_scan(job, scan)
    image, grid, notes = scan.volume.data, scan.volume.grid, []
    companions = read_companions(job)
    repairs, of_given = extras.read_given(job)
    stand_in = None
    if job.scan.suffix in STAND_INS:
        job.progress("turning the contrast over", 0.01)
        stand_in = as_t1w(image, grid.voxel_to_world, job.scan.suffix)

    tissue = segment(
        stand_in.t1w if stand_in else image,
        grid.voxel_to_world,
        repairs,
        job.settings,
        lambda step, share: job.progress(step, 0.02 + 0.75 * share),
        **companions.images,
    )
    companions.images.clear()
    rated = image, tissue.corrected
    if stand_in:
        rated = stand_in.t1w * stand_in.field, tissue.corrected
        corrected = np.nan_to_num(image) / stand_in.field
        tissue = replace(tissue, corrected=corrected, contrast=job.scan.suffix)
        notes.append(stand_in.finding)
    name_contrasts(job, tissue)
    job.writer.contrasts += extras.name_given(repairs)
    del repairs
    job.progress("rating quality", 0.8)
    fractions = {"gm": tissue.gm, "wm": tissue.wm, "csf": tissue.csf}
    if tissue.lesions and job.settings.hyperintensities != "registration":
        # They are grey on the T1w, and would pass for noise and bias in its WM.
        fractions |= {"gm": tissue.gm + tissue.wmh, "wm": tissue.wm - tissue.wmh}
    quality, warped = run_parallel(
        lambda: rate_quality(*rated, **fractions, spacing_mm=grid.spacing_mm),
        lambda: warp_to_template(tissue),
    )
    # The reader can only guess where the brain is, so the method's measure of clipping stands.
    of_the_file = [one for one in scan.findings if one.code != CLIPPED_INTENSITIES.code]
    findings = (
        *of_the_file,
        *notes,
        *of_given,
        *companions.findings,
        *with_cut_structures(tissue, image),
        *quality.findings,
    )
    volumes = {one.key: round(getattr(tissue, one.key), 3) for one in own.VOLUMES}
    ratings = {one.key: getattr(quality, one.key) for one in own.RATINGS}
    ratings |= {key: round(value, 4) for key, value in ratings.items() if isinstance(value, float)}
    regions = [
        asdict(one) | {"volume_error_ml": volume_error_ml(one.index, one.volume_ml, ratings)}
        for one in tissue.region_volumes
    ]

    job.progress("writing and drawing", 0.85)
    (pictures, stack), *_ = run_parallel(
        lambda: draw_tissue_figures(tissue, warped),
        lambda: _write_native(job.writer, tissue, scan.frame),
        lambda: _write_warped(job.writer, warped, tissue.contrast),
        lambda: write_companions(job.writer, tissue, scan.frame),
        lambda: _write_transforms(job.writer, tissue.warp, tissue.contrast),
        lambda: extras.write_extras(job, tissue, scan.frame),
    )
    job.writer.file(own.ATLAS, json_text(aseg.DESCRIPTION))
    job.writer.table(own.REGION_TABLE, regions)
    job.writer.json(own.RATINGS_FILE, ratings)

    details = {
        "shape": list(grid.shape),
        own.ROLLS.key: rolls.tolist(),
        "voxel_mm": grid.spacing_mm.round(2).tolist(),
        "regions": regions,
        "checks": tissue.checks,
        "stack": stack,
        "places": warned_places(tissue, image),
        "companions": companions.paths,
        "lesions": lesion_rows(tissue)[:_LISTED_LESIONS],
        own.TEMPLATE_TO_WORLD.key: tissue.warp.affine.tolist(),
        "working_mm": working_spacing_mm(grid.spacing_mm, job.settings.working_mm)
        .round(2)
        .tolist(),
    }
    metrics = {**volumes, **ratings, **lesion_metrics(tissue), **extras.agreement(job, tissue)}
    metrics |= {
        "contrasts": "+".join(job.writer.contrasts),
        own.IS_STRIPPED.key: tissue.skull_stripped,
    }
    return Outcome(findings=findings, metrics=metrics, pictures=pictures, details=details)


def _of(product: _Product, contrast: str) -> _Product:
    return cast(_Product, own.BY_CONTRAST[product](contrast)) if contrast in STAND_INS else product


def _write_native(writer: DerivativeWriter, tissue: TissueResult, frame: Frame) -> None:
    writer.image(
        _of(own.CORRECTED, tissue.contrast),
        _intensities(tissue.corrected, tissue.brain_mask),
        frame,
        SkullStripped=tissue.skull_stripped,
    )
    writer.image(own.MASK, tissue.brain_mask, frame)
    writer.image(own.LABELS, tissue.labels, frame)
    writer.label_names(own.LABELS, _TISSUES)
    writer.image(own.REGIONS, tissue.regions, frame)
    writer.label_names(own.REGIONS, aseg.NAMES)
    fractions = {"GM": tissue.gm, "WM": tissue.wm, "CSF": tissue.csf, "WMH": tissue.wmh}
    for name, fraction in fractions.items():
        writer.image(own.FRACTION(name), fraction, frame)


def _write_warped(writer: DerivativeWriter, warped: TemplateMaps, contrast: str) -> None:
    frame = Frame(warped.voxel_to_world, MNI_CODE, (1.0, 1.0, 1.0))
    writer.image(_of(own.WARPED, contrast), _intensities(warped.corrected, warped.wm > 0.5), frame)
    writer.image(own.JACOBIAN, to_bits(warped.jacobian, _JACOBIAN_BITS), frame)

    fine = Grid(warped.gm.shape, warped.voxel_to_world)

    def write_small(product: Image, values: Array, grid: Grid) -> None:
        place = Frame(grid.voxel_to_world, MNI_CODE, tuple(grid.spacing_mm))
        writer.image(product, average_into(Volume(values, fine), grid), place)

    for name, fraction in {"GM": warped.gm, "WM": warped.wm, "CSF": warped.csf}.items():
        plain, modulated = np.clip(fraction, 0, 1), fraction * warped.jacobian
        writer.image(own.WARPED_FRACTION(name), to_step(plain, _FRACTION_STEP), frame)
        writer.image(own.MODULATED(name), to_step(modulated, _FRACTION_STEP), frame)
        if name == "GM":
            write_small(own.SMALL_GM, plain, fine.with_spacing(4))
            write_small(own.SMALL_MODULATED, modulated, coarse_grid(2))


def _intensities(image: Array, brain: Mask) -> Array:
    """A zero still means that nothing was measured there."""
    sample = np.abs(image[::3, ::3, ::3][brain[::3, ::3, ::3]])
    if not sample.any():
        return image
    rounded = to_step(image, _INTENSITY_STEP * float(sample.mean()))
    is_lost = (rounded == 0) & (image != 0)
    rounded[is_lost] = to_bits(image[is_lost], 1)
    return rounded


def _write_transforms(writer: DerivativeWriter, warp: TemplateWarp, contrast: str) -> None:
    writer.file(_of(own.TO_TEMPLATE, contrast), itk.to_template_bytes(warp))
    writer.file(_of(own.FROM_TEMPLATE, contrast), itk.from_template_bytes(warp))


def _peak_mb(job: Job[TissueSettings]) -> float:
    voxels, peak_mb = job.voxel_count(), float(_BASE_MB)
    if not isinstance(working_mm := job.settings.working_mm, str):
        peak_mb /= min(working_mm, 1) ** 3
    if job.files(own.REPAIRS) or job.files(own.REFERENCE) or job.scan.suffix in STAND_INS:
        peak_mb += _GIVEN_MB_PER_VOXEL * voxels
    for scan in filter(None, map(job.companion, own.COMPANIONS)):
        # An unreadable one gets its warning when the stage runs.
        with suppress(UserError):
            own_voxels = math.prod(read_header(scan)[0])
            peak_mb += _COMPANION_MB + _COMPANION_MB_PER_VOXEL * (voxels + own_voxels)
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
