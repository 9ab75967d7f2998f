"""Failures, resuming and reports, on a copy of the finished demo."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import main
from bidsapp.errors import ExitCode
from bidsapp.stages.tissue import steps as tissue

T1W = "bids/sub-demo/anat/sub-demo_T1w.nii.gz"


@pytest.fixture
def study(demo, tmp_path):
    return shutil.copytree(demo, tmp_path / "study")


@pytest.fixture(autouse=True)
def work_here(monkeypatch):
    """A worker process would not see a planted fault."""

    def call(self, function, *arguments, **callbacks):
        return function(*arguments, **callbacks)

    monkeypatch.setattr("bidsapp.run.worker.Worker.call", call)


@pytest.fixture
def reruns(monkeypatch):
    """The scans that the stage is started on. It then fails like a programming error."""
    started = []

    def run(job):
        started.append(job.scan.stem)
        raise ZeroDivisionError("planted")

    monkeypatch.setattr(tissue, "STEPS", replace(tissue.STEPS, run=run))
    return started


def run(study, *options, level="participant"):
    return main([str(study / "bids"), str(study / "derivatives"), level, *map(str, options)])


def report(study, label="demo"):
    return (study / f"derivatives/sub-{label}.html").read_text()


def test_a_finished_scan_is_not_computed_again(study, reruns):
    assert run(study) == ExitCode.SUCCESS
    assert reruns == []


@pytest.mark.parametrize("change", ["input", "parameter", "lost output"])
def test_a_change_computes_it_again(study, reruns, change):
    (study / "config.toml").write_text("[tissue]\ncleanup = 0.7" if change == "parameter" else "")
    if change == "input":
        nib.save(nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)), study / T1W)
    if change == "lost output":
        (study / "derivatives/sub-demo/anat/sub-demo_dseg.nii.gz").unlink()
    assert run(study, "--config", study / "config.toml", "--stages", "tissue") == ExitCode.FAILURE
    assert reruns == ["sub-demo"]
    assert "unexpected ZeroDivisionError" in report(study)
    # The fibres are drawn on the T1w.
    passed = {"lost output": 12, "parameter": 4, "input": 2}
    assert report(study).count("Passed") == passed[change]
    assert ("Out of date" in report(study)) == (change != "lost output")


def test_a_damaged_result_of_an_earlier_stage_is_named(study, capsys):
    (study / "config.toml").write_text("[cortex]\nsmoothing_fwhm_mm = 10")
    (study / "derivatives/sub-demo/anat/sub-demo_label-GM_probseg.nii.gz").write_bytes(b"x")
    assert run(study, "--config", study / "config.toml") == ExitCode.UNREADABLE_INPUT
    assert "label-GM_probseg.nii.gz is damaged. Delete it," in capsys.readouterr().err


def test_a_dropped_input_does_not_void_its_results(study):
    (study / T1W).unlink()
    (study / T1W).symlink_to("nowhere")
    assert run(study) == ExitCode.UNREADABLE_INPUT
    assert "Passed all checks" in report(study)


def test_bad_scans_are_reported_and_the_others_finish(study, capsys):
    anat = study / "bids/sub-bad/anat"
    anat.mkdir(parents=True)
    (anat / "sub-bad_run-1_T1w.nii.gz").write_bytes(b"")
    for number, shape in ((2, (30, 30, 30)), (3, (4, 4, 4, 5))):
        nib.save(
            nib.Nifti1Image(np.zeros(shape), np.diag([5, 5, 5, 1])),
            anat / f"sub-bad_run-{number}_T1w.nii",
        )
    (study / "derivatives/sub-demo.html").unlink()
    before = sorted((study / "bids").rglob("*"))

    assert run(study) == ExitCode.FAILURE

    printed = capsys.readouterr().err
    logged = max(
        (study / "derivatives/logs").iterdir(), key=lambda path: path.stat().st_mtime
    ).read_text()
    for text in (printed, logged, report(study, "bad")):
        assert "sub-bad_run-1_T1w.nii.gz is not a readable NIfTI image (the file is empty)" in text
        assert "sub-bad_run-2_T1w.nii: The image is empty" in text
        assert "sub-bad_run-3_T1w.nii is a 4-D series" in text
    assert "Passed all checks" in report(study)
    assert sorted((study / "bids").rglob("*")) == before
    assert run(study, level="group") == ExitCode.SUCCESS
    assert (study / "derivatives/group_T1w.tsv").read_text().count("\tfailed\t") == 3


def test_reports_only_rebuilds_the_same_page(study, reruns):
    page = report(study)
    (study / "derivatives/sub-demo.html").unlink()
    (study / T1W).unlink()
    assert run(study, "--reports-only") == ExitCode.SUCCESS
    assert report(study) == page


def test_an_unknown_participant_does_not_stop_the_others(study, capsys):
    (study / "derivatives/sub-demo.html").unlink()
    assert run(study, "--participant_label", "nobody", "sub-demo") == ExitCode.NOTHING_SELECTED
    assert "no participant sub-nobody" in capsys.readouterr().err
    assert "Passed all checks" in report(study)
