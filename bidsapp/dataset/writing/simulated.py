"""Write simulated scans as a raw BIDS dataset."""

import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Mask
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.text import json_text, read_json
from bidsapp.dataset.writing.atomic import write_atomically
from bidsapp.dataset.writing.nifti_writer import nifti_bytes
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.fibres import world_directions
from bidsapp.phantoms import follow_up
from bidsapp.phantoms.companions import draw_lesions, simulate_companion, with_lesions
from bidsapp.phantoms.echo_planar import distorted, planted_shift_mm
from bidsapp.phantoms.fibres import SimulatedSeries, simulate_tracts
from bidsapp.phantoms.head import SimulatedHead, simulate_head
from bidsapp.phantoms.mosaic import PIXEL_UM, SimulatedSection, simulate_section
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume

_NAME = "Kopfwerk demo"
_LESIONS_ML = 3.0
DEMO_DISTORTION_MM = 8.0
# The second participant loses this share of the brain in two years.
DEMO_LOSS = 0.02
# An adult's age lets the change stage take the scanner's scale from the skull.
_SESSIONS = (
    "session_id\tacq_time\tage\nses-1\t2020-03-01T10:00:00\t60\nses-2\t2022-03-01T10:00:00\t62\n"
)
_RETREAT_MM = 2.0
_RESCAN_NOISE_SD = 20.0


def write_demo(bids_dir: Path) -> None:
    """Write the demo's dataset: one participant with every kind of scan, and one scanned twice."""
    head, section = simulate_head(), simulate_section(2400)
    lesions = demo_lesions(head)
    flair, _ = simulate_companion("FLAIR", head.t1w, head.labels, lesions, slice_mm=2.0)
    write_simulated_dataset(
        bids_dir,
        {
            "sub-demo/anat/sub-demo_T1w.nii.gz": with_lesions(head.t1w, lesions),
            "sub-demo/anat/sub-demo_FLAIR.nii.gz": flair,
            "sub-demo/anat/sub-demo_PDw.nii.gz": head.pdw,
            **demo_series_files(head),
            **section_files("sub-demo/micr/sub-demo_sample-1_BF", section),
            **_follow_up_files(head),
            "samples.tsv": "sample_id\tparticipant_id\tsample_type\nsample-1\tsub-demo\ttissue\n",
        },
    )


def demo_series_files(head: SimulatedHead) -> dict[str, Volume | bytes | str]:
    """A distorted series, and an unweighted image of the opposite phase encoding."""
    series, name = simulate_tracts(head), "dwi/sub-demo_dwi"
    data, grid = series.dwi.data, series.dwi.grid
    shift_mm = planted_shift_mm(data[..., 0] > data[..., 0].mean(), grid, DEMO_DISTORTION_MM)
    forward, reverse = (
        Volume(distorted(images, grid, 1, sign * shift_mm).round().astype(np.int16), grid)
        for images, sign in ((data, 1), (data[..., 0], -1))
    )
    keys = {"TotalReadoutTime": 0.05, "PhaseEncodingDirection": "j"}
    linked = {"PhaseEncodingDirection": "j-", "IntendedFor": f"bids::sub-demo/{name}.nii.gz"}
    return series_files(f"sub-demo/{name}", replace(series, dwi=forward)) | {
        f"sub-demo/{name}.json": json_text(keys),
        "sub-demo/fmap/sub-demo_dir-AP_epi.nii.gz": reverse,
        "sub-demo/fmap/sub-demo_dir-AP_epi.json": json_text(keys | linked),
    }


def _follow_up_files(head: SimulatedHead) -> dict[str, Volume | bytes | str]:
    """The same head twice, as a participant of its own."""
    grid = head.t1w.grid
    brain = (head.labels > 0) & ~aseg.is_in(head.labels, (*aseg.VENTRICLES, aseg.CSF))
    tissue = gaussian(brain, 0.5)
    pull_mm = follow_up.contraction(brain, grid) + follow_up.retreat(tissue, grid, _RETREAT_MM) / 3
    files: dict[str, Volume | bytes | str] = {"sub-twice/sub-twice_sessions.tsv": _SESSIONS}
    for n, pull in enumerate((None, follow_up.scaled_to_loss(pull_mm, tissue, grid, DEMO_LOSS)), 1):
        scan = follow_up.scanned_again(head.t1w, brain, n, pull_mm=pull, noise_sd=_RESCAN_NOISE_SD)
        name = f"sub-twice/ses-{n}/anat/sub-twice_ses-{n}_T1w.nii.gz"
        files[name] = Volume(np.round(scan.data).astype(np.int16), grid)
    return files


def demo_lesions(head: SimulatedHead) -> Mask:
    """Draw the demo's white matter lesions, which are the same every time."""
    return draw_lesions(Volume(head.labels, head.t1w.grid), _LESIONS_ML, np.random.default_rng(0))


def series_files(name: str, series: SimulatedSeries) -> dict[str, Volume | bytes | str]:
    """A diffusion series and its gradient tables, by their paths. `name` has no extension."""
    to_world = world_directions(np.eye(3), series.dwi.grid.voxel_to_world)
    tables = {"bval": series.bvals[None], "bvec": to_world @ series.directions.T}
    texts = {
        f"{name}.{kind}": "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in rows.round(6))
        for kind, rows in tables.items()
    }
    return {f"{name}.nii.gz": series.dwi, **texts}


def section_files(
    name: str, section: SimulatedSection, **keys: Any
) -> dict[str, Volume | bytes | str]:
    """A micrograph and its sidecar with any further `keys`, by their paths."""
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, section.image)
    sidecar = {
        "PixelSize": [PIXEL_UM, PIXEL_UM],
        "PixelSizeUnits": "um",
        "PinWheelCentre": section.centre_um.tolist(),
        "PinWheelAxis": [2 * section.centre_um[0], section.centre_um[1]],
        "PinWheelHandedness": "counterclockwise",
        "ExclusionRadius": section.core_um,
    }
    return {f"{name}.tif": buffer.getvalue(), f"{name}.json": json_text(sidecar | keys)}


def write_simulated_dataset(bids_dir: Path, files: Mapping[str, Volume | bytes | str]) -> None:
    """Write a raw dataset.

    `files` are named by their paths below the dataset. Only an earlier demo is overwritten.
    """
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
    for relative, content in files.items():
        if isinstance(content, Volume):
            frame = Frame(content.grid.voxel_to_world, 1, tuple(content.grid.spacing_mm))
            content = nifti_bytes(content.data, frame)
        write_atomically(bids_dir / relative, content)
