"""A whole longitudinal stage that only the tests know: each section's share of length."""

from dataclasses import dataclass

from bidsapp.checks import Checks
from bidsapp.dataset.products import Table, column
from bidsapp.stages import axons
from bidsapp.stages.declaration import Metric, Needs, Outcome, Share, Stage, Steps

SHARE = Table("desc-spread_share.tsv", "One row", {"share": column("Of all sections' length")})
CHECKS = Checks()
UNEVEN = CHECKS.add(
    "uneven",
    "One section has most of the length",
    "One section has most of the length.",
    "Look at it",
)


def load_steps():
    return STEPS


STAGE = Stage(
    name="spread",
    version="0.9.0",
    load=load_steps,
    modality="micr",
    is_longitudinal=True,
    needs=[Needs(axons.STAGE)],
    products=[SHARE],
    metrics=[Metric("total_um", "Length in all PinWheels", "um", family="totals")],
    checks=CHECKS,
    shown=["total_um"],
)


@dataclass(frozen=True)
class Settings:
    most_share: float = 0.9


def run(job):
    lengths = [sum(job.reader.of(scan).table(axons.PINWHEEL)["length_um"]) for scan in job.members]
    for scan, length in zip(job.members, lengths, strict=True):
        job.writer.of(scan).table(SHARE, [[length / sum(lengths)]])
    is_uneven = max(lengths) > job.settings.most_share * sum(lengths)
    findings = [UNEVEN.finding()] * is_uneven
    metrics = {"total_um": sum(lengths)}
    shares = dict.fromkeys(job.members, Share(findings=findings, metrics=metrics))
    return Outcome(findings=findings, metrics=metrics, pictures={}, details={}, shares=shares)


STEPS = Steps(settings=Settings, run=run, peak_mb=lambda job: 200)
