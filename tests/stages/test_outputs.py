"""The output contract, checked on the demo."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.names import parse_name


@pytest.fixture
def anat(demo):
    return demo / "derivatives/sub-demo/anat"


@pytest.mark.parametrize("folder", ["bids", "derivatives"])
def test_official_validator_accepts_it(whole_demo, folder):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    finished = subprocess.run(
        [validator, whole_demo / folder, "--format", "json"], capture_output=True, check=False
    )
    report = json.loads(finished.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert sorted(report["summary"]["subjects"]) == ["demo", "twice"]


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
    assert sidecar["Sources"] == [
        f"bids:raw:sub-demo/anat/sub-demo_{x}.nii.gz" for x in ("T1w", "FLAIR")
    ]
    assert sidecar["SoftwareVersion"]
    assert sidecar["Parameters"]["denoising"] == 0.5


@pytest.mark.parametrize("stage", ["tissue", "cortex", "spectrum"])
def test_the_demos_head_passes_all_checks(demo, stage):
    (path,) = demo.rglob(f"*_desc-{stage}_record.json")
    assert json.loads(path.read_text())["findings"] == []


def inherited_by(path, extension):
    """The other files of its folder that apply to a file, by the inheritance principle of BIDS."""
    name = parse_name(path.name)
    return [
        other
        for other in path.parent.glob(f"*_{name.suffix}{extension}")
        if parse_name(other.name).entities.items() < name.entities.items()
    ]


def test_each_sidecar_overrides_all_that_it_would_inherit(whole_demo):
    pairs = [
        (own, general)
        for own in (whole_demo / "derivatives").glob("sub-*/**/*.json")
        for general in inherited_by(own, ".json")
    ]
    assert len(pairs) > 30
    for own, general in pairs:
        inherited = json.loads(general.read_text()).keys() - json.loads(own.read_text()).keys()
        # The descriptions of columns that a table lacks say nothing about it.
        assert not [key for key in inherited if not key.islower()], (
            f"{own.name} inherits from {general.name}"
        )


def test_each_set_of_labels_has_its_own_names(anat):
    heirs = [path for path in anat.glob("*_dseg.*.g*") if inherited_by(path, ".tsv")]
    assert len(heirs) == 4
    for path in heirs:
        image = nib.load(path)
        numbers = image.darrays[0].data if path.suffix == ".gii" else image.dataobj
        with path.with_name(path.name.split(".")[0] + ".tsv").open() as table:
            named = {int(row["index"]) for row in csv.DictReader(table, delimiter="\t")}
        assert set(np.unique(numbers)) - {0} <= named


def test_warped_images_refer_to_the_template(anat):
    warped = list(anat.glob("*_space-MNI152NLin2009cAsym_*.json"))
    assert len(warped) == 10
    for path in warped:
        assert "ICBM152NLin2009" in json.loads(path.read_text())["SpatialReference"]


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
        "quality": "ncr icr res_mm noise_rps bias_rps resolution_rps iqr_rps motion_rps grade",
    }
    for kind, keys in promised.items():
        metrics = json.loads((anat / f"sub-demo_desc-{kind}_metrics.json").read_text())
        for key in keys.split():
            assert type(metrics[key])(row[key]) == metrics[key]
    assert (row["participant_id"], row["outlier"]) == ("sub-demo", "false")
