"""Find the scans of the requested participants, without indexing anyone else."""

import logging
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path, PurePosixPath

from bidsapp.dataset.filters import EntityFilter
from bidsapp.dataset.names import MODALITIES, parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)

# Participant, session and datatype. The limit also ends a loop of linked folders.
_DEPTH = 3


def check_dataset(bids_dir: Path, *, skip_validation: bool) -> None:
    """Refuse only what makes the folder no BIDS dataset at all."""
    if not bids_dir.is_dir() or not os.access(bids_dir, os.R_OK | os.X_OK):
        message = f"The dataset {bids_dir} is not a readable folder. Check the path and any mount."
        raise UserError(message, ExitCode.UNREADABLE_INPUT)
    if skip_validation:
        return
    path = bids_dir / "dataset_description.json"
    try:
        description = read_json(path, ExitCode.INVALID_DATASET)
    except UserError as error:
        advice = "Give the top folder of a BIDS dataset, or add --skip-bids-validation."
        raise UserError(f"{error} {advice}", error.exit_code) from error
    for key in ("Name", "BIDSVersion"):
        if key not in description:
            _log.warning("%s lacks the key %s, which BIDS requires.", path, key)


def list_participants(folder: Path) -> list[str]:
    with os.scandir(folder) as entries:
        names = [
            entry.name for entry in entries if entry.name.startswith("sub-") and entry.is_dir()
        ]
    return sorted(name.removeprefix("sub-") for name in names)


def find_scans(
    bids_dir: Path, participant: str, modalities: Collection[str], wanted: EntityFilter
) -> list[Scan]:
    """One participant's images of these modalities, in the order of their names."""
    scans: dict[tuple[str, str], Scan] = {}
    found = [
        Scan(bids_dir, relative)
        for relative in _files_below(bids_dir, PurePosixPath(f"sub-{participant}"))
        if (name := parse_name(relative)).modality in modalities
        and name.extension in MODALITIES[str(name.modality)].extensions
        and wanted.accepts(relative)
    ]
    for scan in sorted(found, key=_preference):
        if not scan.name.is_magnitude:
            _log.info("%s is skipped: it is not a magnitude image.", scan.relative)
        elif not _follows_bids(scan):
            _log.warning("%s is skipped: its name or folder does not follow BIDS.", scan.relative)
        elif (twin := scans.setdefault(_identity(scan), scan)) is not scan:
            _log.warning("%s is skipped: %s has the same entities.", scan.relative, twin.relative)
    return sorted(_join_chunks(scans.values()), key=lambda scan: scan.relative)


def _files_below(bids_dir: Path, folder: PurePosixPath) -> Iterator[PurePosixPath]:
    try:
        entries = list(os.scandir(bids_dir / folder))
    except OSError as error:
        message = f"{bids_dir / folder} cannot be listed ({error.strerror}). Check its permissions."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error
    for entry in entries:
        if entry.name.startswith(".") or entry.name in ("sourcedata", "derivatives"):
            continue
        if not entry.is_dir() or entry.name.endswith(".ome.zarr"):
            yield folder / entry.name
        elif len(folder.parts) < _DEPTH:
            yield from _files_below(bids_dir, folder / entry.name)


def _identity(scan: Scan) -> tuple[str, str]:
    """Scans that share this would overwrite each other's outputs."""
    return scan.stem, scan.suffix if scan.name.modality == "micr" else str(scan.name.modality)


def _preference(scan: Scan) -> tuple[bool, int, PurePosixPath]:
    name = scan.name
    extensions = MODALITIES[str(name.modality)].extensions
    is_final = name.entities.get("desc", "preproc") == "preproc"
    return not is_final or scan.suffix == "UNIT1", extensions.index(name.extension), scan.relative


def _follows_bids(scan: Scan) -> bool:
    datatype = MODALITIES[str(scan.name.modality)].datatype
    return (
        scan.stem.partition("_")[0] == scan.relative.parts[0]
        and scan.relative.parent.name == datatype
    )


def _join_chunks(scans: Iterable[Scan]) -> Iterator[Scan]:
    """Outputs do not keep the suffix, so micrographs that differ in it alone gain ``mod``."""
    images: dict[PurePosixPath, dict[str, list[Scan]]] = {}
    for scan in scans:
        if scan.name.modality == "micr":
            stem = scan.relative.with_name(scan.name.stem("chunk", "desc"))
            images.setdefault(stem, {}).setdefault(scan.suffix, []).append(scan)
        else:
            yield scan
    for stem, by_suffix in images.items():
        for suffix, chunks in by_suffix.items():
            mod = f"_mod-{suffix}" if len(by_suffix) > 1 else ""
            whole = stem.with_name(f"{stem.name}{mod}_{suffix}{chunks[0].name.extension}")
            yield Scan(chunks[0].bids_dir, whole, tuple(sorted(one.relative for one in chunks)))
