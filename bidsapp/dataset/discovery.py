"""Find the scans of the requested participants, without indexing anyone else."""

import logging
import os
import re
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from bids.layout import BIDSLayout, BIDSLayoutIndexer

from bidsapp.dataset.filters import EntityFilter, parse_entities
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_log = logging.getLogger(__name__)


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
    bids_dir: Path, participant: str, suffixes: Collection[str], wanted: EntityFilter
) -> list[Scan]:
    """One participant's images with these suffixes, in the order of their names."""
    folder = (bids_dir / f"sub-{participant}").absolute()
    # Rooted at the participant, pybids neither lists nor enters anyone else's folder.
    indexer = BIDSLayoutIndexer(
        validate=False,
        index_metadata=False,
        ignore=[re.compile(r"/\.|/(sourcedata|derivatives)(/|$)")],
    )
    layout = BIDSLayout(folder, validate=False, indexer=indexer)
    scans: dict[tuple[str, str], Scan] = {}
    files = layout.get(suffix=list(suffixes), extension=[".nii", ".nii.gz"])
    for file in sorted(files, key=lambda file: file.path, reverse=True):
        scan = Scan(bids_dir, PurePosixPath(folder.name, Path(file.relpath).as_posix()))
        entities = parse_entities(scan.relative)
        if not wanted.accepts(scan.relative):
            continue
        if entities.get("part", "mag") != "mag":
            _log.info("%s is skipped: it is not a magnitude image.", scan.relative)
        elif scan.stem.partition("_")[0] != folder.name or "datatype" not in entities:
            _log.warning("%s is skipped: its name or folder does not follow BIDS.", scan.relative)
        elif (twin := scans.setdefault((scan.stem, scan.suffix), scan)) is not scan:
            _log.warning("%s is skipped: %s has the same entities.", scan.relative, twin.relative)
    return list(reversed(scans.values()))
