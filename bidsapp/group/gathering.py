"""Gather a study from the records that still hold, and from the dataset's scans and tables."""

import logging
import re
from dataclasses import asdict, replace
from pathlib import PurePosixPath

from bidsapp.dataset.finding.discovery import list_participants
from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.reading.tables.participants import Participants
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import json_digest
from bidsapp.errors import UserError
from bidsapp.group.study import Entry, Study
from bidsapp.planning.plan import unknown_sessions
from bidsapp.planning.standing import Results, Standing
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES
from bidsapp.stages.voiding import Voiding

_log = logging.getLogger(__name__)

_LONGEST_NAME = 40


def gather_study(options: Options, wanted: EntityFilter) -> Study:
    everyone = sorted(
        {*list_participants(options.output_dir), *list_participants(options.bids_dir)}
    )
    labels = [
        label for label in everyone if not options.participants or label in options.participants
    ]
    standing, entries, gone = Standing(options, STAGES), [], set[str]()
    for label in labels:
        results = standing.of(label)
        of_participant, removed = _entries(results, options)
        entries += of_participant
        gone |= removed
    stages = [name for name in STAGES if any(name in entry.records for entry in entries)]
    modalities = {STAGES[name].modality for name in stages}
    entries = [
        entry for entry in entries if entry.records or entry.scan.name.modality in modalities
    ]
    selected = [entry for entry in entries if wanted.accepts(entry.scan.relative)]
    stages = [name for name in stages if any(name in entry.records for entry in selected)]
    study = Study(options, everyone, selected, stages)
    if len(labels) < len(everyone) or len(selected) < len(entries):
        study.selection = _selection_name(options, wanted)
    study.tested_stages = [
        name
        for name in stages
        if name in (options.stages or STAGES)
        and STAGES[name].modality in (options.modalities or MODALITIES)
    ]
    if gone:
        # Their names stay out of the page, like everything else about them.
        _log.warning("No longer in the dataset: %s", ", ".join(sorted(gone)))
        study.notes.append(
            f"Scans that have results, but are no longer in the dataset: {len(gone)}. They are "
            "left out of all group files, and their own files stay in the output folder."
        )
    for message in unknown_sessions(options):
        study.warn(message)
    for label in sorted(set(options.participants) - set(everyone)):
        study.warn(f"There is no participant sub-{label}.")
    try:
        study.participants = Participants.read(options.bids_dir, everyone)
    except UserError as error:
        if options.model:
            raise
        _log.warning("%s", error)  # It may quote a name or a date.
        study.warn("The participants' tables cannot be read, and are left out. The log says why.")
    return study


def _entries(results: Results, options: Options) -> tuple[list[Entry], set[str]]:
    """List a participant's scans, also those without a record, and name those that are gone."""
    entries: dict[tuple[PurePosixPath, str], Entry] = {}

    def entry_of(scan: Scan) -> Entry:
        return entries.setdefault((scan.beside(""), str(scan.name.modality)), Entry(scan))

    lost = [record for record in results.gone if record.outputs or record.status == "done"]
    # Joined files bear the source of their first, which may once have had results of its own.
    gone = {(record.source, record.scan(options.bids_dir).stem) for record in lost}
    voiding = Voiding(results.records, STAGES)
    for record in (share for stored in results.records for share in stored.by_scan()):
        named = record.scan(options.bids_dir)
        if (record.source, named.stem) not in gone:
            scan = results.scans.get((named.folder, named.stem), named)
            entry_of(scan).records[record.stage] = _lightened(voiding.applied(record))
            entry_of(scan).voids[record.stage] = voiding.of(record)
    # The raw series of a preprocessed one is not missing.
    replaced = {
        (entry.scan.visit, "dwi")
        for entry in entries.values()
        if "desc" in entry.scan.name.entities
    }
    for scan in results.raw_scans:
        if (scan.visit, scan.name.modality) not in replaced:
            entry_of(scan)
    present = {str(file.relative) for entry in entries.values() for file in entry.scan.files}
    scans = {
        source for source in {x.source for x in lost} - present if "_" in PurePosixPath(source).name
    }
    return [entries[key] for key in sorted(entries)], scans


def _lightened(record: Record) -> Record:
    """Drop details and lists of files, most of a record's memory. PinWheels need details."""
    keys = ("settings", "scanner", "voxel_mm", "shells", "preprocessed", "surfaces")
    kept = {key: record.details[key] for key in keys if key in record.details}
    kept["contrasts"] = record.contrasts
    details = record.details if record.stage == "axons" else kept
    return replace(record, details=details, checksums={})


def _selection_name(options: Options, wanted: EntityFilter) -> str:
    labels, sessions = sorted(set(options.participants)), sorted(set(wanted.sessions))
    digest = json_digest([labels, asdict(replace(wanted, sessions=sessions))])
    named = {"participants": labels, "sessions": sessions, "filter": sorted(wanted.by_suffix)}
    words = " ".join(f"{key} {' '.join(values)}" for key, values in named.items() if values)
    plain = "-".join(re.findall("[A-Za-z0-9]+", words))[:_LONGEST_NAME]
    return f"{plain}_{digest[:8]}"
