from pathlib import PurePosixPath

import numpy as np
import pytest

from bidsapp.dataset.gradients import GradientError, read_gradients
from bidsapp.dataset.inheritance import applicable_files, read_sidecar
from bidsapp.dataset.scan import Scan

NAME = "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_dwi"
BVAL, BVEC = "0 1000 1000 1000", "0 0.6 0 1\n0 -0.8 0 0\n0 0 1 0\n"


def read(make_dataset, bval, bvec):
    texts = {"bval": bval, "bvec": bvec}
    root = make_dataset(
        {f"{NAME}.{k}": t if isinstance(t, bytes) else t.encode() for k, t in texts.items()}
    )
    files = {kind: root / f"{NAME}.{kind}" for kind in texts}
    scan = Scan(root, PurePosixPath(f"{NAME}.nii"))
    return read_gradients(scan, files, 4, np.diag([-2.0, 2, 2, 1]), 50)


@pytest.mark.parametrize(
    ("bval", "bvec"),
    [
        (BVAL, BVEC),
        ("0\n1000\n1000\n1000\n", "0 0 0\n0.6 -0.8 0\n0 0 1\n1 0 0"),
        ("0,1000,1000,1000", BVEC.replace(" ", ",").replace("\n", "\r\n")),
        ("0, 1000, 1000, 1000", BVEC.replace(" ", ", ")),
        (BVAL.encode("utf-16"), BVEC.replace(" ", ";").replace(".", ",").encode("utf-8-sig")),
        ("0 1e3 1000,0 1000 \n\n", BVEC.replace(" ", "\t").replace(".", ",")),
        (BVAL, "nan 0.6 0 1\nNaN -0.8 0 0\nnan 0 1 0"),
    ],
)
def test_spellings_give_one_table(make_dataset, bval, bvec):
    table = read(make_dataset, bval, bvec)
    assert table.bvals.tolist() == [0, 1000, 1000, 1000]
    assert table.directions.tolist() == [[0, 0, 0], [-0.6, -0.8, 0], [0, 0, 1], [-1, 0, 0]]
    assert not table.findings


@pytest.mark.parametrize(
    ("bval", "bvec", "message"),
    [
        ("0 1000", BVEC, r"dwi.bval has 2 values, but the image has 4"),
        ("0 1000 -5 1000", BVEC, "negative"),
        (BVAL, "0 1 0\n0 0 1\n0 0 0", r"dwi.bvec has 3 rows of 3 values"),
        (BVAL, BVEC.replace("0.6", "nan"), "no number for the direction"),
        (BVAL, "0 1 0 0\n0 0", "rows of 2 to 4 values"),
        (BVAL, "x y z", "no number in line 1"),
        ("", BVEC, "dwi.bval is empty"),
    ],
)
def test_faults_are_named(make_dataset, bval, bvec, message):
    with pytest.raises(GradientError, match=message):
        read(make_dataset, bval, bvec)


def test_vectors_of_other_lengths_are_warned_of(make_dataset):
    (finding,) = read(make_dataset, BVAL, BVEC.replace("1\n", "0.5\n")).findings
    assert "0.50 to 1.00 long" in finding.message


def test_the_most_specific_file_wins(make_dataset):
    root = make_dataset(
        {
            "dwi.json": b'{"a": 1, "b": 1, "c": 1}',
            "acq-x_dwi.json": b'{"b": 2, "c": 2}',
            "acq-y_dwi.json": b'{"a": 9}',
            "sub-1/sub-1_dwi.json": b'{"c": 3}',
            "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_run-2_dwi.json": b'{"a": 9}',
            "sub-1/ses-a/dwi/._sub-1_ses-a_acq-x_dwi.json": b"\0",
            "dwi.bval": b"0",
        }
    )
    scan = Scan(root, PurePosixPath(f"{NAME}.nii.gz"))
    assert read_sidecar(scan) == {"a": 1, "b": 2, "c": 3}
    assert applicable_files(scan, ".bval") == [root / "dwi.bval"]
