"""The app as platforms see it: a Boutiques descriptor, derived from the argument parser."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.cli._arguments import LEVEL_NAMES, MEANINGS, whole_number
from bidsapp.dataset.names import MODALITIES
from bidsapp.dataset.text import read_json
from bidsapp.dataset.writing.output_folder import container_image
from bidsapp.errors import ExitCode, UserError
from bidsapp.stages.registry import STAGES

# The ids that the BIDS execution specification fixes. The others follow from their flags.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
    "participants": "SubjectLabel",
}
_NOT_FOR_PLATFORMS = {"demo", "describe", "invocation"}
# Boutiques mounts a File into the container, and demands that it exists. Caches need neither.
_NOT_MOUNTED = {"work_dir"}
_OUTPUTS = (
    ("Derivatives", "BIDS derivatives", ""),
    ("ParticipantReports", "A report for each participant", "/sub-*.html"),
    ("ParticipantStatus", "A status file for each participant", "/sub-*/logs/sub-*_status.json"),
    ("GroupReport", "The group's report", "/group.html"),
    ("GroupTables", "The group's tables", "/group_*.tsv"),
)


def describe_app(parser: argparse.ArgumentParser) -> dict[str, Any]:
    inputs, image = _inputs(parser), container_image()
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": parser.description,
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        **({"container-image": {"type": "docker", "image": image}} if image else {}),
        "inputs": inputs,
        "output-files": [
            {"id": key, "name": name, "path-template": f"[OutputLocation]{path}", "optional": True}
            | ({"list": True} if "*" in path else {})
            for key, name, path in (*_OUTPUTS, *_metrics_files())
        ],
        "error-codes": [
            {"code": int(code), "description": text} for code, text in MEANINGS.items()
        ],
        # For one participant
        "suggested-resources": {"cpu-cores": 2, "ram": 4, "walltime-estimate": 900},
        "tags": {"application-type": "bids", "domain": ["neuroimaging", "microscopy"]},
        "custom": {"BIDSAppSpecVersion": "0.1.0.dev", "BIDSApplicationVersion": "0.1.0.dev"},
    }


def arguments_of(path: Path, parser: argparse.ArgumentParser) -> list[str]:
    """Read the command line that an invocation file stands for."""
    given, inputs = (
        read_json(path, ExitCode.USAGE),
        {entry["id"]: entry for entry in _inputs(parser)},
    )
    if unknown := [key for key in given if key not in inputs]:
        message = f"{path}: {unknown[0]!r} is no input. They are {', '.join(inputs)}."
        raise UserError(message, ExitCode.USAGE)
    arguments: list[str] = []
    for key, entry in inputs.items():
        value, flag = given.get(key), entry.get("command-line-flag", "")
        if value is None:
            continue
        values = value if isinstance(value, list) else [value]
        kind = bool if entry["type"] == "Flag" else str | int | float
        if not all(isinstance(item, kind) for item in values) or (
            len(values) != 1 and not (flag and entry.get("list"))
        ):
            message = f"{path}: {key} takes {'true or false' if kind is bool else 'one value'}"
            raise UserError(f"{message}, not {value!r}.", ExitCode.USAGE)
        if kind is bool:
            arguments += [flag] * values[0]
        else:
            arguments += [f"{flag}={item}" if flag else str(item) for item in values]
    return arguments


def _metrics_files() -> Iterator[tuple[str, str, str]]:
    for name, stage in STAGES.items():
        files = f"{MODALITIES[stage.modality].datatype}/*_{stage.metrics_file.name}"
        yield f"{name.title()}Metrics", f"The {name} metrics", f"/sub-*/{files}"
        yield (
            f"{name.title()}MetricsBySession",
            f"Sessions' {name} metrics",
            f"/sub-*/ses-*/{files}",
        )


def _inputs(parser: argparse.ArgumentParser) -> list[dict[str, Any]]:
    """List an input for each setting, under its first spelling. Positional ones lead."""
    actions: dict[str, argparse.Action] = {}
    for action in sorted(parser._actions, key=lambda action: bool(action.option_strings)):
        if action.dest not in _NOT_FOR_PLATFORMS:
            actions.setdefault(action.dest, action)
    return [entry for action in actions.values() for entry in _by_type(_input(action))]


def _by_type(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """Split a flag that takes both names and files in two, since an input has one type."""
    if entry["id"] != "Atlas":
        return [entry]
    files = {
        "id": "AtlasFile",
        "name": "Atlas file",
        "description": "for the group level: your own labels. List every file: both hemispheres, "
        "or a volume and its table of names",
        "value-key": "[AtlasFile]",
        "type": "File",
    }
    return [entry, entry | files]


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = next((name for name in action.option_strings if name.startswith("--")), "")
    key = _IDS.get(action.dest) or flag.title().replace("-", "")
    entry: dict[str, Any] = {
        "id": key,
        "name": (flag.lstrip("-") or action.dest).replace("-", " ").replace("_", " ").capitalize(),
        "description": action.help,
        "value-key": f"[{key}]",
        "type": "String",
        "optional": bool(flag),
        **({"command-line-flag": flag} if flag else {}),
    }
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.type is Path and action.dest not in _NOT_MOUNTED:
        entry["type"] = "File"
    elif action.type is whole_number or action.dest == "memory_mb":
        entry |= {"type": "Number", "integer": True, "minimum": 1}
    if action.nargs == "+":
        entry["list"] = True
    if action.dest == "bids_dir":
        entry |= {"list": True, "min-list-entries": 1, "max-list-entries": 1}
    if choices := LEVEL_NAMES if action.dest == "level" else action.choices:
        entry["value-choices"] = list(choices)
    return entry
