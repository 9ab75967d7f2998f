"""Repairs, a reference, further spaces and stand-ins, through the command."""

import json

import nibabel as nib
import numpy as np
import pytest
from nitransforms.linear import load

from benchmarks.group import read_table
from benchmarks.other_inputs import brainweb, lost_percent
from benchmarks.running import derivative, read_array, read_metrics
from bidsapp.atlas import aseg
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.errors import UserError
from bidsapp.phantoms.companions import draw_lesions, with_lesions
from bidsapp.planning.fingerprint import fingerprint_of
from bidsapp.stages.tissue.extras import read_given
from bidsapp.volume.grid import Volume
from tests.run.test_selection import ANAT, empty, inputs, jobs

STEM = "sub-1"


@pytest.fixture(scope="module")
def truth(head):
    """1 GM, 2 WM and 3 CSF, without the front of the brain."""
    brightness = aseg.typical_brightness(head.labels)
    labels = np.where(brightness < 1.5, 3, np.where(brightness < 2.5, 1, 2)) * head.intracranial
    forwards_mm = head.t1w.grid.coordinate_mm(1)
    return (labels * (forwards_mm < (forwards_mm * (labels > 0)).max() - 35)).astype(np.uint8)


@pytest.fixture(scope="module")
def output(head, truth, kopfwerk, tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("extras"), head.t1w.grid
    lesions = draw_lesions(Volume(head.labels, grid), 5, np.random.default_rng(0))
    write_simulated_dataset(folder / "bids", {f"{ANAT}T1w.nii.gz": with_lesions(head.t1w, lesions)})
    (path := folder / f"given/{ANAT}dseg.nii.gz").parent.mkdir(parents=True)
    nib.save(nib.Nifti1Image(truth, grid.voxel_to_world), path)
    (folder / "config.toml").write_text('[tissue]\nlabel_map = true\nhyperintensities = "separate"')
    options = ("--anat-derivatives", folder / "given", "--reference-labels", folder / "given")
    options += ("--config", folder / "config.toml", "--output-spaces", "rigid", "affine")
    for level in (("participant", "--stages", "tissue", *options), ("group",)):
        finished = kopfwerk(folder / "bids", folder / "out", *level)
        assert finished.returncode == 0, finished.stderr
    return folder / "out"


def test_a_given_segmentation_is_the_result_and_says_so(output, truth):
    labels = read_array(derivative(output, STEM, "dseg.nii.gz"))
    assert all(((labels == number) == (truth == number)).all() for number in (1, 2))
    metrics = read_metrics(output, STEM)
    assert "given_cuts_brain" in metrics["warning_codes"]
    assert "given_mismatch" not in metrics["warning_codes"]
    assert metrics["Contrasts"] == ["T1w", "GivenSegmentation"]
    assert "a segmentation that was supplied" in (output / "sub-1.html").read_text()


def test_kappa_reaches_the_group(output):
    (row,) = read_table(output / "group_T1w.tsv")
    assert (float(row["kappa"]), row["contrasts"]) == (1, "T1w+GivenSegmentation")
    assert float(row["kappa_csf"]) < 0.9


def test_separate_lesions_leave_the_wm_and_have_the_label_4(output, truth):
    metrics, label = (
        read_metrics(output, STEM),
        read_array(derivative(output, STEM, "labelmap.nii.gz")),
    )
    assert metrics["wmh_ml"] > 1
    parts_ml = [metrics[f"{name}_ml"] for name in ("gm", "wm", "csf", "wmh")]
    assert sum(parts_ml) == pytest.approx(metrics["tiv_ml"], abs=0.01)
    assert (label[truth == 1] == 2).all()
    assert set(np.unique(label[truth == 2].round())) == {3, 4}
    normalised = read_array(derivative(output, STEM, "desc-normalised_T1w.nii.gz"))
    levels = [np.median(normalised[truth == number]) for number in (1, 2)]
    assert levels == pytest.approx([2 / 3, 1], abs=0.04)


@pytest.mark.parametrize("space", ["rigid", "affine"])
def test_a_linear_space_keeps_the_volumes_and_has_its_transform(output, space):
    assert lost_percent(output, STEM, space, ("GM", "CSF")) < 0.5
    matrix = load(
        derivative(output, STEM, f"from-T1w_to-{space}_mode-image_xfm.txt"), fmt="itk"
    ).matrix
    assert np.allclose(matrix[:3, :3].T @ matrix[:3, :3], np.eye(3), atol=1e-4) == (
        space == "rigid"
    )
    centres_mm = []
    for name in (f"space-{space}_label-GM", "label-GM"):
        image = nib.load(derivative(output, STEM, f"{name}_probseg.nii.gz"))
        centres_mm.append(image.affine @ (*np.argwhere(image.get_fdata() > 0.5).mean(axis=0), 1))
    np.testing.assert_allclose(matrix @ centres_mm[0], centres_mm[1], atol=0.3)


def test_only_the_repaired_scan_runs_again(make_dataset, tmp_path):
    root = make_dataset(empty(f"{ANAT}run-1_T1w.nii", f"{ANAT}run-2_T1w.nii"))
    (path := tmp_path / f"given/{ANAT}run-2_desc-brain_mask.nii").parent.mkdir(parents=True)

    def fingerprints(**options):
        return np.array(list(map(fingerprint_of, jobs(root, "tissue", **options))))

    by_run = [fingerprints()]
    for content in (b"cut", b"whole"):
        path.write_bytes(content)
        by_run.append(fingerprints(sources={"--anat-derivatives": tmp_path / "given"}))
    assert [len(set(of_scan)) for of_scan in np.transpose(by_run)] == [1, 3]
    assert (fingerprints(output_spaces=["rigid"]) != by_run[0]).all()


@pytest.mark.parametrize(
    "name", ["anat/sub-1_run-2_mask_fixed.nii", "anat/aseg.mgz", "sub-1_run-2_desc-brain_mask.nii"]
)
def test_a_repair_under_a_wrong_name_is_not_passed_over_in_silence(make_dataset, tmp_path, name):
    root = make_dataset(empty(f"{ANAT}run-2_T1w.nii"))
    (path := tmp_path / "given/sub-1" / name).parent.mkdir(parents=True)
    path.touch()
    (job,) = jobs(root, "tissue", sources={"--anat-derivatives": tmp_path / "given"})
    assert [finding.code for finding in read_given(job)[1]] == ["given_not_used"]


def test_a_correction_in_the_output_folder_is_not_overwritten(make_dataset, tmp_path):
    root = make_dataset({f"{ANAT}T1w.nii": nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4))})
    (path := tmp_path / f"out/{ANAT}desc-brain_mask.nii.gz").parent.mkdir(parents=True)
    path.touch()
    (job,) = jobs(root, "tissue", sources={"--anat-derivatives": tmp_path / "out"})
    with pytest.raises(UserError, match="would overwrite"):
        job.check()


def test_a_t2w_stands_in_only_without_a_t1w_and_only_for_the_tissue(make_dataset):
    root = make_dataset(empty(f"{ANAT}T2w.nii", f"{ANAT}PDw.nii"))
    assert [inputs(job)[0] for job in jobs(root, "tissue")] == ["T2w.nii"]
    assert jobs(root, "cortex") == jobs(root, "head") == []
    make_dataset(empty(f"{ANAT}T1w.nii"))
    assert [inputs(job)[0] for job in jobs(root, "tissue")] == ["T1w.nii"]
    assert [inputs(job)[0] for job in jobs(root, "tissue", ignored=["t1w"])] == ["T2w.nii"]


@pytest.mark.usefixtures("public_data")
def test_brainweb_from_its_pdw_alone(kopfwerk, tmp_path):
    assert [row for row in brainweb(tmp_path, ["PDw"]) if not row.met] == []
    output = tmp_path / "out"
    sidecar = json.loads(derivative(output, "sub-PDw", "desc-preproc_PDw.json").read_text())
    assert sidecar["Contrasts"] == ["PDw"]
    assert not list(output.rglob("*T1w*"))
    assert kopfwerk(tmp_path / "bids", output, "group").returncode == 0
    (row,) = read_table(output / "group_T1w.tsv")
    assert "no_t1w" in row["warnings"]
