"""What is void of a participant's results, from their records.

It is worked out whenever records are read, so it holds for those of earlier releases too. The
records themselves keep the raw values.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.checks import Finding
from bidsapp.checks.measures import RATES, SINCE_FIRST
from bidsapp.checks.voids import LABELS, Reason, Voids, reasons_of
from bidsapp.dataset.products import Table
from bidsapp.dataset.records import SHARES, Record
from bidsapp.stages.declaration import Stage

# In the details of a voided record: the tables that are wholly void, by their `measure`
VOID_TABLES = "void_tables"


class Voiding:
    """What is void in one participant's `records`. Of two for a stage and scan, the last counts."""

    def __init__(self, records: Iterable[Record], stages: Mapping[str, Stage]) -> None:
        self._stages = stages
        self._done = {
            (_scan_of(share), share.stage): share
            for record in records
            for share in record.by_scan()
            if share.status == "done" or (share.fingerprint and share is record)
        }

    def of(self, record: Record) -> Voids:
        """Find what is void by a record's findings, and by those of the stages under it."""
        if record.status != "done":
            return Voids()
        shares = [x for x in record.by_scan() if x.status == "done" and SHARES in record.details]
        if shares and _scan_of(record) not in map(_scan_of, shares):
            return Voids(reason for share in shares for reason in self._reasons(share))
        return Voids([*self._reasons(record), *self._of_other_scans(record, shares)])

    def applied(self, record: Record) -> Record:
        """Give the record as the user sees it, with None for what is void."""
        if record.status != "done":
            return record
        stage, voids, details = self._stages[record.stage], self.of(record), dict(record.details)
        for key, table in stage.reported.items():
            if key in details:
                details[key] = [voids.row(table.measure, row) for row in details[key]]
        details[VOID_TABLES] = [table.measure for table in stage.tables if _is_void(table, voids)]
        if SHARES in details:
            shares = zip(details[SHARES], record.by_scan(), strict=True)
            details[SHARES] = [x | {"metrics": self._metrics(share)} for x, share in shares]
        return replace(record, metrics=self._metrics(record), details=details)

    def reasons_shown(self, record: Record) -> list[Reason]:
        """List the reasons that concern a measure of the record's own stage."""
        names = list(self._stages[record.stage].each_measure())
        return [reason for reason in self.of(record).reasons if any(map(reason.concerns, names))]

    def _metrics(self, record: Record) -> dict[str, Any]:
        return self.of(record).metrics(record.stage, record.metrics)

    def _reasons(self, record: Record) -> Iterator[Reason]:
        earlier = list(
            filter(None, (self._done.get((_scan_of(record), x)) for x in record.built_on))
        )
        parts = (part for source in (*earlier, record) for part in (source.details, source.metrics))
        stored = {key: value for part in parts for key, value in part.items()}
        stored |= (
            record.details.get("checks", {}) | record.metrics | {"contrasts": record.contrasts}
        )
        findings = list(map(_finding, record.findings))
        yield from reasons_of(self._stages[record.stage].checks, findings, stored)
        for source in earlier:
            yield from self._reasons(source)

    def _of_other_scans(self, record: Record, shares: Iterable[Record]) -> Iterator[Reason]:
        """Yield the reasons that reach one scan's share from the others'.

        A rate rests on all scans, and a change on those of the first session too.
        """
        first = record.metrics.get("first_session")
        for other in (share for share in shares if _scan_of(share) != _scan_of(record)):
            is_first = first in PurePosixPath(other.source).parts
            shared = set(self._reasons(record))
            for reason in (reason for reason in self._reasons(other) if reason not in shared):
                yield replace(reason, within=RATES)
                if is_first:
                    yield replace(reason, within=SINCE_FIRST)


def _scan_of(record: Record) -> PurePosixPath:
    return record.scan(Path()).beside("")


def _is_void(table: Table, voids: Voids) -> bool:
    return all(voids.has(f"{table.measure}.{key}") for key in table.columns if key not in LABELS)


def _finding(stored: Mapping[str, Any]) -> Finding:
    parts = stored.get("parts", ())
    return Finding(stored["code"], stored["message"], stored["is_warning"], tuple(parts))
