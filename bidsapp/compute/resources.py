"""The cores and the memory that this job may use."""

import ctypes
import gc
import math
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_TAKES_ANY_THRESHOLD = (2, 35)
_LIBRARY_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def available_cpus(asked: int | None = None, root: Path = _ROOT) -> int:
    """The least of `asked`, the affinity, every cgroup quota and what Slurm granted."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    limits = [cores, asked, _variable("SLURM_CPUS_PER_TASK")]
    for folder in _cgroups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No such file, or the quota "max"
            with suppress(OSError, ValueError):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limit for limit in limits if limit and limit > 0)


def available_memory_mb(asked_mb: float | None = None, root: Path = _ROOT) -> float:
    """The least of `asked_mb` (else the free memory), every cgroup limit and Slurm's grant."""
    cores = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")
    granted = _variable("SLURM_MEM_PER_NODE") or cores * _variable("SLURM_MEM_PER_CPU")
    limits_mb = [asked_mb or _free_mb(root), granted * 2**20 / 1e6]
    for folder in _cgroups("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits_mb.append(int((folder / name).read_text()) / 1e6)
    return min(limit_mb for limit_mb in limits_mb if limit_mb > 0)


def threads_each(asked: int | None) -> int | None:
    """The user's limit on the threads of one process, if there is one."""
    return min(filter(None, (asked, _variable("NUMBA_NUM_THREADS"))), default=None)


def library_limits() -> dict[str, str]:
    """Variables that leave all cores to the kernels, whose results never depend on them."""
    return dict.fromkeys(_LIBRARY_THREADS, "1")


def worker_environment(threads: int) -> dict[str, str]:
    """The variables that set a worker's threads and tune its allocator."""
    # With one heap, what a thread frees serves the others. Huge pages spare page faults.
    heap = "glibc.malloc.arena_max=1:glibc.malloc.hugetlb=1"
    if _glibc_release() >= _TAKES_ANY_THRESHOLD:
        # Within a stage, freed volumes are used again, which spares the system clearing new ones.
        heap += f":glibc.malloc.mmap_threshold={2**27}:glibc.malloc.trim_threshold={2**30}"
    return {
        "NUMBA_NUM_THREADS": str(threads),
        "OMP_NUM_THREADS": "1",
        "GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", heap),
    }


def spare_the_collector() -> None:
    """Exempt all present objects from garbage collection.

    Imported libraries and loaded kernels stay for good, so they need not be searched again.
    """
    gc.freeze()


def return_freed_memory() -> None:
    """Give freed memory back to the system.

    glibc would keep it, and the next stage's peak would lie on top.
    """
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def use_threads(count: int) -> None:
    """Set the number of threads for the kernels that this thread calls from now on."""
    import numba

    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))


def _glibc_release() -> tuple[int, ...]:
    name, release = platform.libc_ver()
    return tuple(map(int, re.findall(r"\d+", release))) if name == "glibc" else ()


def _variable(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's groups, of version 1 or 2, and all above them: each can set a limit."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                mount = root / "sys/fs/cgroup" / (controller if controllers else "")
                yield from (mount / part for part in (group, *group.parents))


def _free_mb(root: Path) -> float:
    with suppress(OSError):
        for line in (root / "proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                return int(line.split()[1]) * 1024 / 1e6
    with suppress(AttributeError, ValueError, OSError):
        # Where the free share is not known, half is left to the other programs.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2e6
    return 4000.0
