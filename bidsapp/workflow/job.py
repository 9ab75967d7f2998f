"""What a stage is given, and what it gives back."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bidsapp.dataset.derivatives import DerivativeWriter
from bidsapp.dataset.earlier import DerivativeReader
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.methods import Finding

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Job:
    """`progress` takes the name of the next step and the share of the stage that is done.

    `prerequisites` are the records of the stages that this one needs, by name.
    """

    scan: Scan
    settings: Any
    prerequisites: Mapping[str, Record]
    reader: DerivativeReader
    writer: DerivativeWriter
    progress: Callable[[str, float], None]
    memory_mb: float | None

    def warn_about_memory(self, needed_mb: float) -> None:
        if self.memory_mb and self.memory_mb < needed_mb:
            message = "%s needs about %.0f MB, more than was granted."
            _log.warning(message, self.scan.relative, needed_mb)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """`metrics` are the scan's row in the group table; `figures` and `details` fill its report."""

    findings: Sequence[Finding]
    metrics: dict[str, Any]
    figures: dict[str, str]
    details: dict[str, Any]
