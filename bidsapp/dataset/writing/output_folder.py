"""The derivative dataset as a whole: where it may be, and the files that describe it."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bidsapp import __version__
from bidsapp.atlas.terms import TERMS_FILE, terms_text
from bidsapp.dataset.annex import require_fetched
from bidsapp.dataset.format_1 import adopt_group_files
from bidsapp.dataset.group_folder import RECORDS
from bidsapp.dataset.products import Foreign, Product
from bidsapp.dataset.text import json_text, read_json
from bidsapp.dataset.writing.atomic import write_atomically
from bidsapp.dataset.writing.ledger import has_content, write_constant
from bidsapp.errors import ExitCode, UserError

NAME = "Kopfwerk"
FORMAT_VERSION = 2
DESCRIPTION = "dataset_description.json"
# The name of the dataset that the results come from
SOURCE_NAME = "KopfwerkSourceName"

# Besides the products that BIDS 1.11 has no name for
_IGNORED = ("*.html", "figures", "logs", RECORDS, "group_*", "layout_config.json", TERMS_FILE)
# A sidecar applies to every file whose name adds entities to its own, and of several in one folder
# pybids prefers the first by alphabet. With the whole name as an entity, it takes a file's own.
_OWN_SIDECARS = {
    "name": "kopfwerk",
    "entities": [{"name": "stem", "pattern": r"([^/\\.]+)\.[^/\\]*$"}],
}


def container_image() -> str | None:
    """The name under which this image was built, if this runs in one."""
    return os.environ.get("KOPFWERK_IMAGE")


def read_description(output_dir: Path) -> dict[str, Any]:
    """Read the output's dataset_description.json, which is empty for a new folder."""
    require_fetched([path := output_dir / DESCRIPTION, output_dir / ".bidsignore"])
    return read_json(path, ExitCode.CANNOT_CREATE_OUTPUT) if has_content(path) else {}


def dataset_name(bids_dir: Path) -> str | None:
    """Read a dataset's Name, or give None if it has none that can be read."""
    try:
        name = read_json(bids_dir / DESCRIPTION, ExitCode.INVALID_DATASET).get("Name")
    except UserError:
        return None
    return " ".join(name.split()) if isinstance(name, str) else None


def describe_output(
    output_dir: Path, linked: Mapping[str, Path], products: Iterable[Product]
) -> None:
    """Write the files that describe the output, adding our keys and lines to the user's.

    `linked` are the input datasets by their URIs' names.

    Parallel jobs write the same content, so they may race.
    """
    stored = read_description(output_dir)
    description = _description(stored, output_dir, linked)
    unnamed = (
        product for product in products if not (product.in_bids or isinstance(product, Foreign))
    )
    try:
        if stored.get("KopfwerkFormatVersion") == 1:
            adopt_group_files(output_dir)
        if description != stored:
            write_atomically(output_dir / DESCRIPTION, json_text(description))
        write_constant(output_dir / "layout_config.json", json_text(_OWN_SIDECARS))
        write_constant(output_dir / TERMS_FILE, terms_text())
        _extend_bidsignore(
            output_dir / ".bidsignore",
            [*_IGNORED, *(x for product in unnamed for x in product.globs)],
        )
    except UserError as error:
        raise UserError(str(error), ExitCode.CANNOT_CREATE_OUTPUT) from error


def _description(
    stored: Mapping[str, Any], output_dir: Path, linked: Mapping[str, Path]
) -> dict[str, Any]:
    generator: dict[str, object] = {"Name": NAME.lower(), "Version": __version__}
    if file := os.environ.get("APPTAINER_NAME") or os.environ.get("SINGULARITY_NAME"):
        generator["Container"] = {"Type": "singularity", "Tag": file}
    elif image := container_image():
        generator["Container"] = {"Type": "docker", "Tag": image}
    generators, sources = (_objects(stored.get(key)) for key in ("GeneratedBy", "SourceDatasets"))
    ours = next((entry for entry in generators if entry.get("Name") == generator["Name"]), {})
    generator = {key: value for key, value in ours.items() if key != "Container"} | generator
    links = dict(next(iter(_objects([stored.get("DatasetLinks")])), {}))
    for name, folder in linked.items():
        # Any other link is the user's, as to the published dataset.
        if _is_local(link := links.get(name)) and not (output_dir / str(link)).is_dir():
            is_private = not link or str(link).startswith("file:")
            links[name] = _near(output_dir, folder) or (
                f"sourcedata/{name}" if is_private else link
            )
    sources = [
        source | {"URL": links["raw"]} if "URL" in source and _is_local(source["URL"]) else source
        for source in sources or [{"URL": None}]
    ]
    source_name = dataset_name(linked["raw"])
    return {
        "Name": f"{NAME} derivatives",
        "BIDSVersion": "1.11.1",
        "DatasetType": "derivative",
        **stored,
        "GeneratedBy": [generator, *(entry for entry in generators if entry is not ours)],
        "SourceDatasets": sources,
        "DatasetLinks": links,
        "KopfwerkFormatVersion": FORMAT_VERSION,
        **({SOURCE_NAME: source_name} if source_name else {}),
    }


def _objects(value: object) -> list[dict[str, Any]]:
    return [entry for entry in value if isinstance(entry, dict)] if isinstance(value, list) else []


def _is_local(uri: object) -> bool:
    return not isinstance(uri, str) or uri.startswith(("file:", "..", "sourcedata/"))


def _near(output_dir: Path, folder: Path) -> str | None:
    """A relative path, unless it would name the folders above the dataset, such as a home."""
    path = Path(os.path.relpath(folder.resolve(), output_dir.resolve()))
    is_near = path.parts[:1] != ("..",) or set(path.parts[:-1]) <= {".."}
    return path.as_posix() if is_near else None


def _extend_bidsignore(path: Path, ours: list[str]) -> None:
    stored = path.read_bytes() if path.is_file() else b""
    if lacking := [x for x in dict.fromkeys(map(str.encode, ours)) if x not in stored.splitlines()]:
        write_atomically(path, b"\n".join([*stored.splitlines(), *lacking, b""]))


def check_output(output_dir: Path, bids_dir: Path) -> None:
    """Refuse a folder that holds someone else's files."""
    output, source = output_dir.resolve(), bids_dir.resolve()
    if output == source or (
        output.is_relative_to(source) and output.relative_to(source).parts[0].startswith("sub-")
    ):
        raise UserError(
            f"The output folder {output_dir} would mix results with the raw data. "
            f"Choose another, such as {bids_dir / 'derivatives' / 'kopfwerk'}.",
            ExitCode.CANNOT_CREATE_OUTPUT,
        )
    if not (description := read_description(output_dir)):
        return
    version = description.get("KopfwerkFormatVersion")
    if not isinstance(version, int):
        message = f"{output_dir} holds a dataset that {NAME} did not write. Choose another folder."
        raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT)
    if version > FORMAT_VERSION:
        message = f"{output_dir} was written by a newer {NAME}. Upgrade, or choose another folder."
        raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT)
