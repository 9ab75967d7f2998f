"""What can be checked without Apptainer and Slurm. `make check-slurm` uses a real Slurm."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from spython.main.parse.parsers import SingularityParser

from bidsapp.cli._arguments import make_parser, parse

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


JOBS = """job is_due memory_mb minutes
sub-0 true 3000 10
sub-1 true 9000 20
sub-2 false 12000 90
sub-3 true 3000 40
group true 4100 21
"""
PROGRAMS = {
    "apptainer": 'printf "%s\\n" "$@" "" >>"$NOTES/apptainer.txt"\n'
    '[[ ${*: -1} != --list-jobs ]] || { cat "$NOTES/jobs.tsv"; exit "${PLAN_CODE:-0}"; }',
    # It runs the job at once, and of an array the first task.
    "sbatch": 'echo "$@" >>"$NOTES/sbatch.txt"; until [[ $1 == *.sh ]]; do shift; done\n'
    'SLURM_ARRAY_TASK_ID=0 bash "$@" && echo "$(wc -l <"$NOTES/sbatch.txt");cluster"',
    "squeue": 'echo "$QUEUE"',
    "scontrol": 'echo "${CONFIG:-MaxArraySize = 2}"',
}


class Cluster:
    """Stand-ins for Slurm and for the image, which note how they are called."""

    def __init__(self, folder):
        self.folder = folder
        for name, text in PROGRAMS.items():
            (folder / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
            (folder / name).chmod(0o755)
        (folder / "jobs.tsv").write_text(JOBS.replace(" ", "\t"))
        (folder / "k.sif").touch()
        (folder / "raw data").mkdir()

    def submit(self, *options, **variables):
        variables |= {"PATH": f"{self.folder}:{os.environ['PATH']}", "NOTES": str(self.folder)}
        return subprocess.run(
            [ROOT / "singularity/submit.sh", "raw data", "out", "--image=k.sif", *options],
            cwd=self.folder,
            env=os.environ | variables,
            capture_output=True,
            text=True,
            check=False,
        )

    @property
    def requests(self):
        return (self.folder / "sbatch.txt").read_text().splitlines()

    @property
    def _calls(self):
        texts = (self.folder / "apptainer.txt").read_text().split("\n\n")[:-1]
        return [text.split(f"\n{self.folder / 'k.sif'}\n") for text in texts]

    @property
    def binds(self):
        return re.findall("--bind\n(.*)", self._calls[-1][0])

    @property
    def commands(self):
        """As Kopfwerk understands them: the plan's, the tasks' and the group job's."""
        return [parse(make_parser(), words.split("\n")) for _, words in self._calls]


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


def test_jobs_ask_for_what_the_plan_says(cluster):
    finished = cluster.submit("--at-once", "9")
    assert "3 of 4 participants, in 2 tasks" in finished.stdout, finished.stderr
    array, group = cluster.requests
    assert re.search("--mem 9000M --time 60 .* --array 0-1%9 ", array)
    assert re.search("--mem 4100M --time 31 .* --dependency=afterany:1 ", group)
    assert cluster.commands[1]["participants"] == ["0", "3"]
    assert "4 of 4 participants" in cluster.submit("--all").stdout


def test_a_finished_study_gets_only_the_group_job(cluster, tmp_path):
    (tmp_path / "jobs.tsv").write_text("sub-0\tfalse\t1\t1\ngroup\ttrue\t1\t1\n")
    assert "All 1 participants are finished" in cluster.submit().stdout
    (group,) = cluster.requests
    assert "--dependency" not in group


def test_users_text_stays_text_and_reaches_the_right_job(cluster, tmp_path):
    formula, config = "age + C(site) * `a b` + $(x) 'y'", tmp_path / "my $config.toml"
    for name in (config.name, "left out.txt", "lh.a b.annot"):
        (tmp_path / name).touch()
    (tmp_path / "my list").write_text("sub-0\n1\n")
    finished = cluster.submit(
        *("--model", formula, "--exclude", "left out.txt", "--atlas", "Yeo7", "--export-fmriprep"),
        *("--participants", "my list", "--", f"--config={config.name}", "--exclude_outliers"),
        *("--atlas", "lh.a b.annot", "Glasser", "--stages", "tissue"),
    )
    assert finished.returncode == 0, finished.stderr
    plan, task, group = cluster.commands
    assert plan["participants"] == group["participants"] == ["0", "1"]
    assert plan["config_file"] == task["config_file"] == group["config_file"] == config
    assert (task["stages"], task["atlases"], task["model"]) == (["tissue"], [], None)
    assert (group["model"], group["exclude_file"]) == (formula, tmp_path / "left out.txt")
    assert group["atlases"] == ["Yeo7", str(tmp_path / "lh.a b.annot"), "Glasser"]
    assert (group["exclude_outliers"], group["export_fmriprep"]) == (True, True)


def test_every_path_that_kopfwerk_takes_is_bound_or_refused(cluster, tmp_path):
    actions = (action for action in make_parser()._actions if action.type is Path)
    flags = {flag for action in actions for flag in action.option_strings}
    flags -= {"-w", "--work-dir", "--work_dir", "--demo", "--invocation"}
    for flag in flags:
        (tmp_path / f"for{flag}").mkdir()
    finished = cluster.submit("--", *(f"{flag}=for{flag}" for flag in flags))
    assert finished.returncode == 0, finished.stderr
    bound = {bind.split(":")[0] for bind in cluster.binds}
    assert bound >= {str(tmp_path / f"for{flag}") for flag in flags}


def test_no_bind_covers_a_writable_one(cluster, tmp_path):
    (tmp_path / "out/fs").mkdir(parents=True)
    for name in ("nuclei.nii.gz", "out/own.nii.gz"):
        (tmp_path / name).touch()
    cluster.submit(
        "--", "--atlas", "nuclei.nii.gz", "out/own.nii.gz", "--fs-subjects-dir", "out/fs"
    )
    read_only = [f"{path}:{path}:ro" for path in (tmp_path, tmp_path / "raw data")]
    assert cluster.binds == [*read_only, f"{tmp_path}/out", f"{tmp_path}/out/.cache"]


def test_the_users_options_for_sbatch_win(cluster):
    options = ("--time=2:00:00", "--mem-per-cpu=4G", "--dependency=afterok:99")
    granted = {"SLURM_CPUS_PER_TASK": "2", "SLURM_MEM_PER_CPU": "4096"}
    cluster.submit(*(f"--sbatch={option}" for option in options), **granted)
    for request, awaited in zip(cluster.requests, ("afterok:99", "afterany:1"), strict=True):
        assert "--mem " not in request
        assert re.findall(r"--time[ =](\S+)", request)[-1] == "2:00:00"
        assert re.findall(r"--dependency=(\S+)", request)[-1] == awaited
    assert (cluster.commands[1]["cpus"], cluster.commands[1]["memory_mb"]) == (2, 8192)


@pytest.mark.parametrize(
    ("config", "options", "array"),
    [
        ("MaxArraySize            = 1001", [], "0-2"),
        ("MaxArraySize = 1001\nSchedulerParameters = a,max_array_tasks=2,b", [], "0-1"),
        ("MaxArraySize = 1001", ["--tasks", "1"], "0-0"),
    ],
)
def test_the_array_keeps_to_the_lowest_limit(cluster, config, options, array):
    cluster.submit(*options, CONFIG=config)
    assert f"--array {array} " in cluster.requests[0]


def test_without_arrays_each_task_is_a_job(cluster):
    cluster.submit("--at-once", "2", CONFIG="MaxArraySize = 0")
    awaited = [re.findall(r"--(?:array|dependency=afterany:)(\S*)", x) for x in cluster.requests]
    assert awaited == [[], [], ["1"], ["1:2:3"]]
    assert [task["participants"] for task in cluster.commands[1:-1]] == [["0"], ["1"], ["3"]]


def test_only_jobs_for_the_same_folder_stand_in_the_way(cluster, tmp_path):
    assert cluster.submit(QUEUE=f"5 {tmp_path}/out2/logs/slurm/a/group.sh").returncode == 0
    refused = cluster.submit(QUEUE=f"5 {tmp_path}/out/logs/slurm/a/group.sh")
    assert (refused.returncode, "scancel 5" in refused.stderr) == (75, True)


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--stages", "head"], 64, "own come after --"),
        (["--", "--participant_label", "1"], 64, "cannot be passed on"),
        (["--", "--config", "absent.toml"], 66, "absent.toml does not exist"),
        (["--exclude", "absent.txt"], 66, "absent.txt does not exist"),
        (["--cpus"], 64, "needs a value"),
        (["--tasks", "0"], 64, "whole number"),
        (["--sbatch", "--array=0-9"], 64, "give --tasks"),
        (["--work-dir", "a,b"], 64, "cannot be bound"),
        ([], 18, ""),
    ],
)
def test_wrong_arguments_submit_nothing(cluster, tmp_path, options, code, message):
    finished = cluster.submit(*options, PLAN_CODE="18")
    assert (finished.returncode, message in finished.stderr) == (code, True)
    assert not (tmp_path / "sbatch.txt").exists()
