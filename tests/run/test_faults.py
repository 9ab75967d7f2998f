"""Workers, kills, a full disk and the dry run, on the quickest stage."""

import json
import os
import random
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import main
from bidsapp.compute.resources import available_cpus


def command(sections, output, *options):
    return [sys.executable, "-m", "bidsapp", sections / "bids", output, "participant", *options]


def start_until(step, *arguments):
    process = subprocess.Popen(
        command(*arguments),
        stderr=subprocess.PIPE,
        text=True,
        # Tests that run in the background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert any(step in line for line in process.stderr)
    return process


def workers_of(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for path in lists for pid in path.read_text().split()]


def status(output, label):
    return json.loads((output / f"sub-{label}/logs/sub-{label}_status.json").read_text())


def results(output):
    """Without the records and reports, which state the time taken."""
    paths = [*output.glob("sub-*/micr/*"), *output.glob("sub-*/figures/*")]
    return {path.relative_to(output): path.read_bytes() for path in paths}


def finals(output):
    return {path: content for path, content in results(output).items() if path.name[0] != "."}


def test_after_kills_the_same_command_gives_the_same_outputs(sections, tmp_path):
    rng, whole = random.Random(0), results(sections / "whole")
    for step in ("writing", "writing", "drawing"):
        with start_until(step, sections, tmp_path, "--nprocs", "1") as process:
            time.sleep(rng.uniform(0, 0.03))
            process.kill()
            process.stderr.read()  # It ends only when the worker has gone too.
        assert finals(tmp_path).items() < whole.items()
    (tmp_path / "sub-2/micr").mkdir(parents=True, exist_ok=True)
    (tmp_path / "sub-2/micr/.sub-2_sample-1_desc-axons_mask.png.0.partial").touch()
    assert main([str(sections / "bids"), str(tmp_path), "participant"]) == 0
    assert results(tmp_path) == whole


@pytest.mark.parametrize(
    ("number", "code", "cause"),
    [
        (signal.SIGKILL, 75, "Most likely memory ran out"),
        (signal.SIGSEGV, 1, "a fault in Kopfwerk"),
    ],
)
def test_a_killed_worker_is_reported_and_the_others_finish(sections, tmp_path, number, code, cause):
    with start_until("sub-1_sample-1 axons: reading", sections, tmp_path, "--nprocs", "1") as run:
        (worker,) = workers_of(run)
        os.kill(worker, number)
        printed = run.stderr.read()
    assert run.returncode == code
    failed = status(tmp_path, 1)
    assert (failed["status"], failed["exit_code"]) == ("failed", code)
    for text in (printed, failed["tasks"][0]["error"], (tmp_path / "sub-1.html").read_text()):
        assert cause in text
    assert status(tmp_path, 2)["status"] == "done"


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 75), (signal.SIGINT, 130)])
def test_a_stopped_run_says_so_and_leaves_no_worker(sections, tmp_path, number, code):
    with start_until("sub-1_sample-1 axons: reading", sections, tmp_path) as run:
        workers = workers_of(run)
        run.send_signal(number)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode == code
    assert status(tmp_path, 1)["status"] == "interrupted"
    assert workers
    assert not any(Path(f"/proc/{pid}").exists() for pid in workers)


@pytest.mark.skipif(available_cpus() < 2, reason="it needs two cores")
@pytest.mark.parametrize(("memory", "workers", "threads"), [("8G", 2, 1), ("3G", 1, 2)])
def test_memory_decides_between_workers_and_threads(sections, tmp_path, memory, workers, threads):
    options = "--nprocs", "2", "--mem", memory, "-v"
    with start_until(f"axons: {threads} threads", sections, tmp_path, *options) as run:
        assert len(workers_of(run)) == workers
        run.stderr.read()
    assert results(tmp_path) == results(sections / "whole")


def test_a_script_without_a_main_guard_runs_once(sections, tmp_path):
    arguments = [str(sections / "bids"), str(tmp_path / "out"), "participant", "--nprocs", "1"]
    script = tmp_path / "script.py"
    script.write_text(f"from bidsapp.cli import main\nprint('code', main({arguments!r}))")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    assert subprocess.check_output([sys.executable, script], env=environment) == b"code 0\n"


def test_only_the_output_and_work_folders_are_written(sections, tmp_path):
    home, temporary, current = (tmp_path / name for name in ("home", "tmp", "current"))
    for folder in (home, temporary, current):
        folder.mkdir()
    subprocess.run(
        command(sections, tmp_path / "out", "-w", tmp_path / "work"),
        env={"HOME": str(home), "TMPDIR": str(temporary)},
        cwd=current,
        stdin=subprocess.DEVNULL,
        check=True,
    )
    assert [path for folder in (home, temporary, current) for path in folder.rglob("*")] == []
    assert any((tmp_path / "work/matplotlib").iterdir())


def test_a_full_disk_is_named_and_the_run_resumes(sections, tmp_path):
    def fill():
        # Room for the files that describe the output, but not for all of a section's
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    full = subprocess.run(
        command(sections, tmp_path), preexec_fn=fill, capture_output=True, text=True, check=False
    )
    assert full.returncode == 74
    assert "Check the free space" in full.stderr
    assert "Traceback" not in full.stderr
    assert results(tmp_path).items() < results(sections / "whole").items()
    assert main([str(sections / "bids"), str(tmp_path), "participant"]) == 0
    assert results(tmp_path) == results(sections / "whole")


def test_dry_run_tells_finished_from_changed(sections, tmp_path, capsys):
    arguments = [str(sections / "bids"), str(sections / "whole"), "participant", "--dry-run"]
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
    assert main([str(make_dataset(files)), str(tmp_path / "out"), "participant", "--dry-run"]) == 65
    printed = capsys.readouterr()
    assert "sub-1_T1w.nii\tspectrum\twould run\n" in printed.out
    assert "run-2_T1w.nii is a 4-D series" in printed.out
    assert "run-2_T1w.nii\tcortex\tskipped: it needs tissue" in printed.out
    assert "fibres\tskipped: sub-1/dwi/sub-1_dwi.nii has no bval file" in printed.out
    assert "part-phase_T1w.nii is skipped: it is not a magnitude" in printed.err
    assert "sub-1_UNIT1.nii\ttissue\twould run\n" in printed.out
    assert not (tmp_path / "out").exists()
