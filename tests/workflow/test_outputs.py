"""The output contract, checked on the demo."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest


@pytest.fixture
def anat(demo):
    return demo / "derivatives/sub-demo/anat"


@pytest.mark.parametrize("folder", ["bids", "derivatives"])
def test_official_validator_accepts_it(demo, folder):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    finished = subprocess.run(
        [validator, demo / folder, "--format", "json"], capture_output=True, check=False
    )
    report = json.loads(finished.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert report["summary"]["subjects"] == ["demo"]


def test_demo_prints_its_report(demo):
    assert Path((demo / "stdout.txt").read_text().split("Report: ")[-1].strip()).is_file()


@pytest.mark.parametrize(
    "name",
    [
        "desc-preproc_T1w",
        "desc-brain_mask",
        "dseg",
        "atlas-aseg_dseg",
        *(f"label-{t}_probseg" for t in ("GM", "WM", "CSF")),
    ],
)
def test_native_images_keep_the_grid_and_name_their_origin(demo, anat, name):
    source = nib.load(demo / "bids/sub-demo/anat/sub-demo_T1w.nii.gz")
    image = nib.load(anat / f"sub-demo_{name}.nii.gz")
    assert image.shape == source.shape
    assert (image.affine == source.affine).all()
    sidecar = json.loads((anat / f"sub-demo_{name}.json").read_text())
    assert sidecar["Sources"] == ["bids:raw:sub-demo/anat/sub-demo_T1w.nii.gz"]
    assert sidecar["SoftwareVersion"]
    assert sidecar["Parameters"]["denoising"] == 0.5


def test_volumes_are_the_sums_of_the_stored_maps(anat):
    metrics = json.loads((anat / "sub-demo_desc-tissue_metrics.json").read_text())
    labels = np.asarray(nib.load(anat / "sub-demo_dseg.nii.gz").dataobj)
    for number, tissue in enumerate(("GM", "WM", "CSF"), 1):
        fraction = nib.load(anat / f"sub-demo_label-{tissue}_probseg.nii.gz").get_fdata()
        assert fraction.sum() / 1000 == pytest.approx(metrics[f"{tissue.lower()}_ml"], abs=0.01)
        assert (labels[fraction > 0.5] == number).all()


def test_group_table_repeats_every_promised_key(demo, anat):
    with (demo / "derivatives/group_T1w.tsv").open() as table:
        (row,) = csv.DictReader(table, delimiter="\t")
    promised = {
        "tissue": "gm_ml wm_ml csf_ml wmh_ml tiv_ml",
        "quality": "ncr icr res_mm noise_rps bias_rps resolution_rps iqr_rps grade",
    }
    for kind, keys in promised.items():
        metrics = json.loads((anat / f"sub-demo_desc-{kind}_metrics.json").read_text())
        for key in keys.split():
            assert type(metrics[key])(row[key]) == metrics[key]
    assert (row["participant_id"], row["outlier"]) == ("sub-demo", "false")
