"""Bring what releases up to 0.8 stored up to date. They noted neither checksums nor options."""

import csv
import hashlib
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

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


def upgraded_record(stored: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The options are told from their traces. `path` is the record's own file."""
    output_dir, details = path.parents[2], stored.get("details", {})
    outputs, shares = stored.get("outputs", []), details.get("shares", ())
    # The others are the same for all participants, and belong to no record.
    own = [one for one in outputs if one.startswith(("sub-", "sourcedata/freesurfer/sub-"))]
    given = details.get("image_files", {}).values()
    traces = {
        "--anat-derivatives": any(x.startswith("Given") for x in details.get("contrasts", ())),
        "--reference-labels": stored.get("metrics", {}).get("kappa") is not None,
        "--fs-subjects-dir": details.get("surfaces") == "FreeSurfer",
        "--dwi-derivatives": details.get("preprocessed"),
        "--profile-images": any(PurePosixPath(one).parent.name != "anat" for one in given),
    }
    spaces = {parse_name(one).entities.get("space") for one in own} & {"rigid", "affine"}
    options = {
        "settings": details.get("settings", {}),
        "output_spaces": sorted(map(str, spaces)),
        "sources": [flag for flag, is_used in traces.items() if is_used],
    }
    differs = r"DeviceSerialNumber differs between \1 and \2."
    findings = [
        one | {"message": _SERIAL_NUMBERS.sub(differs, one["message"])}
        for one in stored.get("findings", ())
    ]
    return {
        **stored,
        "results_version": stored["version"],
        "fingerprint": stored.get("fingerprint", "") if stored["status"] == "done" else "",
        "members": [x["stem"] or parse_name(x["source"]).stem("desc") for x in shares],
        "options": options,
        "checksums": _by_time(output_dir, own, path.stat().st_mtime),
        "findings": findings,
    }


def is_of_format_1(report: Path) -> bool:
    return report.is_file() and bool(_EARLIER_BRAND.search(report.read_bytes()))


def report_checksums(output_dir: Path, participant: str) -> Checksums:
    """Of the files that were made from a participant's records, whenever the report was."""
    own = output_dir / f"sub-{participant}"
    patterns = ("figures/*_desc-all_*.zip", "**/micr/*_desc-stack_morph.*")
    paths = [own.with_name(f"{own.name}.html"), *(x for one in patterns for x in own.glob(one))]
    ours = (one for one in paths if one.suffix in (".html", ".zip", ".tsv", ".json"))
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
        folder.replace(part, {f"{part}/{name}": one for name, one in contents.items()}, about)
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
    """Files are taken for edited if they are newer than `seconds`, and than most of the others."""
    paths = (output_dir / name for name in names)
    times = [path.stat().st_mtime for path in paths if path.is_file()]
    usual = statistics.median_low(times) if times else 0.0
    return dict.fromkeys(names, unchanged_since(max(seconds, usual) + _COPY_SECONDS))


def _names(output_dir: Path, paths: Iterable[Path]) -> list[str]:
    return sorted(path.relative_to(output_dir).as_posix() for path in paths if is_tracked(path))


def _scan_rows(path: Path) -> Iterator[dict[str, str]]:
    """Of a table with a row for each scan. The long tables have no status."""
    if path.suffix == ".tsv" and path.is_file():
        with path.open(encoding="utf-8", errors="replace") as lines:
            is_by_scan = {"source", "status"} <= set(lines.readline().split("\t"))
        if is_by_scan:
            yield from csv.DictReader(
                read_text(path, ExitCode.BAD_DATA).splitlines(), delimiter="\t"
            )


def _exclusion(source: str) -> str:
    return PurePosixPath(source).name.partition(".")[0]
