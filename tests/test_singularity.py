"""What can be checked without Apptainer and Slurm. `make check-slurm` uses a real Slurm."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from spython.main.parse.parsers import SingularityParser

ROOT = Path(__file__).parents[1]
DEFINITION = ROOT / "singularity/kopfwerk.def"


def test_the_definition_takes_the_dockerfiles_base_files_and_steps():
    docker = (ROOT / "Dockerfile").read_text()
    stages = SingularityParser(str(DEFINITION)).parse().values()
    assert {stage.fromHeader for stage in stages} == {re.search("ARG BASE=.*/(.*)", docker)[1]}
    copied = {name for line in re.findall(r"COPY (\w.*) \S+", docker) for name in line.split()}
    assert {line.split()[0] for stage in stages for line in stage.files} == copied
    commands = "\n".join(line for stage in stages for line in stage.install)
    steps = [
        " ".join(re.findall(r"sh \S*install.sh ([a-z ]+)", text)) for text in (commands, docker)
    ]
    assert set(steps[0].split()) == set(steps[1].split()) == {"system", "dependencies", "app"}


def environment_inside(host):
    """Apptainer runs the section without the host's variables, and then goes through those: it
    restores each that is unset, and removes each that is empty."""
    section = DEFINITION.read_text().split("%environment")[1].split("%")[0]
    lines = subprocess.check_output(["/bin/sh", "-c", f"{section}\nenv"], env={}, text=True)
    defined = dict(line.split("=", 1) for line in lines.splitlines())
    return {key: value for key, value in (host | defined).items() if value or key not in host}


def test_the_definition_keeps_the_hosts_python_and_caches_out():
    names = "PYTHONPATH PYTHONHOME LD_PRELOAD MPLBACKEND NUMBA_CACHE_DIR NUMBA_DISABLE_JIT TMPDIR"
    inside = environment_inside(dict.fromkeys(names.split(), "/host"))
    assert [key for key, value in inside.items() if value == "/host"] == ["TMPDIR"]
    assert inside["PYTHONNOUSERSITE"] == "1"


def test_the_libraries_accept_the_variables_that_stay_empty():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", "import matplotlib, numba"]
    subprocess.run(command, env=environment_inside({}), check=True)


@pytest.fixture
def submit(tmp_path, make_dataset):
    """Stand-ins note their arguments, one on each line. This sbatch runs the first task."""
    raw = make_dataset({f"sub-{n}/anat/sub-{n}_T1w.nii": b"" for n in range(5)})
    programs = {
        "apptainer": 'printf "%s\\n" "$@" >>"$NOTES/apptainer.txt"\n'
        "[[ ${*: -2:1} == --participant-label ]] || exit 0; logs=$NOTES/out/sub-${*: -1}/logs\n"
        'mkdir -p "$logs"; touch "$logs/sub-${*: -1}_status.json"',
        "sbatch": 'echo "$@" >>"$NOTES/sbatch.txt"; cd "$(dirname "${@: -1}")"\n'
        'SLURM_ARRAY_TASK_ID=0 SLURM_CPUS_PER_TASK=1 bash "${@: -1}"; echo "7;cluster"',
        "squeue": "",
        "scontrol": "echo MaxArraySize = 2",
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("k.sif", "my config.toml"):
        (tmp_path / name).touch()

    def run(*options):
        return subprocess.run(
            [ROOT / "singularity/submit.sh", raw, "out", "--image=k.sif", *options],
            cwd=tmp_path,
            env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "NOTES": str(tmp_path)},
            capture_output=True,
            text=True,
            check=False,
        )

    return run


def test_jobs_in_the_image_see_their_files_and_options(submit, tmp_path):
    finished = submit("--model", "age + sex", "--at-once", "9", "--", "--config=my config.toml")
    assert "5 of 5 participants, in 2 tasks" in finished.stdout, finished.stderr
    array, group = (tmp_path / "sbatch.txt").read_text().splitlines()
    assert "--array 0-1%9" in array
    assert "--time 40 " in array
    assert "--dependency afterany:7 " in group
    arguments, config = (tmp_path / "apptainer.txt").read_text(), tmp_path / "my config.toml"
    assert re.findall(r"--participant-label\n(.*)", arguments) == ["0", "1", "2"]
    assert f"--bind\n{config}:{config}:ro\n" in arguments
    assert f"participant\n--config\n{config}\n" in arguments
    assert arguments.count("--model\nage + sex\n") == 1


@pytest.mark.parametrize("before", [[], ["--"]])
def test_exclusions_reach_the_group_job_alone(submit, tmp_path, before):
    (listed := tmp_path / "left out.txt").write_text("sub-1")
    finished = submit(*before, "--exclude", listed.name, "--exclude-outliers")
    assert finished.returncode == 0, finished.stderr
    earlier, group = (tmp_path / "apptainer.txt").read_text().split("\ngroup\n")
    assert "--exclude" not in earlier
    assert f"--bind\n{listed}:{listed}:ro\n" in earlier.rpartition("run\n")[2]
    assert f"--exclude\n{listed}\n--exclude-outliers\n" in group


def test_atlases_and_the_export_reach_the_group_job_alone(submit, tmp_path):
    (folder := tmp_path / "my atlas").mkdir()
    (folder / "lh.a.annot").touch()
    finished = submit(
        "--atlas", "Yeo7", "--export-fmriprep", "--", "--atlas", "my atlas/lh.a.annot"
    )
    assert finished.returncode == 0, finished.stderr
    earlier, group = (tmp_path / "apptainer.txt").read_text().split("\ngroup\n")
    assert "--atlas" not in earlier
    assert f"--bind\n{folder}:{folder}:ro\n" in earlier.rpartition("run\n")[2]
    assert f"--export-fmriprep\n--atlas\nYeo7\n{folder}/lh.a.annot\n" in group


def test_new_ages_resubmit_those_with_several_sessions(submit, tmp_path):
    for session in "ab":
        (tmp_path / f"raw data ä/sub-1/ses-{session}").mkdir()
    assert "5 of 5 participants" in submit().stdout
    (tmp_path / "raw data ä/participants.tsv").write_text("new ages")
    assert "3 of 5 participants" in submit().stdout


@pytest.mark.parametrize(
    ("changed", "text", "again"),
    [
        ("raw data ä/participants.tsv", "more columns", 2),
        ("raw data ä/participants.json", "more levels", 2),
        ("left out.txt", "sub-2", 2),
        ("raw data ä/sub-1/anat/sub-1_T1w.json", "new", 3),
        ("linked.nii", "mended", 3),
        ("fs/sub-1_ses-a/lh.white", "edited", 3),
        ("raw data ä/dwi.bvec", "corrected", 5),
        ("raw data ä/dwi.bvec", None, 5),
        ("raw data ä/acq-fast_T1w.json", "new", 5),
        ("raw data ä/.bidsignore", "new", 5),
    ],
)
def test_a_change_resubmits_those_whom_it_concerns(submit, tmp_path, changed, text, again):
    """The first task finishes three of the five participants."""
    (tmp_path / "fs/sub-1_ses-a").mkdir(parents=True)
    for name in ("raw data ä/dwi.bvec", "left out.txt", "linked.nii", "fs/sub-1_ses-a/lh.white"):
        (tmp_path / name).write_text("first")
    (tmp_path / "raw data ä/sub-1/anat/sub-1_PDw.nii").symlink_to(tmp_path / "linked.nii")
    options = ("--exclude", "left out.txt", "--", "--fs-subjects-dir", "fs")
    assert "5 of 5 participants" in submit(*options).stdout
    (tmp_path / changed).write_text(text) if text else (tmp_path / changed).unlink()
    assert f"{again} of 5 participants" in submit(*options).stdout


@pytest.mark.parametrize("flag", ["--anat-derivatives", "--reference-labels", "--profile-images"])
def test_other_folders_are_bound_and_watched(submit, tmp_path, flag):
    (mask := tmp_path / "given/sub-1/anat/sub-1_desc-brain_mask.nii").parent.mkdir(parents=True)
    mask.write_text("first")
    assert "5 of 5 participants" in submit("--", flag, "given").stdout
    arguments, folder = (tmp_path / "apptainer.txt").read_text(), tmp_path / "given"
    assert f"--bind\n{folder}:{folder}:ro\n" in arguments
    assert f"participant\n{flag}\n{folder}\n" in arguments
    assert "2 of 5 participants" in submit("--", flag, "given").stdout  # It finishes one more.
    mask.write_text("corrected")
    assert "2 of 5 participants" in submit("--", flag, "given").stdout
    shutil.rmtree(folder / "sub-1")
    assert "2 of 5 participants" in submit("--", flag, "given").stdout
    assert "1 of 5 participants" in submit("--", flag, "given").stdout


def test_an_empty_output_resubmits_its_participant(submit, tmp_path):
    submit()
    (tmp_path / "out/sub-1/anat").mkdir()
    (tmp_path / "out/sub-1/anat/sub-1_dseg.nii.gz").touch()
    assert "3 of 5 participants" in submit().stdout


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--stages", "head"], 64, "own come after --"),
        (["--", "--participant_label", "1"], 64, "cannot be passed on"),
        (["--", "--config", "absent.toml"], 66, "absent.toml does not exist"),
        (["--exclude", "absent.txt"], 66, "absent.txt does not exist"),
        (["--participants", "k.sif"], 18, "no participant to submit"),
    ],
)
def test_wrong_arguments_submit_nothing(submit, tmp_path, options, code, message):
    finished = submit(*options)
    assert (finished.returncode, message in finished.stderr) == (code, True)
    assert not (tmp_path / "sbatch.txt").exists()
