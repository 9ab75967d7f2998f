import os

import pytest

from bidsapp.compute.resources import available_cpus, available_memory_mb

CORES = len(os.sched_getaffinity(0))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A root folder with 8 GB free, a process in these groups, and these files of theirs."""
    for name in list(os.environ):
        if name.startswith("SLURM_"):
            monkeypatch.delenv(name)

    def make(groups, files):
        texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        texts |= {"proc/self/cgroup": groups, "proc/meminfo": "MemAvailable: 7812500 kB"}
        for name, text in texts.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        return tmp_path

    return make


@pytest.mark.parametrize(
    ("groups", "files", "cores", "memory_mb"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, CORES, 8000),
        ("0::/", {"cpu.max": "50000 100000", "memory.max": "3000000000"}, 1, 3000),
        # Slurm limits the job, and runs the process in a group further down.
        (
            "0::/job/step",
            {"job/cpu.max": "1 1", "job/memory.max": "2000000000", "job/step/memory.max": "max"},
            1,
            2000,
        ),
        # Docker with version 1 names the host's path, but mounts the group as the top one.
        (
            "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a",
            {
                "cpu/cpu.cfs_quota_us": "100000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "4000000000",
            },
            1,
            4000,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, CORES, 8000),
    ],
)
def test_cgroups_set_the_default(machine, groups, files, cores, memory_mb):
    root = machine(groups, files)
    assert (available_cpus(root=root), available_memory_mb(root=root)) == (cores, memory_mb)


def test_options_replace_the_free_memory_but_pass_no_limit(machine):
    root = machine("0::/", {"memory.max": "12000000000"})
    assert [available_memory_mb(mb, root) for mb in (500, 10_000, 20_000)] == [500, 10_000, 12_000]
    assert [available_cpus(count, root) for count in (1, 10_000)] == [1, CORES]


def test_slurm_without_cgroups_is_heeded(machine, monkeypatch):
    root = machine("0::/", {})
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "4096")
    assert available_cpus(root=root) == 1
    assert available_memory_mb(root=root) == pytest.approx(4294.97, abs=0.01)
