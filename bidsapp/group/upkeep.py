"""Remove the group files of earlier runs that no longer tell the truth about the study.

Each part of them notes what it rests on: the scans, and a digest of their results.
"""

import logging
from typing import Any

from bidsapp.dataset.group_folder import MODELS, RECORDS, SELECTIONS, GroupFolder
from bidsapp.dataset.names import parse_name
from bidsapp.dataset.text import json_digest
from bidsapp.dataset.writing.ledger import FileLedger
from bidsapp.group.study import Study

_log = logging.getLogger(__name__)


def basis_of(study: Study) -> dict[str, Any]:
    """Digest what the group's files rest on.

    `results` stands for the stages' results, and `comparison` also for who is compared how.
    """
    results = [
        (entry.identity["source"], name, record.status, record.fingerprint)
        for entry in study.entries
        for name, record in entry.records.items()
    ]
    columns = [study.texts(name, study.entries) for name in study.participants.names]
    left_out = [entry.left_out for entry in study.entries]
    return {
        "sources": [entry.identity["source"] for entry in study.entries],
        "results": json_digest(results),
        "comparison": json_digest([results, columns, left_out]),
    }


def remove_stale_parts(study: Study, renewed: set[str]) -> None:
    """Remove the files that no longer fit the study, but for the `renewed` parts."""
    folder, basis = study.folder, basis_of(study)
    present = set(map(_without_extension, basis["sources"]))

    def has_lost_scans(ledger: FileLedger) -> bool:
        sources = set(map(_without_extension, ledger.about.get("sources", ())))
        return not (ledger.is_whole and sources <= present)

    is_as_in_format_1 = not any(x.inputs for entry in study.entries for x in entry.records.values())
    for part in (part for part in folder.parts("atlas-*") if part not in renewed):
        ledger = folder.ledger(part)
        unknown = basis["results"] if is_as_in_format_1 else None
        if has_lost_scans(ledger) or ledger.about.get("results", unknown) != basis["results"]:
            folder.remove(part)
            _tell(study, f"The tables of {part}", "Give --atlas again.")
    for part in (part for part in folder.parts(f"{MODELS}/*") if part not in renewed):
        if has_lost_scans(ledger := folder.ledger(part)):
            folder.remove(part)
            _tell(study, f"The files of {part}", _again(ledger))
    for part in (part for part in folder.parts("statistics") if part not in renewed):
        ledger = folder.ledger(part)
        if not ledger.is_whole or ledger.about.get("comparison") != basis["comparison"]:
            folder.remove(part)
            _tell(study, "The statistics beside the tables", _again(ledger))
    selections = () if study.selection else (study.output_dir / RECORDS / SELECTIONS).glob("*/")
    for other in (GroupFolder(study.output_dir, path.name) for path in selections):
        if lost := [part for part in other.parts("**/*") if has_lost_scans(other.ledger(part))]:
            for part in lost:
                other.remove(part)
            _log.warning("Files in %s held scans that are gone, and were removed.", other.path)


def _tell(study: Study, what: str, advice: str) -> None:
    study.notes.append(message := f"{what} no longer fitted the study, and were removed. {advice}")
    _log.warning("%s", message)


def _again(ledger: FileLedger) -> str:
    model = ledger.about.get("model")
    return f'Give --model "{model}" again.' if model else "Give --model again."


def _without_extension(source: str) -> str:
    return source.removesuffix(parse_name(source).extension)
