"""Choose the scans that can be compared, compare them, and write each one's results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.change import (
    DIFFERENT_PERSON,
    NO_SECOND_SESSION,
    UNLIKE_SESSIONS,
)
from bidsapp.compute.resources import return_freed_memory
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.reading.tables.times import Times, read_times
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.nifti_writer import ALIGNED_CODE
from bidsapp.methods import Finding
from bidsapp.methods.change import (
    ChangeResult,
    ChangeSettings,
    Trajectory,
    Visit,
    group_by_person,
    measure_change,
)
from bidsapp.report.face import Face
from bidsapp.stages import change as stage
from bidsapp.stages import tissue
from bidsapp.stages.change.figures import draw_session, draw_trajectories, draw_volume_change
from bidsapp.stages.change.screening import acquisition, differences, too_poor
from bidsapp.stages.change.surfaces import follow_cortex
from bidsapp.stages.change.tables import curves, scan_metrics, volume_rows, with_errors
from bidsapp.stages.change.timeline import Timeline, arrange, session_of, short_name
from bidsapp.stages.declaration import Outcome, Share, Steps
from bidsapp.stages.job import Job
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline

# Peak memory: the cortex of the mean, a part for each scan, and reading the largest one.
_BASE_MB = 1800
_MB_PER_SCAN = 50
_MB_PER_VOXEL = 1e-5


def run(job: Job[ChangeSettings]) -> Outcome:
    times = read_times(job.members)
    records = {scan: job.earlier[scan, tissue.STAGE.name] for scan in job.members}
    left_out = too_poor(records) if job.settings.leave_out_poor else {}
    job.progress("reading and recognising", 0.0)
    ordered = [scan for scan in arrange(job.members, times).scans if scan not in left_out]
    visits = {scan: _read_visit(job, scan) for scan in ordered if job.stage.has_enough(ordered)}
    correlations, strangers = _recognise(visits)
    left_out |= strangers
    kept = [scan for scan in ordered if scan not in left_out]
    if job.stage.has_enough(kept):
        # From here on, only the comparison holds the scans, so that it can let them go.
        visits = {scan: visits[scan] for scan in kept}
        outcome = _compare(job, arrange(kept, times), times, visits)
    else:
        left_out |= {scan: NO_SECOND_SESSION.finding(name=short_name(scan)) for scan in kept}
        outcome = Outcome(findings=[], metrics={}, pictures={}, details={})
    shares = {
        scan: Share(findings=[reason], metrics={}, is_left_out=True)
        for scan, reason in left_out.items()
    }
    nothing = dict.fromkeys(metric.key for metric in job.stage.each_metric())
    return replace(
        outcome,
        findings=[*left_out.values(), *outcome.findings],
        shares={
            scan: replace(
                share, metrics={**nothing, **share.metrics, "likeness": correlations.get(scan)}
            )
            for scan, share in {**outcome.shares, **shares}.items()
        },
    )


def _read_visit(job: Job[ChangeSettings], scan: Scan) -> Visit:
    reader = job.reader.of(scan)
    fractions = map(tissue.FRACTION, ("GM", "WM", "WMH"))
    corrected, gm, wm, wmh, regions = reader.images(tissue.CORRECTED, *fractions, tissue.REGIONS)
    return Visit(
        corrected.data,
        corrected.grid.voxel_to_world,
        gm=gm.data,
        wm=wm.data,
        wmh=wmh.data,
        regions=regions.data,
        template_to_world=np.array(job.detail(tissue.TEMPLATE_TO_WORLD, scan)),
        skull_stripped=job.detail(tissue.IS_STRIPPED, scan),
    )


def _recognise(visits: Mapping[Scan, Visit]) -> tuple[dict[Scan, float], dict[Scan, Finding]]:
    """Find the strangers: all but the person with the most sessions, and in a tie everyone."""
    scans, groups = list(visits), group_by_person(list(visits.values()))
    people = [[scans[n] for n in group] for group in groups.members]
    counts = [len({scan.visit for scan in person}) for person in people]
    strangers = {}
    for person, count in zip(people, counts, strict=True):
        if count < max(counts) or counts.count(count) > 1:
            others = " or ".join(short_name(scan) for scan in scans if scan not in person)
            for scan in person:
                strangers[scan] = DIFFERENT_PERSON.finding(name=short_name(scan), others=others)
    return {
        scan: round(value, 3) for scan, value in zip(scans, groups.correlations, strict=True)
    }, strangers


def _compare(
    job: Job[ChangeSettings], timeline: Timeline, times: Times, visits: dict[Scan, Visit]
) -> Outcome:
    """Compare the scans and write it all. `visits` are emptied to make room for the cortex."""
    scans, names = timeline.scans, list(map(short_name, timeline.scans))
    records = {scan: job.earlier[scan, tissue.STAGE.name] for scan in scans}
    change = measure_change(
        [visits[scan] for scan in scans],
        age_years=times.any_age,
        names=names,
        settings=job.settings,
        progress=lambda step, share: job.progress(step, 0.08 + 0.3 * share),
    )
    findings = [*differences(records), *change.findings, *timeline.findings]
    job.progress("writing images", 0.38)
    pictures = _write_images(job, timeline, change, visits)
    return_freed_memory()
    cortex = follow_cortex(job, timeline, change)
    findings += cortex.findings

    job.progress("writing tables", 0.97)
    measured = [
        with_errors(fit, cortex.rows[scan], records[scan].metrics)
        for scan, fit in zip(scans, change.fits, strict=True)
    ]
    is_unlike = any(finding.code in UNLIKE_SESSIONS for finding in findings)
    first = [scans.index(scan) for scan in timeline.first]
    trajectory = Trajectory(change, measured, first=first, is_unlike=is_unlike)
    sessions = {"Sessions": list(dict.fromkeys(map(session_of, scans)))}
    for scan, measures in zip(scans, measured, strict=True):
        job.writer.of(scan).table(stage.VOLUME_TABLE, volume_rows(measures), **sessions)
        job.writer.of(scan).table(stage.CORTEX_TABLE, measures.cortex_rows, **sessions)
    if timeline.has_rates:
        job.writer.table(
            stage.RATE_TABLE, trajectory.regional_rates(timeline.years_in_order), **sessions
        )
    places = [timeline.years.get(scan, n) for n, scan in enumerate(scans)]
    pictures["changetrajectories"] = draw_trajectories(
        names, places, curves(trajectory), is_timed=bool(timeline.years)
    )
    return Outcome(
        findings=findings,
        metrics={},
        pictures=pictures | cortex.pictures,
        details=_details(scans, change, records),
        shares={
            scan: Share(findings=findings, metrics=scan_metrics(trajectory, timeline, n))
            for n, scan in enumerate(scans)
        },
    )


def _write_images(
    job: Job[ChangeSettings], timeline: Timeline, change: ChangeResult, visits: dict[Scan, Visit]
) -> dict[str, bytes]:
    """Write the images and return their pictures. Each visit then leaves `visits`."""
    grid, fits = change.anatomy.grid, dict(zip(timeline.scans, change.fits, strict=True))
    frame = Frame(grid.voxel_to_world, ALIGNED_CODE, tuple(grid.spacing_mm))
    template = {"SpatialReference": f"bids::{job.scan.beside(stage.ALIGNED.name)}"}
    first = np.mean([change.jacobian(fits[scan]) for scan in timeline.first], axis=0)
    shown = (change.regions > 0) & (change.regions != aseg.CSF) & change.anatomy.in_view
    face = Face.before(Volume(change.regions, grid), np.eye(3))
    mean, pictures = np.zeros(grid.shape, np.float32), {}
    for n, (scan, fit) in enumerate(fits.items()):
        visit, writer = visits.pop(scan), job.writer.of(scan)
        spline, seen = Spline(visit.image), Volume(visit.seen, visit.grid)
        aligned, warped = (
            spline.sampled(sampler, sampler.linear(seen) > 0.5)
            for sampler in (Sampler(grid, fit.steady_to_scan), fit.warp.to_fixed(grid))
        )
        mean += warped / len(fits)
        percent = np.where(shown, 100 * (change.jacobian(fit) / np.maximum(first, 0.1) - 1), 0)
        writer.image(stage.ALIGNED, aligned, frame, **template)
        writer.image(stage.VOLUME_CHANGE, percent, frame, **template)
        pictures[f"changesession{n}"] = draw_session(face.hidden_in(Volume(aligned, grid)))
    pictures["changemap"] = draw_volume_change(face.hidden_in(Volume(mean, grid)), percent)
    job.writer.image(stage.ALIGNED, mean, frame, **template)
    job.writer.image(stage.REGIONS, change.regions, frame, **template)
    job.writer.label_names(stage.REGIONS, aseg.NAMES)
    return pictures


def _details(
    scans: Sequence[Scan], change: ChangeResult, records: Mapping[Scan, Record]
) -> dict[str, Any]:
    return {
        "sessions": [
            {
                "name": short_name(scan),
                "grade": records[scan].metrics["grade"],
                "iqr_rps": records[scan].metrics["iqr_rps"],
                "motion_rps": records[scan].metrics.get("motion_rps"),
                "misfit": fit.residual,
            }
            for scan, fit in zip(scans, change.fits, strict=True)
        ],
        "in_view_share": change.in_view_share,
    }


def _causes(job: Job[ChangeSettings]) -> list[object]:
    """List what the tables contribute, so that a new column in one repeats nothing."""
    times = read_times(job.members)
    timeline = arrange(job.members, times)
    return [
        [(scan.stem, timeline.years.get(scan), acquisition(scan)) for scan in timeline.scans],
        [finding.code for finding in timeline.findings],
        timeline.error_years,
        job.settings.holds_skull(times.any_age),
    ]


def _peak_mb(job: Job[ChangeSettings]) -> float:
    count = len(job.members)
    return _BASE_MB + _MB_PER_SCAN * count + _MB_PER_VOXEL * job.voxel_count() / count


STEPS = Steps(settings=ChangeSettings, run=run, peak_mb=_peak_mb, causes=_causes)
