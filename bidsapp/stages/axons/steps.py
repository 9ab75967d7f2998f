"""Trace a section, and write its traces and PinWheel."""

import numpy as np

from bidsapp.checks.axons import NO_PLANE_STEP
from bidsapp.dataset.reading.microscopy.mosaic import Mosaic
from bidsapp.dataset.writing.trace_files import mask_png, swc_text
from bidsapp.methods.axons import (
    AxonSettings,
    measure_pinwheel,
    trace_axons,
)
from bidsapp.stages.axons import (
    MASK,
    TRACES,
)
from bidsapp.stages.axons.figures import draw_arbor, draw_axon_figures
from bidsapp.stages.axons.stack import summarise
from bidsapp.stages.axons.tables import choose_sholl, write_arbor, write_pinwheel
from bidsapp.stages.declaration import Outcome, Steps
from bidsapp.stages.job import Job, NotApplicableError

_NOT_LIGHT = {"TEM", "SEM", "uCT", "XPCT"}
_DARK_AXONS = {"BF", "PC", "DIC"}
_SECTIONED = {"CONF", "2PE", "MPE", "SPIM", "NLO", "CARS", "SR"}
_NEEDED_MB = 1500
# Beside one whole arbor lie only specks and twigs that the tracing did not join to it.
_LEAST_WHOLE_SHARE = 0.8


def check(job: Job[AxonSettings]) -> None:
    scan, settings = job.scan, job.settings
    if scan.suffix in _NOT_LIGHT:
        raise NotApplicableError(f"{scan.on_disk}: electron and X-ray microscopy are not handled.")
    Mosaic(scan, settings.channel, scan.suffix in _DARK_AXONS)


def run(job: Job[AxonSettings]) -> Outcome:
    scan, settings = job.scan, job.settings
    job.progress("reading", 0.0)
    mosaic = Mosaic(scan, settings.channel, scan.suffix in _DARK_AXONS)
    anatomy, layout = mosaic.anatomy, mosaic.anatomy.layout
    axons = trace_axons(
        mosaic,
        mosaic.pixel_um,
        plane_step_um=mosaic.plane_step_um,
        expects_dark=None if mosaic.is_negative else scan.suffix in _DARK_AXONS,
        is_sectioned=scan.suffix in _SECTIONED,
        settings=settings,
        progress=lambda step, share: job.progress(step, 0.02 + 0.75 * share),
    )
    wheel, findings = (
        measure_pinwheel(axons, layout, settings),
        [*axons.findings, *mosaic.findings()],
    )
    if mosaic.shape[0] > 1 and not mosaic.plane_step_um:
        findings.append(NO_PLANE_STEP.finding(count=mosaic.shape[0]))

    job.progress("writing", 0.8)
    mask = mask_png(axons, mosaic.shape[1:], mosaic.pixel_um)
    corner = {"OriginMicrometres": mosaic.origin_um.tolist()}
    job.writer.file(MASK, mask, **corner)
    both = ("", axons.traces, 0.0), ("3d", axons.traces_3d, mosaic.depth_um)
    for name, traces, depth_um in both:
        if traces:
            content = swc_text(traces, mosaic.origin_um, depth_um, settings.method == "broser")
            job.writer.file(TRACES(name), content)
    write_pinwheel(job.writer, wheel, anatomy.is_centred)
    sholl, sholl_about = choose_sholl(axons, mosaic, settings.sholl_um)
    metrics = {
        "length_um": axons.traces.length_um,
        "length_3d_um": axons.traces_3d.length_um if axons.traces_3d else None,
        "area_um2": axons.area_um2,
        "pinwheel_length_um": float(wheel.length_um.sum()),
        "contour_radius_um": float(wheel.contour_um.mean()),
        **write_arbor(job.writer, axons, mosaic, sholl),
    }
    for kind, range_um in (("", axons.length_range_um), ("_3d", axons.length_3d_range_um)):
        metrics[f"length{kind}_low_um"], metrics[f"length{kind}_high_um"] = range_um or (None, None)
    metrics = {key: value and round(value, 3) for key, value in metrics.items()}
    metrics["whole_arbor"] = axons.checks["whole_tree_share"] > _LEAST_WHOLE_SHARE
    about = {
        "centre_given": anatomy.is_centred,
        "centre_um": (mosaic.origin_um + layout.centre_um).round(2).tolist(),
        "sholl_about": sholl_about,
        "depth_um": anatomy.depth_um,
        "polarity": axons.polarity,
        "channel": mosaic.channel,
        "checks": axons.checks,
        "left_out": [
            {
                "kind": drawing.kind,
                "corner_um": (mosaic.origin_um + drawing.corner_um).round(2).tolist(),
                "size_um": np.round(drawing.size_um, 2).tolist(),
            }
            for drawing in axons.annotations
            if drawing.is_left_out
        ],
    }

    job.progress("drawing", 0.9)
    outlines = {name: layout.upright(points) for name, points in layout.barrels_um.items()}
    details = {
        "shape": list(mosaic.shape),
        "chunks": len(scan.files),
        "pixel_um": list(mosaic.pixel_um),
        "tissue_scale": _tissue_scale(job),
        "cell_length_um": wheel.length_um.round(3).tolist(),
        "cell_area_um2": wheel.area_um2.round(1).tolist(),
        "sholl_crossings": sholl.crossings.tolist(),
        "segments": wheel.segments | wheel.barrels,
        "barrels_um": {
            name: [outline.real.tolist(), outline.imag.tolist()]
            for name, outline in outlines.items()
        },
        "steps": {
            "channels": mosaic.channels,
            "has_exclusions": mosaic.has_exclusions,
            "working_pixel_um": axons.pixel_um,
            "plane_step_um": mosaic.plane_step_um,
            "fusion": axons.fusion,
            "is_projected": axons.is_projected,
        },
    }
    pictures = draw_axon_figures(axons, layout, wheel) | {"arbor": draw_arbor(axons, layout, sholl)}
    return Outcome(findings=findings, metrics=metrics | about, pictures=pictures, details=details)


def _tissue_scale(job: Job[AxonSettings]) -> float:
    """A length in the section, over that in the tissue before it shrank."""
    percent = job.scan.files[0].sidecar().get("TissueDeformationScaling")
    if isinstance(percent, int | float) and 1 < percent < np.inf:
        return percent / 100
    return 1.0


STEPS = Steps(
    settings=AxonSettings,
    run=run,
    peak_mb=lambda job: _NEEDED_MB,
    check=check,
    summarise=summarise,
)
