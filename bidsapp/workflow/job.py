"""What a stage is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from bidsapp.dataset.derivatives import DerivativeWriter
from bidsapp.dataset.scan import Scan
from bidsapp.methods import Finding


@dataclass(frozen=True, kw_only=True)
class Job:
    """`progress` takes the name of the next step and the share of the stage that is done."""

    scan: Scan
    settings: Any
    writer: DerivativeWriter
    progress: Callable[[str, float], None]
    memory_mb: float | None


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`metrics` are the scan's row in the group table; `figures` and `details` fill its report."""

    findings: Sequence[Finding]
    metrics: dict[str, Any]
    figures: dict[str, str]
    details: dict[str, Any]
