"""One run of the command over the public heads, against references and the required figures."""

import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.measures import (
    DEEP_NUCLEI,
    brainweb_dice,
    cortex_inside,
    freesurfer_dice,
    region_dice,
)
from benchmarks.nuclei import mirror_percent, read_head, volumes_ml
from benchmarks.running import derivative, read_array, read_metrics, read_reference
from bidsapp.methods import UnusableImageError
from bidsapp.methods.tissue import segment_tissue
from bidsapp.phantoms.artefacts import add_rician_noise


def image(heads, stem, name):
    return read_array(derivative(heads, stem, f"{name}.nii.gz"))


def test_brainweb_against_its_truth(heads):
    scores = brainweb_dice(
        image(heads, "sub-brainweb", "dseg"), read_reference("brainweb", "labels")
    )
    assert scores["gm"] >= 0.955
    assert scores["wm"] >= 0.97


def test_tissues_against_freesurfer(aomic):
    scores = freesurfer_dice(
        image(aomic, "sub-aomic", "dseg"), read_reference("aomic", "aparc+aseg")
    )
    assert scores["cortex"] >= 0.89
    assert scores["wm"] >= 0.945


@pytest.mark.parametrize("name", ["aomic", "ecog"])
def test_mask_and_regions_against_freesurfer(heads, name):
    reference = read_reference(name, "aparc+aseg")
    assert cortex_inside(image(heads, f"sub-{name}", "desc-brain_mask"), reference) >= 0.995
    scores = region_dice(image(heads, f"sub-{name}", "atlas-aseg_dseg"), reference)
    assert scores["nuclei"] >= 0.78
    assert scores["cerebellum"] >= 0.93
    assert scores["ventricles"] >= 0.8


def test_a_mirror_swaps_the_nuclei_and_no_more(heads):
    scan = read_head("aomic")
    mirror = segment_tissue(scan.data[::-1], scan.grid.voxel_to_world)
    table = np.loadtxt(
        derivative(heads, "sub-aomic", "atlas-aseg_morph.tsv"), usecols=(0, 2), skiprows=1
    )
    assert mirror_percent(dict(table), volumes_ml(mirror)) < 2


def test_nuclei_and_long_occipital_horns_against_manual_labels(public_data):
    scan = nib.load(public_data / "labelled/sub-1006/anat/sub-1006_T1w.nii.gz")
    found = segment_tissue(scan.get_fdata(), scan.affine)
    manual = read_reference("1006", "labels")
    scores = region_dice(found.regions, manual)
    assert scores["nuclei"] >= 0.83
    assert scores["ventricles"] >= 0.92
    assert (
        0.85 < np.isin(found.regions, DEEP_NUCLEI).sum() / np.isin(manual, DEEP_NUCLEI).sum() < 1.15
    )
    assert [one.code for one in found.findings] == ["skull_stripped"]


def test_temporal_poles_are_whole(heads):
    poles = np.isin(read_reference("aomic", "aparc+aseg"), (1033, 2033))
    assert (image(heads, "sub-aomic", "dseg")[poles] == 1).mean() > 0.93


def test_rescan_agrees(heads):
    first, second = (read_metrics(heads, f"sub-pair_ses-{session}") for session in (1, 2))
    assert second["tiv_ml"] == pytest.approx(first["tiv_ml"], rel=0.02)
    assert second["gm_ml"] == pytest.approx(first["gm_ml"], rel=0.04)


def test_thin_skull_of_the_child_is_not_taken_for_brain(heads):
    assert 1200 < read_metrics(heads, "sub-child")["tiv_ml"] < 1600


def test_stroke_cavity_does_not_brighten_the_nuclei_beside_it(heads):
    corrected, regions = (
        image(heads, "sub-stroke", n) for n in ("desc-preproc_T1w", "atlas-aseg_dseg")
    )
    assert np.median(corrected[regions == 10]) < 1.05 * np.median(corrected[regions == 41])


def test_a_region_that_a_warning_names_is_shown(heads):
    assert 'alt="Close view of Left-Thalamus"' in (heads / "sub-stroke.html").read_text()
    assert "Close view of" not in (heads / "sub-aomic.html").read_text()


def test_noise_floor_does_not_turn_bone_into_csf(heads, public_data):
    scan = nib.load(public_data / "heads/sub-aomic/anat/sub-aomic_T1w.nii.gz")
    noisy = segment_tissue(
        add_rician_noise(scan.get_fdata(), 22, np.random.default_rng(0)), scan.affine
    )
    assert noisy.tiv_ml == pytest.approx(read_metrics(heads, "sub-aomic")["tiv_ml"], rel=0.02)


def test_no_deformation_folds(heads):
    minima = [read_array(path).min() for path in heads.rglob("*_jacobian.nii.gz")]
    assert len(minima) == len(list(heads.rglob("*_desc-tissue_record.json")))
    assert min(minima) > 0


@pytest.mark.parametrize(
    ("stem", "expected"),
    [
        ("sub-aomic", set()),
        ("sub-ecog", set()),
        ("sub-brainweb", set()),
        ("sub-pair_ses-1", set()),
        ("sub-pair_ses-2", set()),
        ("sub-stroke", {"asymmetric_brain", "implausible_region", "asymmetric_region"}),
        ("sub-stripped", {"skull_stripped"}),
        ("sub-lesions_ses-1", {"brain_cut_off", "coarse_voxels"}),
    ],
)
def test_hard_scans_are_flagged_and_sound_ones_are_not(heads, stem, expected):
    (path,) = heads.rglob(f"{stem}_desc-tissue_record.json")
    warnings = [f for f in json.loads(path.read_text())["findings"] if f["is_warning"]]
    codes = {warning["code"] for warning in warnings}
    assert codes >= expected
    assert bool(codes) == bool(expected)
    page = (heads / f"{stem.split('_')[0]}.html").read_text()
    log = "".join(path.read_text() for path in (heads / "logs").iterdir())
    for warning in warnings:
        assert warning["message"][:40] in page
        assert warning["message"] in log


def test_a_proton_density_image_is_refused(public_data):
    scan = nib.load(public_data / "heads/sub-pair/ses-1/anat/sub-pair_ses-1_PDw.nii.gz")
    with pytest.raises(UnusableImageError, match=r"no T1 contrast|No brain"):
        segment_tissue(scan.get_fdata(), scan.affine)
