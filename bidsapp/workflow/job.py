"""What a stage consists of, what it is given, and what it gives back."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.dataset.derivatives import DerivativeWriter
from bidsapp.dataset.earlier import DerivativeReader
from bidsapp.dataset.nifti import read_header
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.methods import Finding
from bidsapp.workflow.options import Options


class NotApplicableError(Exception):
    """The scan is sound, but not of a kind for this stage. The message says why."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """`progress` takes the name of the next step and the share of the stage that is done.

    `prerequisites` are the records of the stages that this one needs, by name. `companions`
    are the input files that it reads besides the scan.
    """

    scan: Scan
    settings: Any
    prerequisites: Mapping[str, Record]
    companions: Mapping[str, Path]
    reader: DerivativeReader
    writer: DerivativeWriter
    progress: Callable[[str, float], None]

    def voxel_count(self) -> int:
        """Of an MRI scan, in all its volumes."""
        return math.prod(read_header(self.scan, is_series=True)[0])

    def store_figures(self, pictures: Mapping[str, bytes]) -> dict[str, str]:
        """Write WebP pictures, and return their paths for the `Outcome`."""
        return {
            name: self.writer.figure(f"desc-{name}_{self.scan.suffix}.webp", picture)
            for name, picture in pictures.items()
        }

    def write_metrics(
        self, stage: str, metrics: Mapping[str, Any], findings: Sequence[Finding]
    ) -> None:
        warnings = [finding.message for finding in findings if finding.is_warning]
        self.writer.json(f"desc-{stage}_metrics", {**metrics, "warnings": warnings})

    def inherited_warnings(self, stage: str, harmless: Collection[str] = ()) -> list[Finding]:
        """One warning that points to those of a prerequisite, if it has any that matter here."""
        warned = [one["code"] for one in self.prerequisites[stage].findings if one["is_warning"]]
        codes = dict.fromkeys(code for code in warned if code not in harmless)
        message = f"The {stage} stage gave warnings ({', '.join(codes)}). They apply here too."
        return [Finding(f"doubtful_{stage}", message)] if codes else []


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`metrics` are the scan's row in the group table; `figures` and `details` fill its report."""

    findings: Sequence[Finding]
    metrics: dict[str, Any]
    figures: dict[str, str]
    details: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Steps:
    """What a stage's module provides.

    Attributes
    ----------
    settings
        The dataclass of its parameters.
    peak_mb
        The memory that a worker needs to `run` this job.
    companions
        The further input files that it reads, by name.
    check
        May refuse a scan from its headers, companions and settings, also in a dry run.
    summarise
        Pictures of all a participant's scans, for the report.
    """

    settings: type[Any]
    run: Callable[[Job], Outcome]
    peak_mb: Callable[[Job], float]
    companions: Callable[[Scan, Options], Mapping[str, Path]] = lambda *_: {}
    check: Callable[[Scan, Mapping[str, Path], Any], None] = lambda *_: None
    summarise: Callable[[Sequence[Record], Options], list[dict[str, Any]]] = lambda *_: []
