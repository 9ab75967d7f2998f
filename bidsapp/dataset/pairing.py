"""Find the image of another contrast that belongs to a scan."""

import math
from collections.abc import Sequence
from pathlib import Path

from bidsapp.dataset.inheritance import read_sidecar
from bidsapp.dataset.names import NIFTI
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError

_PD_SUFFIXES = ("PDw", "PDT2")


def find_pdw(t1w: Scan) -> Scan | None:
    """In the same session: the one with the most entities in common, then the earliest echo."""

    def rank(scan: Scan) -> tuple[float, ...]:
        echo = scan.name.entities.get("echo", "")
        return (
            _difference(t1w, scan),
            _PD_SUFFIXES.index(scan.suffix),
            _echo_seconds(scan),
            int(echo) if echo.isdecimal() else 0,
        )

    return min(magnitude_images(t1w, t1w.path.parent, _PD_SUFFIXES), key=rank, default=None)


def find_t1w(dwi: Scan) -> Scan | None:
    """In the same session, or outside any, where QSIPrep may put it. Never a warped one."""
    for folder in (dwi.path.parents[1], dwi.bids_dir / dwi.relative.parts[0]):
        candidates = [
            scan
            for scan in magnitude_images(dwi, folder / "anat", ["T1w"])
            if scan.name.entities.get("space") in (None, dwi.name.entities.get("space"))
        ]
        if candidates:
            return min(candidates, key=lambda scan: _difference(dwi, scan))
    return None


def find_second_inversion(t1w: Scan) -> Scan | None:
    """Of an MP2RAGE acquisition, in the same folder."""
    candidates = magnitude_images(t1w, t1w.path.parent, ["MP2RAGE"])
    seconds = [one for one in candidates if one.name.entities.get("inv", "").lstrip("0") == "2"]
    return min(seconds, key=lambda scan: _difference(t1w, scan), default=None)


def magnitude_images(scan: Scan, folder: Path, suffixes: Sequence[str]) -> list[Scan]:
    """Those in one folder of the scan's dataset."""
    found = [
        scan.sibling(path)
        for suffix in suffixes
        for extension in NIFTI
        for path in sorted(folder.glob(f"sub-*_{suffix}{extension}"))
    ]
    return [one for one in found if one.name.is_magnitude]


def _difference(scan: Scan, other: Scan) -> int:
    shared = scan.name.entities.items() & other.name.entities.items()
    return -sum(key != "echo" for key, _ in shared)


def _echo_seconds(scan: Scan) -> float:
    try:
        return float(read_sidecar(scan)["EchoTime"])
    except (UserError, KeyError, TypeError, ValueError):
        return math.inf
