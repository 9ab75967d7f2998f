"""The user's own landmarks, and ours for MNE-Python."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.atlas.landmarks import FIDUCIALS
from bidsapp.checks.eeg import LANDMARK_UNREADABLE
from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.freesurfer import fiducials_bytes, read_fiducials
from bidsapp.dataset.writing.mne_subject import has_users_fiducials, subject_name
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.stages import subject_folder, tissue
from bidsapp.stages.job import Job
from bidsapp.stages.subject_folder.common import SubjectPlace
from bidsapp.volume.grid import Grid, transform_points

_KEY = "AnatomicalLandmarkCoordinates"
_SPELLINGS = {
    "NAS": ("nas", "nasion", "nz"),
    "LPA": ("lpa", "leftear", "leftpreauricular"),
    "RPA": ("rpa", "rightear", "rightpreauricular"),
    "INI": ("ini", "inion", "iz"),
}


def causes(job: Job[Any]) -> list[object]:
    path = _fiducials_path(job)
    return [_in_sidecar(job), job.scan.checksum(path) if has_users_fiducials(path) else None]


def read_given(
    job: Job[Any], grid: Grid, folder: SubjectPlace
) -> tuple[dict[str, Array], list[Finding]]:
    """Read the user's landmarks into scanner RAS. The sidecar's come before saved fiducials."""
    given_mm, faults = {}, []
    if has_users_fiducials(path := _fiducials_path(job)) and not folder.refusal():
        try:
            saved_mm = read_fiducials(path.read_bytes()) + folder.centre_mm
            given_mm = dict(zip(FIDUCIALS, saved_mm, strict=True))
        except ValueError as error:
            faults.append(f"{path.name} was not used: {error}.")
    if not isinstance(stated := _in_sidecar(job), dict):
        faults.append(f"{_KEY} must give each landmark by name, and was not used.")
        stated = {}
    # They count the file's voxels, as they lay before a wrap-around was undone.
    rolls = np.array(job.detail(tissue.ROLLS))
    # MNE-BIDS can add a word, as in NAS_session1. The plain name wins.
    for label, voxel in sorted(stated.items(), key=lambda item: "_" not in item[0]):
        words = re.sub(r"[\W_]", "", label.lower()), label.lower().partition("_")[0]
        for name in (name for name, known in _SPELLINGS.items() if set(words) & set(known)):
            if _is_point(voxel):
                rolled = np.where(rolls, (voxel + rolls + 0.5) % grid.shape - 0.5, voxel)
                given_mm[name] = transform_points(grid.voxel_to_world, rolled)
            else:
                faults.append(f"In {_KEY}, {label:.40} must be three numbers, and was not used.")
    return given_mm, [LANDMARK_UNREADABLE.finding(fault=fault) for fault in faults]


def write_fiducials(folder: SubjectPlace, points_mm: Mapping[str, Array]) -> list[Finding]:
    """Write our fiducials over the head stage's rougher ones, but never over the user's."""
    refusal, job = folder.refusal(), folder.job
    if not (refusal or folder.keeps_fiducials() or job.is_minimal):
        centred_mm = np.array([points_mm[name] for name in FIDUCIALS]) - folder.centre_mm
        folder.write(subject_folder.FIDUCIALS, [folder.name], fiducials_bytes(centred_mm))
    return refusal


def _fiducials_path(job: Job[Any]) -> Path:
    name = subject_name(job.scan, job.around.everything)
    return job.writer.output_dir / subject_folder.FIDUCIALS(name, name).name


def _in_sidecar(job: Job[Any]) -> Any:
    try:
        return job.scan.sidecar().get(_KEY) or {}
    except UserError:  # The tissue stage has said so.
        return {}


def _is_point(value: Any) -> bool:
    is_triple = isinstance(value, list) and len(value) == 3
    return is_triple and all(
        type(number) in (int, float) and abs(number) < np.inf for number in value
    )
