"""Writable places for the caches of numba and matplotlib, to be set before either is imported."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from bidsapp import __version__
from bidsapp.errors import ExitCode, UserError

_PACKAGE = Path(__file__).parents[1]
# The image holds the kernels as compiled for its builder's processor.
_COMPILED_AHEAD = Path(sys.prefix) / "share" / "kopfwerk" / "kernels"


def place_caches(work_dir: Path | None, output_dir: Path | None) -> None:
    """Keep the caches out of the home folder, which containers and clusters often lack.

    Without a `work_dir` they go among the temporary files, and failing that into `output_dir`.
    """
    temporary = _temporary_base()
    try:
        if work_dir:
            folder = work_dir.absolute()
        elif temporary:
            folder = _own_folder(temporary)
        elif output_dir:
            folder = output_dir.absolute() / ".cache"
        else:
            message = "There is no writable folder for temporary files. Give one with --work-dir."
            raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT)
        (folder / "matplotlib").mkdir(parents=True, exist_ok=True)
        if not temporary:
            os.environ["TMPDIR"] = str(folder)
        if not _is_usable("MPLCONFIGDIR"):
            os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")
        # Beside the code, compiled kernels outlive the work folder.
        is_beside_code = os.access(_PACKAGE, os.W_OK) and not _COMPILED_AHEAD.is_dir()
        if not is_beside_code and not _is_usable("NUMBA_CACHE_DIR"):
            os.environ["NUMBA_CACHE_DIR"] = str(_kernel_folder(folder))
    except OSError as error:
        message = f"{error.filename} cannot be written ({error.strerror}). Give another --work-dir."
        raise UserError(message, ExitCode.CANNOT_CREATE_OUTPUT) from error


def _is_usable(variable: str) -> bool:
    """Tell whether an environment variable names a writable folder.

    A container may inherit a variable without the folder that it names, or empty it.
    """
    with suppress(OSError):
        if name := os.environ.get(variable):
            Path(name).mkdir(parents=True, exist_ok=True)
            return os.access(name, os.W_OK)
    return False


def _temporary_base() -> Path | None:
    # tempfile would end up in the current folder, which may be the dataset.
    for base in (*map(os.environ.get, ("TMPDIR", "TEMP")), "/tmp", "/var/tmp"):
        if base and Path(base).is_dir() and os.access(base, os.W_OK | os.X_OK):
            return Path(base).absolute()
    return None


def _own_folder(base: Path) -> Path:
    if sys.platform != "win32":
        folder = base / f"kopfwerk-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # Cached kernels are code, so a folder that someone else made is not trusted.
        if folder.lstat().st_uid == os.getuid():
            return folder
    folder = Path(tempfile.mkdtemp(prefix="kopfwerk-", dir=base))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _kernel_folder(work_dir: Path) -> Path:
    """Make the folder for compiled kernels.

    Unlike nodes may share it, because each file's name stands for its processor too.
    """
    folder = work_dir / f"kernels-{__version__}"
    if _COMPILED_AHEAD.is_dir() and not folder.is_dir():
        # numba reads only a cache that it can write. It ignores code for another processor.
        with tempfile.TemporaryDirectory(prefix=".kernels-", dir=work_dir) as partial:
            copy = Path(partial) / "copy"
            shutil.copytree(_COMPILED_AHEAD, copy, copy_function=shutil.copyfile)
            with suppress(OSError):  # Another job was faster.
                copy.rename(folder)
    folder.mkdir(exist_ok=True)
    return folder
