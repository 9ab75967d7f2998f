"""An input file's checksum, with the size and times that spare reading it again."""

import os
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.dataset.scan import RAW, Scan
from bidsapp.errors import UserError

Stamp = dict[str, Any]
# Sidecars and gradient tables are smaller, and images seldom.
_SMALL_BYTES = 2**20


class Effort(Enum):
    """Which files are read: all, those touched since they were stamped, small ones, or none."""

    ALL = auto()
    TOUCHED = auto()
    SMALL = auto()
    NONE = auto()


def stamp_of(file: Scan, known: Stamp | None, effort: Effort) -> Stamp:
    """Stamp a file with its size, times and checksum.

    A file that is not read is taken to have its `known` content if it has that size.

    One that is out of reach is an error, unless it is known and only touched files are read.
    """
    try:
        stamp = _measure(file, file.path)
    except UserError:
        if known and effort is Effort.TOUCHED:
            return known
        raise
    is_read = {
        Effort.ALL: True,
        Effort.TOUCHED: not (known and stamp.items() <= known.items()),
        Effort.SMALL: stamp["bytes"] <= _SMALL_BYTES,
        Effort.NONE: False,
    }[effort]
    if is_read:
        return stamp | {"sha256": file.checksum(file.path)}
    is_alike = known and known.get("bytes") == stamp["bytes"]
    return stamp | {"sha256": known["sha256"] if known and is_alike else "not read"}


def compare_with_dataset(
    stamps: Mapping[str, Stamp], bids_dir: Path, effort: Effort
) -> dict[PurePosixPath, bool]:
    """Tell whether each of the dataset's files among `stamps` is unchanged, if within reach."""
    is_unchanged = {}
    for uri, known in stamps.items():
        _, dataset, relative = uri.split(":", 2)
        file = Scan(bids_dir, PurePosixPath(relative))
        if dataset == RAW and "bytes" in known and os.access(file.path, os.R_OK):
            is_unchanged[file.relative] = stamp_of(file, known, effort)["sha256"] == known["sha256"]
    return is_unchanged


def _measure(file: Scan, path: Path) -> Stamp:
    try:
        if path.is_dir():  # OME-Zarr
            parts = [_measure(file, child) for child in path.iterdir()]
            keys = ("bytes", "modified_ns", "changed_ns")
            return {key: sum(part[key] for part in parts) for key in keys}
        with path.open("rb") as opened:
            status = os.fstat(opened.fileno())
    except OSError as error:
        raise file.unreadable(path, error) from error
    times = {"modified_ns": status.st_mtime_ns, "changed_ns": status.st_ctime_ns}
    return {"bytes": status.st_size, **times}
