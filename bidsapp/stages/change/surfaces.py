"""Reconstruct the participant's mean cortex once, and fit it to each scan."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.checks.change import DOUBTFUL_MESH
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing import gifti
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.methods import Finding
from bidsapp.methods.change import ChangeResult, ChangeSettings, VisitFit
from bidsapp.methods.cortex import (
    CortexResult,
    CortexSettings,
    Hemisphere,
    SessionFitter,
    TissueGain,
    reconstruct_cortex,
)
from bidsapp.stages import change as stage
from bidsapp.stages import cortex
from bidsapp.stages.change.figures import draw_thickness_change
from bidsapp.stages.change.timeline import Timeline
from bidsapp.stages.cortex.parcels import regional_rows
from bidsapp.stages.job import Job
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import transform_points


class FollowedCortex(NamedTuple):
    """The cortex in all scans. `rows` are their regional tables, without expected errors."""

    rows: dict[Scan, list[dict[str, Any]]]
    findings: list[Finding]
    pictures: dict[str, bytes]


def follow_cortex(
    job: Job[ChangeSettings], timeline: Timeline, change: ChangeResult
) -> FollowedCortex:
    """Reconstruct and fit with the cortex stage's settings, and write surfaces and maps."""
    scans, anatomy = timeline.scans, change.anatomy
    settings = CortexSettings(**job.earlier[scans[0], cortex.STAGE.name].details["settings"])
    mean = reconstruct_cortex(
        anatomy.gm,
        anatomy.wm,
        change.regions,
        anatomy.grid.voxel_to_world,
        template_to_world=change.template_to_mean,
        settings=settings,
        progress=lambda step, share: job.progress(step, 0.42 + 0.35 * share),
    )
    job.progress("fitting the surfaces to each session", 0.78)
    regions: dict[tuple[Scan, str], Mapping[str, Mapping[str, float]]] = {}
    thickness_mm: dict[tuple[Scan, str], Array] = {}

    def follow(hemi: str) -> None:
        atlas, side = load_average(hemi), aseg.CORTEX[list(SIDES).index(hemi)]
        inner, outer = (
            TissueGain(*change.gains_at(border, side))
            for border in (change.borders.gm_wm, change.borders.csf_gm)
        )
        follower = SessionFitter(mean.hemispheres[hemi], atlas, inner, outer)
        for scan, fit in zip(scans, change.fits, strict=True):
            fitted = follower.follow(fit.number, fit.carried_mm, settings.smoothing_fwhm_mm)
            _write(job.writer.of(scan), hemi, fitted, fit)
            regions[scan, hemi] = fitted.regions
            thickness_mm[scan, hemi] = fitted.measures["thickness_mm"].astype(np.float32)
        content = gifti.label_xml(fitted.labels, hemi, "DK", atlas.names, atlas.colours)
        job.writer.file(stage.PARCELS(hemi), content)
        job.writer.label_names(stage.PARCELS(hemi), atlas.names)
        sphere = Mesh(fitted.registered_sphere, fitted.faces)
        job.writer.file(stage.ALIGNED_SPHERE(hemi), gifti.surface_xml(sphere, hemi, "sphere"))

    parallel_map(follow, list(mean.hemispheres))
    changes_mm = {
        hemi: thickness_mm[scans[-1], hemi]
        - np.mean([thickness_mm[x, hemi] for x in timeline.first], axis=0)
        for hemi in mean.hemispheres
    }
    return FollowedCortex(
        rows={
            scan: regional_rows({hemi: regions[scan, hemi] for hemi in mean.hemispheres})
            for scan in scans
        },
        findings=[
            DOUBTFUL_MESH.finding(parts=_voided_parts(finding, mean), fault=finding.message)
            for finding in mean.findings
            if finding.is_warning
        ],
        pictures={"changethickness": draw_thickness_change(mean.hemispheres, changes_mm)},
    )


def _voided_parts(finding: Finding, mean: CortexResult) -> list[str]:
    """List the parts that a finding voids: none for what disease causes, as a thin region."""

    def is_voided(part: str) -> bool:
        checks = mean.hemispheres[part[0]].checks
        sets = cortex.STAGE.checks.voiding(finding)
        return any(not voided.condition or voided.condition.holds(checks) for voided in sets)

    return list(filter(is_voided, finding.parts))


def _write(writer: DerivativeWriter, hemi: str, fitted: Hemisphere, fit: VisitFit) -> None:
    for kind in stage.SURFACE.variants:
        mesh = Mesh(transform_points(fit.steady_to_scan, getattr(fitted, kind)), fitted.faces)
        writer.file(stage.SURFACE(hemi, kind), gifti.surface_xml(mesh, hemi, kind))
    as_map = partial(gifti.shape_xml, part=hemi, name="thickness")
    writer.file(stage.THICKNESS(hemi), as_map(fitted.measures["thickness_mm"]))
    writer.file(stage.SMOOTHED_THICKNESS(hemi), as_map(fitted.fsaverage5_smoothed["thickness_mm"]))
