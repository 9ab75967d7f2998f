"""Kills, a full disk and the dry run, on the quickest stage."""

import random
import resource
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import main
from bidsapp.dataset.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.mosaic import simulate_section


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("faults"), {}
    for seed in (1, 2):
        files |= section_files(
            f"sub-{seed}/micr/sub-{seed}_sample-1_BF", simulate_section(400, seed=seed)
        )
    write_simulated_dataset(folder / "bids", files)
    assert main([str(folder / "bids"), str(folder / "whole"), "participant"]) == 0
    return folder


def command(study, output):
    return [sys.executable, "-m", "bidsapp", study / "bids", output, "participant"]


def results(output):
    """Without the records and reports, which state the time taken."""
    paths = [*output.glob("sub-*/micr/*"), *output.glob("sub-*/figures/*")]
    return {path.relative_to(output): path.read_bytes() for path in paths}


def finals(output):
    return {path: content for path, content in results(output).items() if path.name[0] != "."}


def test_after_kills_the_same_command_gives_the_same_outputs(study, tmp_path):
    rng, whole = random.Random(0), results(study / "whole")
    for step in ("writing", "writing", "drawing"):
        with subprocess.Popen(
            command(study, tmp_path), stderr=subprocess.PIPE, text=True
        ) as process:
            next((line for line in process.stderr if step in line), None)
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
        assert finals(tmp_path).items() < whole.items()
    (tmp_path / "sub-2/micr").mkdir(parents=True, exist_ok=True)
    (tmp_path / "sub-2/micr/.sub-2_sample-1_desc-axons_mask.png.0.partial").touch()
    assert main([str(study / "bids"), str(tmp_path), "participant"]) == 0
    assert results(tmp_path) == whole


def test_a_full_disk_is_named_and_the_run_resumes(study, tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    full = subprocess.run(
        command(study, tmp_path), preexec_fn=fill, capture_output=True, text=True, check=False
    )
    assert full.returncode == 74
    assert "Check the free space" in full.stderr
    assert "Traceback" not in full.stderr
    assert results(tmp_path).items() < results(study / "whole").items()
    assert main([str(study / "bids"), str(tmp_path), "participant"]) == 0
    assert results(tmp_path) == results(study / "whole")


def test_dry_run_tells_finished_from_changed(study, tmp_path, capsys):
    arguments = [str(study / "bids"), str(study / "whole"), "participant", "--dry-run"]
    assert main(arguments) == 0
    assert capsys.readouterr().out.count("axons\tskipped: already finished") == 2
    (tmp_path / "config.toml").write_text("[axons]\nrings = 5")
    assert main([*arguments, "--config", str(tmp_path / "config.toml")]) == 0
    assert capsys.readouterr().out.count("would run again: its input, parameters") == 2


def test_dry_run_gives_reasons_and_writes_nothing(make_dataset, tmp_path, capsys):
    volume, series = (
        nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)) for shape in ((4, 4, 4), (4, 4, 4, 9))
    )
    files = {
        "sub-1/anat/sub-1_T1w.nii": volume,
        "sub-1/anat/sub-1_UNIT1.nii": volume,
        "sub-1/anat/sub-1_part-phase_T1w.nii": volume,
        "sub-1/anat/sub-1_run-2_T1w.nii": series,
        "sub-1/dwi/sub-1_dwi.nii": series,
    }
    assert main([str(make_dataset(files)), str(tmp_path / "out"), "participant", "--dry-run"]) == 0
    printed = capsys.readouterr()
    assert "sub-1_T1w.nii\tspectrum\twould run\n" in printed.out
    assert "run-2_T1w.nii is a 4-D series" in printed.out
    assert "run-2_T1w.nii\tcortex\tskipped: it needs tissue" in printed.out
    assert "fibres\tskipped: sub-1/dwi/sub-1_dwi.nii has no bval file" in printed.out
    assert "part-phase_T1w.nii is skipped: it is not a magnitude" in printed.err
    assert "UNIT1.nii is skipped: sub-1/anat/sub-1_T1w.nii has the same" in printed.err
    assert not (tmp_path / "out").exists()
