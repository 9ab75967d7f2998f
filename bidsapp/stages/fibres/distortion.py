"""Gather what can show a series' distortion, and say why if nothing did."""

from bidsapp.checks.distortion import (
    DISTORTION,
    DISTORTION_METADATA,
    FIELD_REJECTED,
    PREPROCESSED,
    SOURCE_SKIPPED,
)
from bidsapp.dataset.finding.field_maps import is_preprocessed, passed_over
from bidsapp.dataset.reading.mri.field_sources import (
    Described,
    describe,
    describe_axes,
    telling_keys,
)
from bidsapp.methods import Finding
from bidsapp.methods.fibres import Acquisition, FibreSettings
from bidsapp.stages.fibres import ANATOMY, FIELD
from bidsapp.stages.job import Job

_DISTORTION_CODES = {check.code for check in (DISTORTION, DISTORTION_METADATA, FIELD_REJECTED)}


def _corrects_distortion(job: Job[FibreSettings]) -> bool:
    return FIELD in job.stage.roles and not is_preprocessed(job.scan)


def describe_sources(job: Job[FibreSettings]) -> Described:
    """Describe the series' acquisition, as far as the run may correct it."""
    if not _corrects_distortion(job):
        return Described(Acquisition() if is_preprocessed(job.scan) else describe_axes(job.scan))
    has_t1w = bool(job.companion(ANATOMY))
    return describe(job.scan, job.files(FIELD), job.settings.b0_threshold, has_t1w=has_t1w)


def causes(job: Job[FibreSettings]) -> list[object]:
    """List what the correction depends on, so that a change repeats the stage."""
    return [_corrects_distortion(job), *map(telling_keys, (job.scan, *job.files(FIELD)))]


def explain(job: Job[FibreSettings], source: str, findings: list[Finding]) -> list[Finding]:
    """If no pair or map served, name those that were passed over. Say if the T1w did not either."""
    if source in ("pair", "fieldmap"):
        return []
    notes, cause = [], "field maps are ignored"
    if _corrects_distortion(job):
        files = job.files(FIELD)
        reasons = passed_over(job.scan, job.surroundings(FIELD), files)
        notes = [SOURCE_SKIPPED.finding(error=reason) for reason in reasons]
        has_t1w = bool(job.companion(ANATOMY))
        cause = "none of the session's other images serves"
        if not (notes or files or has_t1w):
            cause = "there is no field map, reversed series or T1w"
    if source == "t1w" or _DISTORTION_CODES & {finding.code for finding in findings}:
        return notes
    return [
        *notes,
        (PREPROCESSED if is_preprocessed(job.scan) else DISTORTION).finding(cause=cause),
    ]
