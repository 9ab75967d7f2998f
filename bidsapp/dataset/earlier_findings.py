"""What voiding needs of a record, where releases up to 0.8 did not store it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from bidsapp.checks.cortex import VOID_MISFIT


def parts_in(finding: Mapping[str, Any], details: Mapping[str, Any]) -> list[str]:
    """Read from a finding's message what it names."""
    code, message = finding["code"], finding["message"]
    if code == "doubtful_mesh" and "The cause is disease" in message:
        return []
    if side := re.search(r"(Left|Right) hemisphere: (?:no cortex was found for (.*)\.)?", message):
        hemi = side[1][0]
        return [f"{hemi} {name}" for name in side[2].split(", ")] if side[2] else [hemi]
    regions = re.findall(r"\b(left|right) (\w+) \((\d+)% of the area", message)
    files = details.get("image_files", {})
    return [
        *(
            f"{word[0].upper()} {name}"
            for word, name, percent in regions
            if int(percent) > 100 * VOID_MISFIT
        ),
        *re.findall(r"((?:Left|Right)-[\w-]+) \(", message),
        *(label for label, file in files.items() if PurePosixPath(file).name in message),
    ]


def added_metrics(metrics: Mapping[str, Any], contrasts: Sequence[str]) -> dict[str, Any]:
    """Without a FLAIR, `wmh_ml` held the T1w's dark spots."""
    if "wmh_ml" in metrics and "wm_hypointensities_ml" not in metrics:
        return {
            **metrics,
            "wm_hypointensities_ml": None if "FLAIR" in contrasts else metrics["wmh_ml"],
        }
    return dict(metrics)
