"""Find the proton-density image that belongs to a T1w."""

import math
from pathlib import PurePosixPath

from bidsapp.dataset.filters import parse_entities
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError

_SUFFIXES = ("PDw", "PDT2")


def find_pdw(t1w: Scan) -> Scan | None:
    """In the same session: the one with the most entities in common, then the earliest echo."""
    own = parse_entities(t1w.relative)

    def rank(scan: Scan) -> tuple[float, ...]:
        entities = parse_entities(scan.relative)
        shared = sum(
            own.get(key) == value
            for key, value in entities.items()
            if key not in ("echo", "extension")
        )
        echo = str(entities.get("echo", 0))
        return (
            -shared,
            _SUFFIXES.index(scan.suffix),
            _echo_seconds(scan),
            int(echo) if echo.isdecimal() else 0,
        )

    candidates = [
        Scan(t1w.bids_dir, PurePosixPath(t1w.relative.parent, path.name))
        for suffix in _SUFFIXES
        for extension in (".nii.gz", ".nii")
        for path in sorted(t1w.path.parent.glob(f"sub-*_{suffix}{extension}"))
    ]
    magnitudes = [
        one for one in candidates if parse_entities(one.relative).get("part", "mag") == "mag"
    ]
    return min(magnitudes, key=rank, default=None)


def _echo_seconds(scan: Scan) -> float:
    try:
        sidecar = read_json(scan.bids_dir / scan.beside(f"{scan.suffix}.json"), ExitCode.BAD_DATA)
        return float(sidecar["EchoTime"])
    except (UserError, KeyError, TypeError, ValueError):
        return math.inf
