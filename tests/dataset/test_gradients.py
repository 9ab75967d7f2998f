from pathlib import PurePosixPath

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bidsapp.dataset.reading.mri.gradients import GradientError, read_gradients
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import UnusableImageError
from bidsapp.methods.fibres import checked_gradients
from bidsapp.methods.fibres._table.scheme import judge_scheme
from bidsapp.phantoms.fibres import spread_directions
from tests.finding import found
from tests.fuzzing import fuzz

NAME = "sub-1/ses-a/dwi/sub-1_ses-a_acq-x_dwi"
BVAL, BVEC = "0 1000 1000 1000", "0 0.6 0 1\n0 -0.8 0 0\n0 0 1 0\n"
LAS = np.diag([-2.0, 2, 2, 1])


def text(rows):
    return "\n".join(" ".join(f"{x:.6g}" for x in row) for row in rows)


def read(make_dataset, bval, bvec, volumes=4):
    texts = {"bval": bval, "bvec": bvec}
    root = make_dataset(
        {f"{NAME}.{k}": t if isinstance(t, bytes) else t.encode() for k, t in texts.items()}
    )
    files = {kind: root / f"{NAME}.{kind}" for kind in texts}
    scan = Scan(root, PurePosixPath(f"{NAME}.nii"))
    return read_gradients(scan, files, volumes, LAS, 50)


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
        ("0 1000\n1000 1000", BVEC, "2 rows of 2 values, but the image needs one of 4"),
        ("0 1e9 1e9 1e9", BVEC, "in s/m², divide them by a million"),
        (BVAL, BVEC + BVAL, "4 rows of 4 values"),
        (BVAL, BVEC.replace("0.6", "1e308"), "a huge one"),
        pytest.param("0 " * 600_000, BVEC, "no gradient table", id="huge"),
    ],
)
def test_faults_are_named(make_dataset, bval, bvec, message):
    with pytest.raises(GradientError, match=message):
        read(make_dataset, bval, bvec)


def test_vectors_keep_their_lengths(make_dataset):
    table = read(make_dataset, BVAL, BVEC.replace("1\n", "0.5\n"))
    assert np.linalg.norm(table.directions, axis=1) == pytest.approx([0, 1, 1, 0.5])


def test_b_values_in_other_units_are_named(make_dataset):
    with pytest.raises(GradientError, match=r"is 2\.5, .* in ms/µm², multiply them by 1000"):
        read(make_dataset, "0 1 1 1 2.5 2.5 2.5", text(spread_directions(7).T), 7)


def test_three_volumes_are_read_as_columns(make_dataset):
    table = read(make_dataset, "0 1000 1000", "0 1 0\n0 0 1\n0 0 0", 3)
    assert table.directions.tolist() == [[0, 0, 0], [-1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("image", "tables", "codes"),
    [
        ("sub-1_acq-x_dir-AP", ["sub-1", "sub-1_acq-x"], []),
        ("sub-1_acq-x_dir-AP", ["sub-1_acq-x", "sub-1_dir-AP"], ["gradients_ambiguous"] * 2),
        ("sub-1_desc-preproc", ["sub-1", "sub-1_desc-preproc"], []),
        ("sub-1_space-T1w", ["sub-1"], ["gradients_not_rotated"]),
    ],
)
def test_doubtful_inheritance_is_warned_of(make_dataset, image, tables, codes):
    texts = {"bval": BVAL.encode(), "bvec": BVEC.encode()}
    root = make_dataset({f"sub-1/dwi/{stem}_dwi.{k}": texts[k] for stem in tables for k in texts})
    scan = found(root, f"sub-1/dwi/{image}_dwi.nii")
    files = {kind: scan.applicable(f".{kind}")[-1] for kind in texts}
    assert [finding.code for finding in read_gradients(scan, files, 4, LAS, 50).findings] == codes


def test_two_tables_that_apply_and_differ_are_refused(make_dataset):
    texts = {
        "acq-x_dwi.bval": BVAL,
        "acq-x_dwi.bvec": BVEC,
        "dir-AP_dwi.bvec": BVEC.replace("-", ""),
    }
    root = make_dataset({f"sub-1/dwi/sub-1_{name}": x.encode() for name, x in texts.items()})
    scan = found(root, "sub-1/dwi/sub-1_acq-x_dir-AP_dwi.nii")
    files = {kind: scan.applicable(f".{kind}")[-1] for kind in ("bval", "bvec")}
    with pytest.raises(GradientError, match=r"Both .*bvec and .*bvec apply .* differ"):
        read_gradients(scan, files, 4, LAS, 50)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    volumes=st.integers(4, 80),
    marks=st.sampled_from([(" ", "."), ("\t", ","), (";", ","), (",", "."), ("  ", ",")]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    in_columns=st.booleans(),
)
def test_any_table_comes_back(make_dataset, volumes, marks, newline, encoding, in_columns):
    bvals = np.random.default_rng(volumes).uniform(100, 5000, volumes).round(1)
    bvecs = spread_directions(volumes).T
    spelling = str.maketrans({" ": marks[0], ".": marks[1], "\n": newline})
    bval, bvec = (
        text(rows).translate(spelling).encode(encoding)
        for rows in ([bvals], bvecs.T if in_columns else bvecs)
    )
    table = read(make_dataset, bval, bvec, volumes)
    assert table.bvals == pytest.approx(bvals)
    assert table.directions == pytest.approx(bvecs.T * (-1, 1, 1), abs=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["bval", "bvec"])
def test_damaged_tables_give_a_scheme_or_our_own_error(make_dataset, kind):
    texts = {"bval": text([[0] + [1000] * 23]), "bvec": text(spread_directions(24).T)}
    root = make_dataset({f"{NAME}.{key}": text.encode() for key, text in texts.items()})
    files = {key: root / f"{NAME}.{key}" for key in texts}

    def scheme():
        table = read_gradients(Scan(root, PurePosixPath(f"{NAME}.nii")), files, 24, LAS, 50)
        gradients = checked_gradients(table.bvals, table.directions, 50)
        list(judge_scheme(gradients.pick(gradients.directions.any(axis=1)), "auto"))
        return gradients

    errors = GradientError, UserError, UnusableImageError
    accepted = fuzz(files[kind], texts[kind].encode(), scheme, errors)
    assert accepted
    for gradients in accepted:
        assert set(np.linalg.norm(gradients.directions, axis=1).round(6)) <= {0, 1}
        assert np.isfinite(gradients.bvals).all()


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
    scan = found(root, f"{NAME}.nii.gz")
    assert scan.sidecar() == {"a": 1, "b": 2, "c": 3}
    assert scan.applicable(".bval") == [root / "dwi.bval"]
