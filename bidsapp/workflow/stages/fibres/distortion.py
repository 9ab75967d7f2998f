"""Gather what can show a series' distortion, and say why if nothing did."""

from bidsapp.checks.distortion import (
    DISTORTION,
    DISTORTION_METADATA,
    FIELD_REJECTED,
    PREPROCESSED,
)
from bidsapp.dataset.finding.field_maps import is_preprocessed
from bidsapp.dataset.reading.mri.field_maps import Described, describe, describe_axes, telling_keys
from bidsapp.methods import Finding
from bidsapp.methods.fibres import FibreSettings
from bidsapp.methods.fibres._acquisition import Acquisition
from bidsapp.workflow.job import Job
from bidsapp.workflow.stages import fibres as own

_DISTORTION_CODES = {one.code for one in (DISTORTION, DISTORTION_METADATA, FIELD_REJECTED)}


def _corrects_distortion(job: Job[FibreSettings]) -> bool:
    return own.FIELD in job.stage.roles and not is_preprocessed(job.scan)


def describe_sources(job: Job[FibreSettings]) -> Described:
    if not _corrects_distortion(job):
        return Described(Acquisition() if is_preprocessed(job.scan) else describe_axes(job.scan))
    has_t1w = bool(job.companion(own.ANATOMY))
    return describe(job.scan, job.files(own.FIELD), job.settings.b0_threshold, has_t1w=has_t1w)


def causes(job: Job[FibreSettings]) -> list[object]:
    return [_corrects_distortion(job), *map(telling_keys, (job.scan, *job.files(own.FIELD)))]


def explain(job: Job[FibreSettings], source: str, findings: list[Finding]) -> list[Finding]:
    if source != "none" or _DISTORTION_CODES & {one.code for one in findings}:
        return []
    cause = "there is no field map, reversed series or T1w that serves"
    cause = cause if _corrects_distortion(job) else "field maps are ignored"
    return [(PREPROCESSED if is_preprocessed(job.scan) else DISTORTION).found(cause=cause)]
