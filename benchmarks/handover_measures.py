"""Measures of the subject folder through MNE-Python, shared by the benchmarks and the tests."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from nitransforms.io.itk import ITKCompositeH5
from scipy.ndimage import map_coordinates

from benchmarks.cortex_measures import read_gifti
from benchmarks.measures import dice
from benchmarks.running import DATA, derivative
from bidsapp.anatomy.conformed import world_to_mni305
from bidsapp.atlas import SPACE
from bidsapp.compute.arrays import Array

_PAGE = Path(__file__).parents[1] / "docs" / "handover.md"
_ELECTRODES = 128
# How far a person misses a fiducial with the digitiser's pen, along each axis
_PEN_ERROR_M = 0.003
_SIGNAL_TO_NOISE = 20


def subjects_dir(output: Path) -> Path:
    return output / "sourcedata" / "freesurfer"


@contextmanager
def linked_subjects(output: Path) -> Iterator[Path]:
    """MNE-Python writes its morph maps beside the subjects, and the output must stay as it is."""
    with tempfile.TemporaryDirectory() as folder:
        for subject in subjects_dir(output).iterdir():
            Path(folder, subject.name).symlink_to(subject.absolute())
        yield Path(folder)


def where(output: Path, subject: str) -> dict[str, Any]:
    return {"subject": subject, "subjects_dir": subjects_dir(output)}


def world_to_surface(output: Path, subject: str) -> Array:
    """From scanner RAS to FreeSurfer's coordinates, in millimetres, by the volume's header."""
    header: Any = nib.MGHImage.from_filename(subjects_dir(output) / subject / "mri/T1.mgz").header
    return np.asarray(header.get_vox2ras_tkr() @ np.linalg.inv(header.get_vox2ras()))


def simulate_cap(output: Path, subject: str) -> tuple[Any, Any]:
    """An EEG recording's info, with electrodes on the GIFTI scalp, and its true transform."""
    rng = np.random.default_rng(0)
    scalp_mm = read_gifti(derivative(output, subject, "desc-scalp_bem.surf.gii"))[0]
    scalp_m = apply_affine(world_to_surface(output, subject), scalp_mm) / 1000
    stored = mne.io.read_fiducials(subjects_dir(output) / subject / f"bem/{subject}-fiducials.fif")
    lpa, nasion, rpa = (fiducial["r"] + rng.normal(0, _PEN_ERROR_M, 3) for fiducial in stored[0])
    to_head = mne.transforms.get_ras_to_neuromag_trans(nasion, lpa, rpa)
    above = scalp_m[apply_affine(to_head, scalp_m)[:, 2] > 0.01]
    places = {
        f"E{n}": place for n, place in enumerate(rng.choice(above, _ELECTRODES, replace=False))
    }
    info = mne.create_info(list(places), 100.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, nasion, lpa, rpa))
    return info, mne.Transform("head", "mri", np.linalg.inv(to_head))


def run_script(output: Path, subject: str, *, coarse: bool) -> dict[str, Any]:
    """The docs' script on a simulated cap. Its variables come back, with the true transform."""
    info, true_trans = simulate_cap(output, subject)
    script = re.findall(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)[0]
    with linked_subjects(output) as folder:
        mne.io.write_info(recording := folder / "eeg-info.fif", info)
        changes = {"sub-01": subject, "OUTPUT_DIR/sourcedata/freesurfer": folder.as_posix()}
        changes |= {"recording_eeg.fif": recording.as_posix()}
        for old, new in (changes | ({"ico=4": "ico=3", "oct6": "oct5"} if coarse else {})).items():
            script = script.replace(old, new)
        variables = {"true_trans": true_trans}
        exec(script, variables)
    return variables


def dropped_sources(script: dict[str, Any]) -> int:
    return int(sum(side["nuse"] for side in script["sources"]) - script["forward"]["nsource"])


def coregistration_error_mm(script: dict[str, Any]) -> float:
    """The mean over the sources."""
    there_and_back = script["coreg"].trans["trans"] @ np.linalg.inv(script["true_trans"]["trans"])
    points_m = np.vstack([side["rr"][side["vertno"]] for side in script["sources"]])
    return 1000 * float(
        np.linalg.norm(apply_affine(there_and_back, points_m) - points_m, axis=1).mean()
    )


def dipole_error_mm(output: Path, subject: str, script: dict[str, Any]) -> float:
    """The dipole is placed by the GIFTI files and the true transform, and fitted with noise and
    the script's coregistration. The conductor is the same for both."""
    white_mm = read_gifti(derivative(output, subject, "hemi-L_white.surf.gii"))[0]
    gyrus_mm = white_mm[next(x for x in script["labels"] if x.name == "precentral-lh").vertices]
    true_mm = gyrus_mm[np.linalg.norm(gyrus_mm - gyrus_mm.mean(axis=0), axis=1).argmin()]
    true_m = apply_affine(world_to_surface(output, subject), true_mm) / 1000
    in_head = apply_affine(np.linalg.inv(script["true_trans"]["trans"]), true_m)
    dipole = mne.Dipole([0.0], [in_head], [5e-8], [(0.0, 0.8, 0.6)], [100.0])
    info, bem, trans = script["info"], script["bem"], script["coreg"].trans
    forward, source = mne.make_forward_dipole(dipole, bem, info, script["true_trans"])
    volts = forward["sol"]["data"] @ source.data
    noise = volts.std() / _SIGNAL_TO_NOISE
    evoked = mne.EvokedArray(volts + np.random.default_rng(1).normal(0, noise, volts.shape), info)
    evoked.set_eeg_reference(projection=True)
    covariance = mne.make_ad_hoc_cov(evoked.info, {"eeg": noise})
    fitted_m = mne.fit_dipole(evoked, covariance, bem, trans)[0].pos[0]
    return 1000 * float(np.linalg.norm(apply_affine(trans["trans"], fitted_m) - true_m))


def talairach_error_mm(output: Path, subject: str) -> float:
    """The mean over the cortex: MNE-Python's MNI305 coordinates against the tissue stage's warp."""
    path = derivative(output, subject, f"from-{SPACE}_to-T1w_mode-image_xfm.h5")
    field, affine = ITKCompositeH5.from_filename(path)
    errors = []
    for side, hemi in enumerate("LR"):
        white_mm, labels = (
            read_gifti(derivative(output, subject, f"hemi-{hemi}_{name}.gii"))[0]
            for name in ("white.surf", "atlas-DK_dseg.label")
        )
        cortex = np.flatnonzero(labels)
        near_mm = apply_affine(affine.to_ras(), white_mm[cortex])
        voxels = apply_affine(np.linalg.inv(field.affine), near_mm).T
        shifts = np.moveaxis(np.squeeze(field.get_fdata()), -1, 0)
        warped_mm = near_mm + np.array([map_coordinates(x, voxels, order=1) for x in shifts]).T
        linear_mm = mne.vertex_to_mni(cortex, side, **where(output, subject))
        in_mni305 = apply_affine(world_to_mni305(np.eye(4)), warped_mm)
        errors.append(np.linalg.norm(linear_mm - in_mni305, axis=1))
    return float(np.concatenate(errors).mean())


def cortical_dice(output: Path, subject: str) -> float:
    """The mean over the 68 regions of aparc+aseg, on the grid of FreeSurfer's own."""
    theirs = nib.Nifti1Image.from_filename(DATA / "reference" / subject / "aparc+aseg.nii.gz")
    ours = nib.MGHImage.from_filename(subjects_dir(output) / subject / "mri/aparc+aseg.mgz")
    reference = np.asarray(theirs.dataobj)
    moved = np.asarray(resample_from_to(ours, theirs, order=0).dataobj)
    either = (reference > 1000) | (moved > 1000)
    reference, moved = reference[either], moved[either]
    numbers = [first + n for first in (1000, 2000) for n in range(1, 36) if n != 4]
    return float(np.mean([dice(reference == number, moved == number) for number in numbers]))
