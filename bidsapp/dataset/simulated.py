"""Write simulated scans as a raw BIDS dataset."""

from collections.abc import Mapping
from pathlib import Path

from bidsapp.dataset.atomic import write_atomically
from bidsapp.dataset.nifti import Frame, nifti_bytes
from bidsapp.dataset.text import json_text, read_json
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.grid import Volume

_NAME = "Kopfwerk demo"


def write_simulated_dataset(bids_dir: Path, images: Mapping[str, Volume]) -> None:
    """`images` maps paths below the dataset to volumes. Only an earlier demo is overwritten."""
    description = bids_dir / "dataset_description.json"
    is_occupied = bids_dir.is_dir() and any(bids_dir.iterdir())
    if is_occupied and not (
        description.is_file()
        and read_json(description, ExitCode.CANNOT_CREATE_OUTPUT).get("Name") == _NAME
    ):
        message = f"{bids_dir} already holds other files. Give --demo a new folder."
        raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT)
    write_atomically(description, json_text({"Name": _NAME, "BIDSVersion": "1.11.1"}))
    write_atomically(bids_dir / "README", "Simulated scans. They show no real person.\n")
    for relative, volume in images.items():
        frame = Frame(volume.grid.voxel_to_world, 1, tuple(volume.grid.spacing_mm))
        write_atomically(bids_dir / relative, nifti_bytes(volume.data, frame))
