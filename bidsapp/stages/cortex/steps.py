"""Reconstruct the cortex from the tissue stage's maps, and write its surfaces and measures."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from bidsapp.anatomy.ribbon import Ribbon, middle_median
from bidsapp.anatomy.standard_meshes import resample_to_fslr
from bidsapp.atlas import PARCELLATIONS
from bidsapp.atlas.fsaverage import DESCRIPTION, SIDES, load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.parcellations import load_parcellation
from bidsapp.checks import Finding
from bidsapp.checks.cortex import REGION_CUT_OFF
from bidsapp.checks.tissue import BRAIN_CUT_OFF
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.compute.threads import parallel_map, run_parallel
from bidsapp.dataset.text import json_text
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.cifti import dense_scalar_bytes
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.rounding import to_bits
from bidsapp.methods.cortex import CortexResult, CortexSettings, Hemisphere, reconstruct_cortex
from bidsapp.methods.quality import cortex_errors
from bidsapp.methods.tissue import ends_of_the_data
from bidsapp.stages import tissue
from bidsapp.stages.cortex import (
    ALIGNED_SPHERE,
    ATLAS,
    AVERAGE_MAP,
    FSLR_MAP,
    MAP,
    MEASURES,
    PARCEL_TABLE,
    PER_HEMISPHERE,
    RATIO_MAP,
    REGION_TABLE,
    REGIONS,
    SMOOTHED_MAP,
    SMOOTHED_THICKNESS,
    SURFACE,
)
from bidsapp.stages.cortex.figures import draw_cortex_figures
from bidsapp.stages.cortex.parcels import MeasuredHemisphere, parcel_rows, regional_rows
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.job import Job
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.stages.subject_folder.cortex_part import write_cortex
from bidsapp.stages.tissue.places import central_point
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.packing import SHOWN_STEP_MM, in_spiral_order, rounded_vertices
from bidsapp.volume.grid import Box, Volume, bounding_box
from bidsapp.volume.resample import sample_points

_PER_HEMISPHERE = [metric.key for metric in PER_HEMISPHERE]
_REPORTED = ("hemi", "name", "thickness_mm", "area_mm2", "volume_mm3", "thickness_error_mm")
# Enough for the method, and to show the skull in the pictures.
_MARGIN_MM = 16.0
# Peak memory: a fixed part, and a part for each voxel of the input.
_BASE_MB = 1900
_MB_PER_VOXEL = 2.5e-5

# A vertex moves by 0.004 mm at most along each axis, a fiftieth of the surfaces' own error.
_STEP_MM = 1 / 128
_STEPS_MM = {
    **dict.fromkeys(("white", "midthickness", "pial", "sphere", "registered_sphere"), _STEP_MM),
    "inflated": SHOWN_STEP_MM,
}
# Within 0.2 %, or 0.004 mm of a usual thickness
_MAP_BITS = 9


def run(job: Job[CortexSettings]) -> Outcome:
    job.progress("reading", 0.0)
    template_to_world = np.array(job.detail(tissue.TEMPLATE_TO_WORLD))
    box, (gm, wm, regions) = _read_tissue(job)
    t1w = job.reader.image(tissue.CORRECTED)
    around = Volume(as_float32(t1w.data[box]), t1w.grid.cropped(box))
    cortex = reconstruct_cortex(
        gm.data,
        wm.data,
        regions.data,
        regions.grid.voxel_to_world,
        template_to_world=template_to_world,
        t1w=around.data,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.02 + 0.8 * share),
    )

    job.progress("writing and drawing", 0.82)
    labels = job.reader.image(tissue.LABELS)
    stored = parallel_map(_as_stored, list(cortex.hemispheres.values()))
    cortex = replace(cortex, hemispheres=dict(zip(cortex.hemispheres, stored, strict=True)))
    cortex = replace(cortex, findings=(*cortex.findings, *_cut_regions(job, cortex, t1w)))
    ratios = _write_ratios(job, cortex) if job.has(tissue.RATIO) else {}
    ratings = job.earlier[job.scan, tissue.STAGE.name].metrics
    regional = regional_rows({hemi: side.regions for hemi, side in cortex.hemispheres.items()})
    rows = [row | cortex_errors(row, ratings) for row in regional]
    folder = SubjectFolder(job, t1w, labels.data)
    refusal = folder.refusal()
    checks = {SIDES[hemi]: side.checks for hemi, side in cortex.hemispheres.items()}

    def write() -> None:
        files = product((_write_surfaces, _write_maps), cortex.hemispheres.items())
        run_parallel(*(partial(store, job.writer, *side) for store, side in files))
        job.writer.file(ATLAS, json_text(DESCRIPTION))
        job.writer.table(REGION_TABLE, rows)
        run_parallel(
            *(partial(store, job.writer, cortex) for store in (_write_parcels, _write_fslr_maps))
        )
        if not refusal:
            voids = job.voids(cortex.findings, {"checks": checks})
            write_cortex(folder, cortex.hemispheres, regions, voids)

    pictures, _ = run_parallel(
        lambda: draw_cortex_figures(cortex, around, wm, regions, template_to_world, ratios), write
    )
    details = {
        "regions": [{key: row.get(key) for key in _REPORTED} for row in rows],
        "checks": checks,
        "places": _warned_places(cortex),
    }
    findings, metrics = (*cortex.findings, *refusal), _metrics(cortex)
    return Outcome(findings=findings, metrics=metrics, pictures=pictures, details=details)


def _read_tissue(job: Job[CortexSettings]) -> tuple[Box, list[Volume]]:
    """Read GM, WM and regions. Keep only the part around the brain, a third of a usual scan."""
    maps = job.reader.images(tissue.FRACTION("GM"), tissue.FRACTION("WM"), tissue.REGIONS)
    box = bounding_box(maps[2].data > 0, int(_MARGIN_MM / maps[2].grid.spacing_mm.min()))
    return box, [whole.cropped(box) for whole in maps]


def _cut_regions(job: Job[CortexSettings], cortex: CortexResult, t1w: Volume) -> list[Finding]:
    """Warn of the regions that reach the cut, if the tissue stage found the brain cut off."""
    of_tissue = job.earlier[job.scan, tissue.STAGE.name].findings
    if not any(finding["code"] == BRAIN_CUT_OFF.code for finding in of_tissue):
        return []
    ends = Volume(as_float32(ends_of_the_data(t1w)), t1w.grid)
    regions = []
    for hemi, side in cortex.hemispheres.items():
        # Stripping may follow the pial surface.
        points_mm = side.white if job.detail(tissue.IS_STRIPPED) else side.pial
        is_cut = (sample_points(ends, points_mm) > 0) | ~t1w.grid.contains(points_mm)
        for number, name in load_average(hemi).names.items():
            cut_in_region = is_cut[side.labels == number]
            if number and cut_in_region.size and REGION_CUT_OFF.fails(cut_in_region.mean()):
                regions.append((hemi, name))
    names = ", ".join(f"{SIDES[hemi]} {name}" for hemi, name in regions)
    return [REGION_CUT_OFF.finding(parts=map(" ".join, regions), regions=names)] if regions else []


def _warned_places(cortex: CortexResult) -> dict[str, list[float]]:
    places = {}
    for hemi, name in cortex.doubtful_regions:
        side = cortex.hemispheres[hemi]
        numbers = {region: number for number, region in load_average(hemi).names.items()}
        if (inside := side.labels == numbers[name]).any():
            places[f"{SIDES[hemi].capitalize()} {name}"] = central_point(side.midthickness[inside])
    return places


def _metrics(cortex: CortexResult) -> dict[str, float | None]:
    """Gather the metrics. Totals over the brain are missing unless both hemispheres are there."""
    left, right = (
        cortex.hemispheres[hemi].summary
        if hemi in cortex.hemispheres
        else dict.fromkeys(_PER_HEMISPHERE, np.nan)
        for hemi in SIDES
    )
    area_mm2 = left["area_mm2"] + right["area_mm2"]
    values = {
        "thickness_mm": sum(
            summary["thickness_mm"] * summary["area_mm2"] for summary in (left, right)
        )
        / area_mm2,
        "area_mm2": area_mm2,
        "volume_mm3": left["volume_mm3"] + right["volume_mm3"],
        **{f"left_{key}": left[key] for key in _PER_HEMISPHERE},
        **{f"right_{key}": right[key] for key in _PER_HEMISPHERE},
    }
    return {key: None if np.isnan(value) else round(value, 4) for key, value in values.items()}


def _write_ratios(job: Job[CortexSettings], cortex: CortexResult) -> dict[str, Array]:
    image = job.reader.image(tissue.RATIO)
    ratios = {
        hemi: middle_median(
            image, Ribbon.from_arrays(side.white, side.pial, side.faces, side.labels)
        )
        for hemi, side in cortex.hemispheres.items()
    }
    for hemi, values in ratios.items():
        job.writer.file(RATIO_MAP(hemi), gifti.shape_xml(values, hemi, "t1wt2wratio"))
    return ratios


def _write_surfaces(writer: DerivativeWriter, hemi: str, hemisphere: Hemisphere) -> None:
    def xml(vertices: Array, kind: str) -> str:
        return gifti.surface_xml(Mesh(vertices, hemisphere.faces), hemi, kind)

    for kind in SURFACE.variants:
        writer.file(SURFACE(hemi, kind), xml(getattr(hemisphere, kind), kind))
    writer.file(ALIGNED_SPHERE(hemi), xml(hemisphere.registered_sphere, "sphere"))


def _write_maps(writer: DerivativeWriter, hemi: str, hemisphere: Hemisphere) -> None:
    for kind, maps in (
        (MAP, hemisphere.measures),
        (AVERAGE_MAP, hemisphere.fsaverage5),
        (SMOOTHED_MAP, hemisphere.fsaverage5_smoothed),
    ):
        for key, values in maps.items():
            suffix = MEASURES[key][0]
            is_tested = kind is SMOOTHED_MAP and suffix == "thickness"
            file = SMOOTHED_THICKNESS if is_tested else kind
            writer.file(file(hemi, suffix), gifti.shape_xml(values, hemi, suffix))
    atlas = load_average(hemi)
    content = gifti.label_xml(hemisphere.labels, hemi, "DK", atlas.names, atlas.colours)
    writer.file(REGIONS(hemi), content, SpatialReference=writer.sources[0])
    writer.label_names(REGIONS(hemi), atlas.names)


def _write_parcels(writer: DerivativeWriter, cortex: CortexResult) -> None:
    sides = {
        hemi: MeasuredHemisphere(
            hemi,
            side.registered_sphere,
            side.faces,
            side.white,
            side.pial,
            side.labels,
            side.measures,
        )
        for hemi, side in cortex.hemispheres.items()
    }
    for name in PARCELLATIONS:
        atlas = {hemi: load_parcellation(name, hemi) for hemi in SIDES}
        writer.table(PARCEL_TABLE(name), parcel_rows(atlas, sides))


def _write_fslr_maps(writer: DerivativeWriter, cortex: CortexResult) -> None:
    resampled = {
        hemi: resample_to_fslr(
            side.measures, side.labels > 0, side.registered_sphere, load_fslr(hemi)
        )
        for hemi, side in cortex.hemispheres.items()
    }
    for key in next(iter(resampled.values())):
        suffix = MEASURES[key][0]
        maps = {hemi: by_key[key] for hemi, by_key in resampled.items()}
        writer.file(FSLR_MAP(suffix), dense_scalar_bytes(maps, suffix))


def _as_stored(hemisphere: Hemisphere) -> Hemisphere:
    """Bring it into the order and the precision of its files, which then compress well."""
    order, faces = in_spiral_order(Mesh(hemisphere.midthickness, hemisphere.faces))
    surfaces = {
        name: rounded_vertices(Mesh(getattr(hemisphere, name).take(order, axis=0), faces), step_mm)
        for name, step_mm in _STEPS_MM.items()
    }
    measures = {
        key: to_bits(values[order], _MAP_BITS).astype(float)
        for key, values in hemisphere.measures.items()
    }
    ordered = replace(hemisphere, faces=faces, labels=hemisphere.labels[order], measures=measures)
    return replace(ordered, **surfaces)  # type: ignore[arg-type]


STEPS = Steps(
    settings=CortexSettings,
    run=run,
    peak_mb=lambda job: _BASE_MB + _MB_PER_VOXEL * job.voxel_count(),
)
