"""Which participants and scans a run takes."""

import logging
from collections.abc import Collection
from dataclasses import replace

from bidsapp.dataset.discovery import find_scans, list_participants
from bidsapp.dataset.filters import EntityFilter
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.workflow.options import Options

_log = logging.getLogger(__name__)


def select_participants(options: Options) -> list[str]:
    return list(dict.fromkeys(options.participants or list_participants(options.bids_dir)))


def require_participant(options: Options, label: str) -> None:
    if "/" in label or not (options.bids_dir / f"sub-{label}").is_dir():
        message = f"{options.bids_dir} has no participant sub-{label}."
        raise UserError(message, ExitCode.NOTHING_SELECTED)


def select_scans(
    options: Options, label: str, modalities: Collection[str], wanted: EntityFilter
) -> list[Scan]:
    """A modality that has a dataset of its own, a preprocessed one, is taken only from there."""
    elsewhere = {"dwi": options.dwi_dir} if options.dwi_dir and "dwi" in modalities else {}
    scans = find_scans(options.bids_dir, label, set(modalities) - set(elsewhere), wanted)
    for modality, folder in elsewhere.items():
        if (folder / f"sub-{label}").is_dir():
            found = find_scans(folder, label, [modality], wanted)
            scans += [replace(scan, is_raw=False) for scan in found]
        else:
            _log.warning("%s has no sub-%s, so its %s is left out.", folder, label, modality)
    if not scans:
        _log.warning("sub-%s has no %s image to process.", label, " or ".join(modalities))
    return scans
