"""What --list-jobs tells a cluster: who has work, and what it needs."""

import json
import os
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import zarr

from bidsapp.cli import main
from bidsapp.dataset.records import Record, write_record
from bidsapp.run import preview
from bidsapp.stages.registry import STAGES
from tests.small_study import SmallStudy, run_in_this_process


@pytest.fixture
def list_jobs(capsys):
    def run(bids, out, *options):
        capsys.readouterr()
        assert main([*map(str, (bids, out, "participant", "--list-jobs", *options))]) == 0
        header, *rows = (line.split("\t") for line in capsys.readouterr().out.splitlines())
        assert header == ["job", "is_due", "memory_mb", "minutes"]
        return {job: (is_due == "true", int(mb), int(minutes)) for job, is_due, mb, minutes in rows}

    return run


def test_a_change_makes_those_due_whom_it_concerns(tmp_path, monkeypatch, list_jobs):
    run_in_this_process(monkeypatch)
    study = SmallStudy(tmp_path, "12")
    (study.bids / "sub-empty").mkdir()
    study.put("2", 3, sample=2)

    def due(*options):
        jobs = list_jobs(study.bids, study.out, *options)
        return " ".join(job[4:] for job in jobs if jobs[job][0] and job != "group")

    def is_settled_by_a_run(*options):
        return study.run("participant", *options) == 0 and due(*options) == ""

    assert due() == "1 2 empty"
    assert not study.out.exists()
    assert is_settled_by_a_run()
    os.utime(study.image("1"))
    study.write("bids/participants.tsv", "participant_id\tage\nsub-1\t30\n")
    assert due() == ""
    assert due("--config", study.write("config.toml", "[axons]\nrings = 5")) == "1 2"
    assert due("--reports-only") == "1 2 empty"
    with monkeypatch.context() as release:
        release.setattr("bidsapp.run.cluster_jobs.__version__", "99")
        assert due() == "1 2 empty"

    status = study.out / "sub-1/logs/sub-1_status.json"
    killed = status.read_text().replace('"done"', '"running"', 1)
    for expected, change in [
        ("1", lambda: study.put("1", 4)),
        ("2", lambda: study.image("2", sample=2).unlink()),
        ("1", lambda: next(study.out.glob("sub-1/micr/*.tsv")).write_text("")),
        ("2", lambda: (study.out / "sub-2.html").unlink()),
        ("1", lambda: status.write_text(killed)),
    ]:
        change()
        assert due() == expected
        assert is_settled_by_a_run()
    study.write("bids/BF.json", '{"SampleEnvironment": "ex vivo"}')
    study.image("1").write_text("no image")
    assert due() == "1 2"


def test_a_large_image_of_the_same_size_is_read_if_it_was_touched(tmp_path, monkeypatch, list_jobs):
    run_in_this_process(monkeypatch)
    monkeypatch.setattr("bidsapp.dataset.stamps._SMALL_BYTES", 0)
    study = SmallStudy(tmp_path, "1")
    assert study.run("participant") == 0
    content = bytearray(study.image("1").read_bytes())
    content[len(content) // 2] ^= 1
    study.image("1").write_bytes(content)
    assert list_jobs(study.bids, study.out)["sub-1"][0]


def header_only(side):
    header = nib.Nifti1Image(np.zeros((1, 1, 1), np.uint8), np.eye(4)).header
    header.set_data_shape((side,) * 3)
    header["vox_offset"] = 352
    return header.binaryblock + bytes(4)


def test_needs_follow_the_size_and_number_of_the_scans(make_dataset, tmp_path, list_jobs):
    sides = {"usual/anat/sub-usual": 256, "fine/anat/sub-fine": 512}
    sides |= {f"two/anat/sub-two_run-{run}": 256 for run in (1, 2)}
    root = make_dataset({f"sub-{name}_T1w.nii": header_only(side) for name, side in sides.items()})
    for name, side in sides.items():
        os.truncate(root / f"sub-{name}_T1w.nii", 352 + side**3)
    jobs = list_jobs(root, tmp_path / "out", "--stages", "tissue")
    usual, fine, two = (jobs[f"sub-{label}"][1:] for label in ("usual", "fine", "two"))
    # The measured peaks are 1.7 and 6.8 GB.
    assert 1700 < usual[0] == two[0] < 4000
    assert 6800 < fine[0] < 12000
    assert usual[1] < min(fine[1], two[1])


def test_an_ome_zarr_is_one_scan_whatever_its_chunks(make_dataset, tmp_path, list_jobs):
    sidecar = json.dumps({"PixelSize": [1, 1, 1], "PixelSizeUnits": "um"}).encode()
    root = make_dataset({"sub-1/micr/sub-1_sample-1_FLUO.json": sidecar})
    store = zarr.open_group(root / "sub-1/micr/sub-1_sample-1_FLUO.ome.zarr", zarr_format=2)
    store.create_array("0", shape=(40, 2048, 2048), chunks=(1, 256, 256), dtype="u1")[:2] = 1
    axes = [{"name": name, "type": "space"} for name in "zyx"]
    store.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]
    assert 4 <= list_jobs(root, tmp_path / "out")["sub-1"][2] <= 10


def test_a_stage_that_stood_aside_is_due_only_once_it_is_outdated(
    make_dataset, tmp_path, monkeypatch, capsys
):
    """As the head stage does for a skull-stripped scan."""
    source, out = "sub-1/anat/sub-1_T1w.nii", tmp_path / "out"
    root = make_dataset({source: nib.Nifti1Image(np.ones((4, 4, 4), np.uint8), np.eye(4))})
    done = Record(stage="tissue", source=source, status="done", version="", results_version="1")
    write_record(out, replace(done, fingerprint="same"))
    monkeypatch.setattr(preview, "fingerprint_of", lambda *_: "same")
    head = replace(done, stage="head", results_version=STAGES["head"].version, error="no skull")
    for status, verdict in (("skipped", "skipped: no skull"), ("outdated", "would run")):
        write_record(out, replace(head, status=status))
        assert main([str(root), str(out), "participant", "--dry-run", "--stages", "head"]) == 0
        assert f"\thead\t{verdict}\n" in capsys.readouterr().out


def test_a_wrong_label_or_an_empty_dataset_lists_nothing(tmp_path, capsys):
    study = SmallStudy(tmp_path, "1")
    assert study.run("participant", "--list-jobs", "--participant-label", "1", "2") == 18
    assert study.run("group", "--list-jobs") == 64
    shutil.rmtree(study.bids / "sub-1")
    assert study.run("participant", "--list-jobs") == 18
    assert capsys.readouterr().out == ""
