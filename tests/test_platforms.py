"""The descriptor in Boutiques' own tool, invocation files and the status file."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bidsapp import __version__
from bidsapp.cli import main

RELEASED_IDS = """
InputDataset OutputLocation AnalysisLevel Help ToolVersion SubjectLabel SessionLabel BidsFilterFile
Stages Modalities FsSubjectsDir DwiDerivatives Model Contrast Config Nprocs OmpNthreads MemMb
WorkDir SkipBidsValidation ReportsOnly DryRun Verbose
"""


def bosh(folder, *arguments):
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "HOME": str(folder)}
    return subprocess.run(
        ["bosh", *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )


def describe(folder, capsys):
    assert main(["--bids-exec-spec"]) == 0
    (folder / "kopfwerk.json").write_text(capsys.readouterr().out)
    return json.loads((folder / "kopfwerk.json").read_text())


def invocation(sections, folder, **inputs):
    required = {
        "InputDataset": [str(sections / "bids")],
        "OutputLocation": str(folder / "my results"),
        "AnalysisLevel": "subject",
    }
    (folder / "run.json").write_text(json.dumps(required | inputs))
    return str(folder / "run.json")


@pytest.mark.parametrize("image", [None, "kopfwerk:1"])
def test_the_descriptor_is_valid(tmp_path, capsys, monkeypatch, image):
    monkeypatch.setenv("KOPFWERK_IMAGE", image or "")
    descriptor = describe(tmp_path, capsys)
    assert bosh(tmp_path, "validate", "kopfwerk.json").stdout.strip() == "OK"
    required = {"InputDataset", "OutputLocation", "AnalysisLevel", "Help", "ToolVersion"}
    assert {one["id"] for one in descriptor["inputs"]} > required | {"SubjectLabel", "Stages"}
    assert descriptor.get("container-image", {}).get("image") == image


def test_bosh_launches_the_app_and_finds_its_outputs(sections, tmp_path, capsys):
    describe(tmp_path, capsys)
    inputs = {"SubjectLabel": ["2"], "Nprocs": 1, "MemMb": 3000, "Verbose": True}
    path = invocation(sections, tmp_path, Modalities=["micr"], **inputs)
    launched = bosh(tmp_path, "exec", "launch", "--skip-data-collection", "kopfwerk.json", path)
    assert launched.returncode == 0, launched.stdout + launched.stderr
    assert "cores: 1, memory: 3000 MB" in launched.stdout
    assert "sub-2_status.json (ParticipantStatus" in launched.stdout
    assert [page.name for page in (tmp_path / "my results").glob("*.html")] == ["sub-2.html"]


def test_bosh_mounts_the_output_and_each_file_into_the_container(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("KOPFWERK_IMAGE", "kopfwerk:1")
    (start := tmp_path / "start").mkdir()
    describe(start, capsys)
    (start / "docker").write_text('#!/bin/sh\necho "$@" >>docker.txt\n')
    (start / "docker").chmod(0o755)
    keys = ("InputDataset", "OutputLocation", "Exclude", "Config", "AtlasFile")
    paths = {key: tmp_path / key for key in keys}
    for path in paths.values():
        path.mkdir()
    inputs = {key: str(path) for key, path in paths.items()}
    inputs |= {"InputDataset": [inputs["InputDataset"]], "AnalysisLevel": "dataset"}
    inputs |= {"AtlasFile": [inputs["AtlasFile"]], "Atlas": ["Yeo7"]}
    (start / "run.json").write_text(json.dumps(inputs | {"ExcludeOutliers": True}))
    launched = bosh(start, "exec", "launch", "--skip-data-collection", "kopfwerk.json", "run.json")
    assert launched.returncode == 0, launched.stdout + launched.stderr
    run = (start / "docker.txt").read_text().splitlines()[-1]
    assert [key for key, path in paths.items() if f"-v {path}:{path} " not in run] == []
    assert f"--atlas Yeo7 --atlas {paths['AtlasFile']}" in launched.stdout


def test_the_released_input_ids_remain(tmp_path, capsys):
    assert {one["id"] for one in describe(tmp_path, capsys)["inputs"]} >= set(RELEASED_IDS.split())


def test_an_invocation_file_with_a_list_of_labels(sections, tmp_path):
    (tmp_path / "labels.txt").write_text("sub-1\r\n", encoding="utf-8-sig")
    path = invocation(sections, tmp_path, SubjectLabel=[str(tmp_path / "labels.txt")], DryRun=False)
    assert main(["--invocation", path]) == 0
    (path,) = (tmp_path / "my results").glob("sub-*/logs/*_status.json")
    status = json.loads(path.read_text())
    (task,) = status.pop("tasks")
    assert status == {
        "participant_id": "sub-1",
        "status": "done",
        "exit_code": 0,
        "version": __version__,
        "warnings": len(task["warnings"]),
        "report": "sub-1.html",
    }
    assert (task["stage"], task["status"], task["error"]) == ("axons", "done", None)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"Cores": 2}, "'Cores' is no input"),
        ({"DryRun": "no"}, "DryRun takes true or false"),
        ({"InputDataset": ["a", "b"]}, "InputDataset takes one value"),
        ({"Nprocs": 0}, "whole number from 1"),
    ],
)
def test_a_wrong_invocation_is_named(sections, tmp_path, capsys, inputs, message):
    assert main(["--invocation", invocation(sections, tmp_path, **inputs)]) == 64
    assert message in capsys.readouterr().err


def test_the_status_tells_failed_from_blocked_and_empty(make_dataset, tmp_path):
    raw = make_dataset({"sub-1/anat/sub-1_T1w.nii": b"", "sub-2/func/sub-2_bold.nii": b""})
    assert main([str(raw), str(tmp_path / "out"), "participant", "--stages", "cortex"]) == 66
    first, second = (
        json.loads(path.read_text()) for path in sorted(tmp_path.glob("out/*/logs/*_status.json"))
    )
    assert [(one["status"], one["exit_code"]) for one in (first, second)] == [
        ("failed", 66),
        ("empty", 18),
    ]
    assert [task["status"] for task in first["tasks"]] == ["failed", "waiting"]
    assert "the file is empty" in first["tasks"][0]["error"]
