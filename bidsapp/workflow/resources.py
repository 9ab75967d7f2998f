"""Threads and caches. Both must be settled before numba, BLAS and matplotlib are imported."""

import atexit
import math
import os
import shutil
import sys
import tempfile
from pathlib import Path

from bidsapp.errors import ExitCode, UserError

_CGROUP_CPU = Path("/sys/fs/cgroup/cpu.max")


def available_cpus(cgroup_file: Path = _CGROUP_CPU) -> int:
    """The cores that this process may use: the smaller of its affinity and its cgroup's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    try:
        quota, period = cgroup_file.read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):  # no cgroup, or the quota "max"
        return cores


def limit_threads(*limits: int | None) -> int:
    """Give the kernels the smallest of the limits and the machine's, and return that number."""
    threads = min([available_cpus(), *(limit for limit in limits if limit)])
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    import numba

    threads = min(threads, numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(threads)
    return threads


def place_caches(work_dir: Path | None) -> None:
    """Keep caches out of the home folder, which containers and clusters often lack."""
    folder = work_dir or _own_temporary_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"The work folder {folder} cannot be created ({error.strerror})."
        raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT) from error
    os.environ.setdefault("MPLCONFIGDIR", str(folder.absolute() / "matplotlib"))
    # Beside the code, compiled kernels outlive the work folder.
    if not os.access(Path(__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder.absolute() / "numba"))


def _own_temporary_folder() -> Path:
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir()) / f"kopfwerk-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # Cached kernels are code, so a folder that someone else made is not trusted.
        if folder.lstat().st_uid == os.getuid():
            return folder
    folder = Path(tempfile.mkdtemp(prefix="kopfwerk-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
