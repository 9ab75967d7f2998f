"""What can be checked without Apptainer and Slurm. `make check-slurm` uses a real Slurm."""

import os
import re
import subprocess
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


def test_the_definition_drops_the_hosts_python_variables():
    section = DEFINITION.read_text().split("%environment")[1].split("%")[0]
    host = {"PYTHONPATH": "/host", "PYTHONHOME": "/host", "NUMBA_CACHE_DIR": "/host"}
    inside = subprocess.check_output(["/bin/sh", "-c", f"{section}\nenv"], env=host, text=True)
    assert "/host" not in inside
    assert "PYTHONNOUSERSITE=1" in inside


@pytest.fixture
def submit(tmp_path, make_dataset):
    """Stand-ins note their arguments, one on each line. This sbatch runs the first task."""
    raw = make_dataset({f"sub-{n}/anat/sub-{n}_T1w.nii": b"" for n in range(5)})
    programs = {
        "apptainer": 'printf "%s\\n" "$@" >>"$NOTES/apptainer.txt"',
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


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--stages", "head"], 64, "own come after --"),
        (["--", "--participant_label", "1"], 64, "cannot be passed on"),
        (["--", "--config", "absent.toml"], 66, "absent.toml does not exist"),
        (["--participants", "k.sif"], 18, "no participant to submit"),
    ],
)
def test_wrong_arguments_submit_nothing(submit, tmp_path, options, code, message):
    finished = submit(*options)
    assert (finished.returncode, message in finished.stderr) == (code, True)
    assert not (tmp_path / "sbatch.txt").exists()
