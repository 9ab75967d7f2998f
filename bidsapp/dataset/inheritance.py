"""Find the metadata files that apply to a scan, by the inheritance principle of BIDS."""

import os
from pathlib import Path
from typing import Any

from bidsapp.dataset.names import parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode


def applicable_files(scan: Scan, extension: str, suffix: str = "") -> list[Path]:
    """From the most general to the most specific. `suffix` replaces the scan's own."""
    entities, ending, found = scan.name.entities, (suffix or scan.suffix) + extension, []
    for folder in reversed(scan.relative.parents):
        names = [name for name in os.listdir(scan.bids_dir / folder) if name.endswith(ending)]  # noqa: PTH208
        for name in sorted(names, key=lambda name: (name.count("_"), name)):
            parsed = parse_name(name)
            if parsed.suffix + parsed.extension == ending and (
                parsed.entities.items() <= entities.items()
            ):
                found.append(scan.bids_dir / folder / name)
    return found


def read_sidecar(scan: Scan) -> dict[str, Any]:
    """The keys of all the scan's sidecars, of which the most specific wins."""
    return {
        key: value
        for path in applicable_files(scan, ".json")
        for key, value in read_json(path, ExitCode.BAD_DATA).items()
    }
