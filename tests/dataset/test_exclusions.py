from pathlib import Path, PurePosixPath

import pytest

from bidsapp.dataset.reading.tables.exclusions import named_exclusions, read_exclusions
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from tests.fuzzing import fuzz
from tests.small_study import SmallStudy, run_in_this_process

SCANS = [
    "sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz",
    "sub-01/ses-a/anat/sub-01_ses-a_run-2_T1w.nii.gz",
    "sub-01/ses-a/dwi/sub-01_ses-a_dwi.nii.gz",
    "sub-01/ses-b/anat/sub-01_ses-b_T1w.nii.gz",
    "sub-010/anat/sub-010_T1w.nii.gz",
    "sub-2/anat/sub-2_T1w.nii.gz",
]


def read(path):
    listed = read_exclusions(path, ["01", "010", "2"])
    listed = named_exclusions(exclusion.name for exclusion in listed)  # As they are remembered
    scans = [Scan(Path(), PurePosixPath(name)) for name in SCANS]
    return [
        n for n, scan in enumerate(scans) if any(exclusion.matches(scan) for exclusion in listed)
    ]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("sub-01\n", [0, 1, 2, 3]),
        ("\ufeff010\r\n2\r\n", [4, 5]),
        ("sub-010, sub-2", [4, 5]),
        ("# bad scans\nSUB-2\tmoved, 010 times\n", [5]),
        ("sub-2 010 slices lost", [5]),
        ("sub-01_ses-b # ringing", [3]),
        ("sub-01/ses-b/", [3]),
        ("sub-01_ses-a", [0, 1, 2]),
        ("sub-01_run-02", [1]),
        ("sub-01_ses-a_T1w", [0]),
        (f"/data/my-study/{SCANS[2]}", [2]),
        ("participant_id\treason\nsub-2\t<b>cyst</b>\n", [5]),
        ("Participant ID;session_id\n1;ses-b\n2;n/a\n", [3, 5]),
        (f"participant_id\tsource\nsub-01\t{SCANS[1]}\n", [1]),
        ("participant_id,exclude\nsub-01,0\nsub-2,TRUE\nsub-010,\n", [5]),
        ("participant_id\tinclude\nsub-01\tyes\nsub-2\tno\n", [5]),
        ("sub-01\tses-b\tmoved", [3]),
        ("participant_id\tses\trun\tinclude\nsub-01\ta\t2\tno\nsub-01\tb\t1\tyes", [1]),
        ("participant_id\tsession\tscan\nsub-01\ta\trun-2_T1w", [1]),
        ("participant_id\tqc\nsub-01\tpass\nsub-2\tFAIL\nsub-010\tpass", [5]),
        ("participant_id,qc_pass,age\nsub-01,1,30\nsub-2,0,31", [5]),
        ("participant_id,outlier\nsub-01,false\nsub-2,true", [5]),
        ("participant_id\tqc\nsub-01\tpass", []),
        ("sub-01 pass\nsub-2 fail", [5]),
        ("participant_id\treason\nsub-010\tok\nsub-2\tbad", [4, 5]),
        ("- sub-010\n* sub-2: moved", [4, 5]),
        # Reasons that only look like a verdict, a header or a name
        ("participant_id\texclusion reason\nsub-010\toutlier\nsub-2\tcyst", [4, 5]),
        ("sub-010\tscan\nsub-2\tsource", [4, 5]),
        ("sub-2 good scan, but the twin of sub-01", [5]),
    ],
)
def test_a_list_names_what_its_writer_meant(tmp_path, content, expected):
    (tmp_path / "list").write_text(content)
    assert read(tmp_path / "list") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("participant_id\texclude\nsub-2\tperhaps", "line 2: exclude is 'perhaps'"),
        ("participant_id\treason\n\tmoved", "line 2 names no participant"),
        ("", "lists nobody"),
        ("# nothing yet\n", "lists nobody"),
        ("participant_id\treason\n", "lists nobody"),
        ("participant_id\tqc\nsub-01\t1\nsub-2\t0", "line 2: qc is '1'"),
        ("participant_id\tqc\nsub-01\tpass\nsub-2\tmaybe", "line 3: qc is 'maybe'"),
        ("participant_id,t1,dwi\nsub-01,pass,fail\nsub-2,fail,pass", "verdicts in t1 and dwi"),
        ("sub-01/ses-a/anat", "line 1: .* is a folder of scans"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, message):
    (tmp_path / "list").write_text(content)
    with pytest.raises(UserError, match=message):
        read(tmp_path / "list")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# To leave out\nbrain_t1:\n- sub-010  # wrong field of view\n- sub-2\n", [4, 5]),
        ("---\n- 010\n- 'sub-2'\n", [4, 5]),
        (f"t1:\n  motion: [sub-2]\n  none:\ndwi:\n  - {SCANS[2]}\n", [2, 5]),
        ("sub-2: moved\nsub-010: pass\nsub-01: [ses-b]", [3, 5]),
        ("include: [sub-01, sub-010]\nexclude: [sub-2]", [5]),
        ('{"bad": ["sub-010", "sub-2"]}', [4, 5]),
        ("sub-010\nsub-2 moved\n", [4, 5]),
    ],
)
def test_yaml_names_what_its_writer_meant(tmp_path, content, expected):
    (tmp_path / "list.yml").write_text(content)
    assert read(tmp_path / "list.yml") == expected


@pytest.mark.parametrize(
    "content",
    ["dwi: [sub-01]", "sub-01: false", "sub-01: {qc: pass}", "a: [sub-01", "a:\n", "&a [*a]"],
)
def test_unclear_yaml_is_refused(tmp_path, content):
    (tmp_path / "list.yml").write_text(content)
    with pytest.raises(UserError, match=r"list\.yml") as refusal:
        read(tmp_path / "list.yml")
    assert refusal.value.exit_code == 64


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("exclude.yml", "# To leave out\nbrain_t1:\n- sub-2  # signal loss\n"),
        ("qc.tsv", "participant_id\tqc\nsub-1\tpass\nsub-2\tfail\n"),
    ],
)
def test_the_group_level_leaves_out_those_meant(tmp_path, monkeypatch, capsys, name, content):
    run_in_this_process(monkeypatch)
    study = SmallStudy(tmp_path, "12")
    assert study.run("participant") == 0
    capsys.readouterr()
    assert study.run("group", "--exclude", study.write(name, content)) == 0
    assert [row["left_out_because"] != "n/a" for row in study.rows()] == [False, True]
    assert name not in capsys.readouterr().err


def test_any_list_is_read_or_refused(tmp_path):
    sample = f"participant_id\tsource\texclude\nsub-01\t{SCANS[1]}\t1\nsub-2\tn/a\tno\n"
    assert fuzz(tmp_path / "list", sample.encode(), lambda: read(tmp_path / "list"), UserError, 600)
