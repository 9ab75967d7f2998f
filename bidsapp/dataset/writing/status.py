"""One small file for each participant, from which a platform or a script learns how a run went."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.dataset.annex import is_tracked
from bidsapp.dataset.records import Record, read_records
from bidsapp.dataset.text import json_text
from bidsapp.dataset.writing.atomic import write_atomically


def write_status(
    output_dir: Path,
    label: str,
    status: str,
    exit_code: int | None,
    planned: Iterable[tuple[str, str]],
) -> None:
    """Write a participant's status file.

    `planned` lists this run's scans and stages. Those of earlier runs come from the records.
    """
    records: dict[tuple[str, str], Record | None] = dict.fromkeys(planned)
    # A file that has had two names has a record under each.
    stored = sorted(read_records(output_dir, label), key=lambda record: record.status != "skipped")
    records |= {(record.source, record.stage): record for record in stored}
    tasks = [_task(source, stage, record) for (source, stage), record in records.items()]
    participant, report = f"sub-{label}", f"sub-{label}.html"
    # Scripts without a JSON parser rely on this `status` being the first.
    content = {
        "participant_id": participant,
        "status": status,
        "exit_code": exit_code,
        "version": __version__,
        "warnings": sum(len(task["warnings"]) for task in tasks),
        "report": report if is_tracked(output_dir / report) else None,
        "tasks": tasks,
    }
    path = output_dir / participant / "logs" / f"{participant}_status.json"
    write_atomically(path, json_text(content))


def _task(source: str, stage: str, record: Record | None) -> dict[str, Any]:
    findings = record.findings if record and record.status == "done" else []
    return {
        "source": source,
        "stage": stage,
        "status": record.status if record else "waiting",
        "error": record.error or None if record else None,
        "seconds": record.seconds if record else None,
        "warnings": [
            {"code": finding["code"], "message": finding["message"]}
            for finding in findings
            if finding["is_warning"]
        ],
    }
