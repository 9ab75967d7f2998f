"""What each stage did with each scan. Resuming, reports and the group level read these records."""

import logging
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path, PurePosixPath
from typing import Any, Literal

from bidsapp.dataset.annex import is_tracked, require_fetched
from bidsapp.dataset.format_1 import is_of_format_1, report_checksums, upgraded_record
from bidsapp.dataset.pictures import archive_path
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import json_text, read_json
from bidsapp.dataset.writing.atomic import write_atomically
from bidsapp.dataset.writing.ledger import (
    Checksums,
    FileLedger,
    Ledger,
    has_content,
    remove_partial_files,
)
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

# In the details of a stage that compares scans: the fields in which each scan's record differs.
SHARES = "shares"


@dataclass(frozen=True, kw_only=True)
class Record:
    """The latest whole result of a stage, and in `status` whether it still holds.

    Attributes
    ----------
    stem
        The scan's `own_stem`.
    status
        "outdated" once something that the result was computed from has changed. With any status
        but "done", the result waits to be replaced, or for its inputs to come back.
    version, results_version
        The release that wrote it, and the last one that had changed this stage's results.
    fingerprint
        Stands for the inputs, parameters and `results_version`. Empty while files are replaced.
    fingerprint_recipe
        Only from format 1, whose fingerprints were made otherwise: the `settings` as they were
        hashed, and whether the hash `is_of_inputs_only`, without sidecars and other causes.
    built_on, members
        The stages whose results were used, and the stems of the scans.
    options
        Those of the command line that shaped the result, so that a later run can do without them.
    inputs
        The checksum, size and times of each input file, by its BIDS URI.
    dataset_inode
        Of the dataset's folder, which neither a move nor a mount changes.
    outputs, spare, checksums
        Paths below the output folder. ``--outputs minimal`` deletes the spare ones.
    methods, references
        The report's methods paragraph as plain text, written with the result, and what it cites.
    """

    stage: str
    source: str
    stem: str = ""
    status: Literal["running", "done", "failed", "outdated", "skipped"]
    version: str
    results_version: str = ""
    fingerprint: str = ""
    fingerprint_recipe: dict[str, Any] = field(default_factory=dict)
    built_on: list[str] = field(default_factory=list)
    members: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    dataset_inode: int | None = None
    error: str = ""
    seconds: float = 0.0
    outputs: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)
    checksums: Checksums = field(default_factory=dict)
    findings: list[dict[str, Any]] = field(default_factory=list)
    metrics: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    methods: str = ""
    references: list[str] = field(default_factory=list)

    @property
    def contrasts(self) -> list[str]:
        """The anatomical images that the result rests on."""
        return list(self.details.get("contrasts", ()))

    def scan(self, root: Path) -> Scan:
        return Scan(root, PurePosixPath(self.source), own_stem=self.stem)

    def by_scan(self) -> list["Record"]:
        """Split it into a record for each scan, if it holds their shares."""
        whole: dict[str, Any] = {"status": self.status, "error": self.error}
        shares = (x if self.status == "done" else x | whole for x in self.details.get(SHARES, ()))
        return [replace(self, **share) for share in shares] or [self]


class RecordLedger(Ledger):
    """The ledger of one stage and scan, kept in its record. `commit` stores the `result`."""

    def __init__(self, output_dir: Path, scan: Scan, stage: str) -> None:
        super().__init__(output_dir, record_path(output_dir, scan, stage))
        self._scan, self._stage = scan, stage
        self.result: Record | None = None

    def checksums(self) -> Checksums:
        record = read_record(self.output_dir, self._scan, self._stage)
        return record.checksums if record else {}

    def _of_others(self) -> tuple[Checksums, set[str]]:
        """Collect the checksums of the participant's other records, and their files in use.

        Stages share some files of the subject folder, and a renamed scan its predecessor's.
        """
        known: Checksums = {}
        in_use: set[str] = set()
        for record in read_records(self.output_dir, self._scan.participant):
            if (
                record_path(self.output_dir, record.scan(self.output_dir), record.stage)
                != self.path
            ):
                known |= {x: [*known.get(x, ()), *sums] for x, sums in record.checksums.items()}
                in_use.update(record.outputs if record.status in ("done", "running") else ())
        return known, in_use

    def _note(self, checksums: Checksums, *, is_final: bool) -> None:
        if self.result:
            noted = replace(self.result, checksums=checksums)
            unfinished = replace(noted, status="running", fingerprint="")
            write_record(self.output_dir, noted if is_final else unfinished)


def report_ledger(output_dir: Path, participant: str) -> FileLedger:
    """Open the ledger of the files that are made from all of a participant's records."""
    name = f"sub-{participant}"
    ledger = FileLedger(output_dir, output_dir / name / "logs" / f"{name}_files.json")
    if not is_tracked(ledger.path) and is_of_format_1(output_dir / f"{name}.html"):
        ledger.adopt(report_checksums(output_dir, participant))
    return ledger


def remove_leftovers(output_dir: Path, scan: Scan, before: float) -> None:
    """Remove what a killed run left of this scan's files. A newer one may be another job's."""
    name = scan.relative.parts[0]
    remove_partial_files(output_dir / scan.folder, f"{scan.stem}_", before)
    for prefix in (f"{scan.stem}_desc-", f"{name}_files", f"{name}_status"):
        remove_partial_files(output_dir / name / "logs", prefix, before)


def write_record(output_dir: Path, record: Record) -> None:
    write_atomically(
        record_path(output_dir, record.scan(output_dir), record.stage), json_text(asdict(record))
    )


def read_record(output_dir: Path, scan: Scan, stage: str) -> Record | None:
    path = record_path(output_dir, scan, stage)
    require_fetched([path])
    return _read(path) if path.is_file() else None


def record_paths(output_dir: Path, participant: str) -> list[Path]:
    """List a participant's records, and raise if any has not been fetched."""
    paths = sorted((output_dir / f"sub-{participant}" / "logs").glob("sub-*_record.json"))
    require_fetched(paths)
    return paths


def read_records(output_dir: Path, participant: str) -> list[Record]:
    """Read all of a participant's records, also those of sessions that other runs processed."""
    return [record for record in map(_read, record_paths(output_dir, participant)) if record]


def has_all_files(output_dir: Path, record: Record, *, with_spare: bool = False) -> bool:
    excused = set() if with_spare else set(record.spare)
    if not has_content(archive_path(output_dir, record.scan(output_dir))):
        excused -= set(record.figures.values())
    return all(has_content(output_dir / name) for name in record.outputs if name not in excused)


def record_path(output_dir: Path, scan: Scan, stage: str) -> Path:
    return output_dir / scan.relative.parts[0] / "logs" / f"{scan.stem}_desc-{stage}_record.json"


def _read(path: Path) -> Record | None:
    try:
        stored = read_json(path, ExitCode.BAD_DATA)
        if not stored.get("results_version"):
            stored = upgraded_record(stored, path)
        return Record(
            **{key.name: stored[key.name] for key in fields(Record) if key.name in stored}
        )
    except (UserError, TypeError, KeyError, AttributeError):
        _log.warning("%s is damaged and is ignored; run the participant level again.", path)
        return None
