"""Bring what releases up to 0.8 stored up to date. They noted neither checksums nor options."""

import csv
import hashlib
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from bidsapp.checks.cortex import VOID_MISFIT
from bidsapp.dataset.annex import is_tracked, require_fetched
from bidsapp.dataset.group_folder import MODEL_FILE, MODELS, GroupFolder
from bidsapp.dataset.names import parse_name
from bidsapp.dataset.text import read_text
from bidsapp.dataset.writing.ledger import Checksums, unchanged_since
from bidsapp.errors import ExitCode

# A copy of a folder gives all its files new times, but those lie close together.
_COPY_SECONDS = 2.0
_SERIAL_NUMBERS = re.compile(r"DeviceSerialNumber is .*? in (\S+) and .*? in (\S+)\.")
_EARLIER_BRAND = re.compile(rb">Kopfwerk 0\.[0-8]\.\d+<")
_TABLES = re.compile(
    r"group_(study|T1w|cortex|change|profiles|spectrum|head|eeg|fibres|axons|aseg|DK|change_aseg"
    r"|change_DK|profile_regions|spectra|eeg_regions|eeg_transfer|tensor|pinwheel|sholl|sectors"
    r"|contours)\.(tsv|json)|group\.html"
    r"|group_enigma/(LandRvolumes|CorticalMeasuresENIGMA_(Thick|Surf)Avg)\.csv"
)
_ATLAS = re.compile(r"group_(?:change_)?(atlas-[^_.]+)\.(?:tsv|json)")
_STATISTIC = "stat-(effect|t|partialr|pfdr|pfwe|f|partialeta2)"
_STATISTICS = re.compile(
    r"group_statistics\.(tsv|json)|group_model\.json"
    rf"|group_hemi-[LR]_space-fsaverage5_{_STATISTIC}(_desc-change)?_thickness\.(shape\.gii|json)"
    rf"|group_space-MNI152NLin2009cAsym_label-GM_{_STATISTIC}_statmap\.(nii\.gz|json)"
)

# What the reports read, with the values that held before a release stored them
_LATER_DETAILS: dict[str, dict[str, Any]] = {
    "tissue": {"companions": {}, "lesions": []},
    "fibres": {"csd_shells": [], "table_repaired": False, "gain_corrected": []},
    "axons": {"sholl_about": None},
}
_LATER_SETTINGS: dict[str, dict[str, Any]] = {
    "tissue": {"hyperintensities": "wm"},
    "axons": {"contour_share": 0.5},
}
_LATER_COLUMNS = {"tissue": {"volume_error_ml": None}, "cortex": {"thickness_error_mm": None}}


def upgraded_record(stored: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Fill in all that a record of format 1 lacks. `path` is the record's own file."""
    stage, version = stored["stage"], stored["version"]
    # The other files are the same for all participants, and belong to no record.
    folders = ("sub-", "sourcedata/freesurfer/sub-")
    files = [name for name in stored.get("outputs", ()) if name.startswith(folders)]
    details, metrics = _upgraded_details(stored), dict(stored.get("metrics", {}))
    if "wmh_ml" in metrics:  # Without a FLAIR, it held the T1w's dark spots.
        has_flair = "FLAIR" in details.get("contrasts", ())
        metrics.setdefault("wm_hypointensities_ml", None if has_flair else metrics["wmh_ml"])
    shares = details.get("shares", ())
    return {
        **stored,
        "results_version": version,
        "fingerprint": stored.get("fingerprint", "") if stored["status"] == "done" else "",
        "fingerprint_recipe": {
            "settings": stored.get("details", {}).get("settings"),
            "is_of_inputs_only": version.startswith("0.4."),
        },
        "members": [share["stem"] or parse_name(share["source"]).stem("desc") for share in shares],
        "options": _inferred_options(stored, files),
        "checksums": _by_time(path.parents[2], files, path.stat().st_mtime),
        "findings": _upgraded_findings(stored.get("findings", ()), details),
        "metrics": metrics,
        "details": details,
        "methods": f"These results were computed by the {stage} stage of Kopfwerk {version}. "
        "That release's manual describes its methods.",
    }


def _upgraded_details(stored: Mapping[str, Any]) -> dict[str, Any]:
    stage = stored["stage"]
    details = _LATER_DETAILS.get(stage, {}) | dict(stored.get("details", {}))
    if "anat" in PurePosixPath(stored["source"]).parts:
        details.setdefault("contrasts", ["T1w", "PDw"] if details.get("pdw_used") else ["T1w"])
    if "settings" in details:
        details["settings"] = _LATER_SETTINGS.get(stage, {}) | details["settings"]
    if "regions" in details:
        details["regions"] = [_LATER_COLUMNS.get(stage, {}) | row for row in details["regions"]]
    if "shares" in details:
        details["shares"] = [
            share | {"findings": _upgraded_findings(share.get("findings", ()), details)}
            for share in details["shares"]
        ]
    return details


def _inferred_options(stored: Mapping[str, Any], files: Iterable[str]) -> dict[str, Any]:
    """Tell the command's options from the traces that they left in the result."""
    details = stored.get("details", {})
    contrasts, images = details.get("contrasts", ()), details.get("image_files", {}).values()
    traces = {
        "--anat-derivatives": any(contrast.startswith("Given") for contrast in contrasts),
        "--reference-labels": stored.get("metrics", {}).get("kappa") is not None,
        "--fs-subjects-dir": details.get("surfaces") == "FreeSurfer",
        "--dwi-derivatives": details.get("preprocessed"),
        "--profile-images": any(PurePosixPath(image).parent.name != "anat" for image in images),
    }
    spaces = {parse_name(name).entities.get("space") for name in files} & {"rigid", "affine"}
    return {
        "settings": details.get("settings", {}),
        "output_spaces": sorted(map(str, spaces)),
        "sources": [flag for flag, is_used in traces.items() if is_used],
    }


def _upgraded_findings(
    findings: Iterable[Mapping[str, Any]], details: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Give each finding its `parts`, and take scanners' serial numbers out of its message."""
    differs = r"DeviceSerialNumber differs between \1 and \2."
    return [
        {
            "parts": _named_parts(finding, details),
            **finding,
            "message": _SERIAL_NUMBERS.sub(differs, finding["message"]),
        }
        for finding in findings
    ]


def _named_parts(finding: Mapping[str, Any], details: Mapping[str, Any]) -> list[str]:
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


def is_of_format_1(report: Path) -> bool:
    return report.is_file() and bool(_EARLIER_BRAND.search(report.read_bytes()))


def report_checksums(output_dir: Path, participant: str) -> Checksums:
    """Claim the files that were made from a participant's records whenever the report was."""
    folder = output_dir / f"sub-{participant}"
    patterns = ("figures/*_desc-all_*.zip", "**/micr/*_desc-stack_morph.*")
    paths = [
        folder.with_name(f"{folder.name}.html"),
        *(x for pattern in patterns for x in folder.glob(pattern)),
    ]
    ours = (path for path in paths if path.suffix in (".html", ".zip", ".tsv", ".json"))
    return dict.fromkeys(_names(output_dir, ours), unchanged_since(math.inf))


def adopt_group_files(output_dir: Path) -> None:
    """Enter the group level's files into ledgers, by their exact names."""
    folder, page = GroupFolder(output_dir), output_dir / "group.html"
    last_run = page.stat().st_mtime if page.is_file() else 0.0
    top = _names(output_dir, (*output_dir.glob("group*"), *output_dir.glob("group_enigma/*")))
    tables = list(filter(_TABLES.fullmatch, top))
    rows = [row for name in tables for row in _scan_rows(output_dir / name)]
    about: dict[str, Any] = {"sources": sorted({row["source"] for row in rows})}
    reasons = {row["source"]: row.get("left_out_because") or "" for row in rows}
    remembered = {
        "exclusions": [_exclusion(x) for x, reason in reasons.items() if "listed in" in reason],
        "exclude_outliers": any("outlier by" in reason for reason in reasons.values()),
    }
    at_top = list(filter(_STATISTICS.fullmatch, top))
    parts = {"tables": tables, "statistics": at_top}
    described = (
        output_dir / "sourcedata/fmriprep" / x for x in ("dataset_description.json", ".bidsignore")
    )
    parts["fmriprep"] = _names(output_dir, described)
    for match in filter(None, map(_ATLAS.fullmatch, top)):
        parts.setdefault(match[1], []).append(match[0])
    for model in output_dir.glob(f"{MODELS}/*/"):
        ours = (x for x in model.iterdir() if _STATISTICS.fullmatch(x.name))
        parts[f"{MODELS}/{model.name}"] = _names(output_dir, [*ours, model / "statistics.html"])
    for name, files in parts.items():
        ledger = folder.ledger(name)
        ledger.about = about | (remembered if name == "tables" else {})
        ledger.adopt(_by_time(output_dir, files, last_run))
    if at_top and MODEL_FILE not in at_top:  # Version 0.4 kept its one model only there.
        require_fetched(output_dir / name for name in at_top)
        contents = {name: (output_dir / name).read_bytes() for name in at_top}
        part = f"{MODELS}/earlier_{hashlib.sha256(b''.join(contents.values())).hexdigest()[:8]}"
        folder.replace(
            part, {f"{part}/{name}": content for name, content in contents.items()}, about
        )
    for exported in output_dir.glob("sourcedata/fmriprep/sub-*/"):
        files = _names(output_dir, exported.glob(f"**/{exported.name}_*"))
        twins = [
            x for x in files if is_tracked(output_dir / x.removeprefix("sourcedata/fmriprep/"))
        ]
        ledger = folder.ledger(f"fmriprep/{exported.name}")
        ledger.about = {
            "sources": [x for x in about["sources"] if x.startswith(exported.name + "/")]
        }
        ledger.adopt(_by_time(output_dir, twins, last_run))


def _by_time(output_dir: Path, names: list[str], seconds: float) -> Checksums:
    """Claim files by time. One newer than `seconds`, and than most others, counts as edited."""
    paths = (output_dir / name for name in names)
    times = [path.stat().st_mtime for path in paths if path.is_file()]
    usual = statistics.median_low(times) if times else 0.0
    return dict.fromkeys(names, unchanged_since(max(seconds, usual) + _COPY_SECONDS))


def _names(output_dir: Path, paths: Iterable[Path]) -> list[str]:
    return sorted(path.relative_to(output_dir).as_posix() for path in paths if is_tracked(path))


def _scan_rows(path: Path) -> Iterator[dict[str, str]]:
    """Yield the rows of a table with one for each scan. The long tables have no status."""
    if path.suffix == ".tsv" and path.is_file():
        with path.open(encoding="utf-8", errors="replace") as lines:
            is_by_scan = {"source", "status"} <= set(lines.readline().split("\t"))
        if is_by_scan:
            yield from csv.DictReader(
                read_text(path, ExitCode.BAD_DATA).splitlines(), delimiter="\t"
            )


def _exclusion(source: str) -> str:
    return PurePosixPath(source).name.partition(".")[0]
