"""The head stage's files, on the demo."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nitransforms.linear import load

from benchmarks import head_measures as measures
from benchmarks.measures import dice
from benchmarks.running import derivative, read_array
from bidsapp.cli import main
from bidsapp.errors import ExitCode

STEM = "sub-demo"


def metrics(output):
    return json.loads(derivative(output, STEM, "desc-head_metrics.json").read_text())


def test_compartments_and_thickness_match_the_truth(demo, head):
    labels = read_array(derivative(demo / "derivatives", STEM, "seg-head_dseg.nii.gz"))
    assert dice(labels == 1, head.intracranial) > 0.98
    assert dice(labels == 2, head.bone) > 0.85
    # The vault comes out 0.43 mm too thick. The demo's PDw, which shows the inner skull, has voxels
    # of 1.5 mm, so this allows a third of one.
    assert metrics(demo / "derivatives")["skull_thickness_mm"] == pytest.approx(0.9 * 5.5, abs=0.5)


def test_the_pairing_and_its_transform_are_recorded(demo, head):
    output = demo / "derivatives"
    assert "bids:raw:sub-demo/anat/sub-demo_PDw.nii.gz" in metrics(output)["Sources"]
    stored = load(derivative(output, STEM, "from-PDw_to-T1w_mode-image_xfm.txt"), fmt="itk").matrix
    brain_mm = head.t1w.grid.points_mm(head.intracranial)
    assert measures.apart_mm(stored, head.t1w_to_pdw, brain_mm).max() < 0.4


def test_mnes_surfaces_are_ours_and_lie_on_its_volume(demo):
    output = demo / "derivatives"
    assert measures.brain_outside_mne_model(output, STEM) == 0
    volume = nib.load(output / "sourcedata/freesurfer/sub-demo/mri/T1.mgz")
    points, _, geometry = nib.freesurfer.read_geometry(
        output / "sourcedata/freesurfer/sub-demo/bem/outer_skull.surf", read_metadata=True
    )
    ours = nib.load(derivative(output, STEM, "desc-outerskull_bem.surf.gii")).darrays[0].data
    np.testing.assert_allclose(points + geometry["cras"], ours, atol=1e-4)
    under = nib.affines.apply_affine(np.linalg.inv(volume.header.get_vox2ras_tkr()), 0.97 * points)
    assert np.median(volume.get_fdata()[tuple(under.round().astype(int).T)]) < 20


def test_a_damaged_pdw_is_flagged_and_the_t1w_serves_alone(demo, head, tmp_path):
    study = shutil.copytree(demo, tmp_path / "study")
    (study / "bids/sub-demo/anat/sub-demo_PDw.nii.gz").write_bytes(b"")
    output = study / "derivatives"
    assert main([str(study / "bids"), str(output), "participant"]) == ExitCode.SUCCESS
    assert metrics(output)["warning_codes"][0] == "pdw_unreadable"
    assert not [path for path in output.rglob("*PDw*") if "profile" not in path.name]
    assert "from the T1w alone" in (output / "sub-demo.html").read_text()
    assert dice(read_array(derivative(output, STEM, "seg-head_dseg.nii.gz")) == 2, head.bone) > 0.8
