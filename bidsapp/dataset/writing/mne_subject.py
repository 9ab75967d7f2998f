"""The FreeSurfer-style subject folders: their names, and what in them is not Kopfwerk's."""

import glob
import os
from collections.abc import Collection, Iterable
from pathlib import Path, PurePosixPath

from bidsapp.dataset.names import NIFTI, parse_name
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.freesurfer import FIDUCIALS_START


def subject_name(scan: Scan, everything: Iterable[PurePosixPath]) -> str:
    """Name a scan's subject folder.

    The session's first T1w has the session's name, whatever the filter, and others their own.
    """
    beside = map(parse_name, sorted(path for path in everything if path.parent == scan.folder))
    t1ws = (name for name in beside if name.modality == "T1w" and name.extension in NIFTI)
    first = next((name.stem("desc") for name in t1ws if name.is_magnitude), scan.stem)
    return scan.visit if first in (scan.stem, *(x.stem for x in scan.parts)) else scan.stem


def is_foreign(folder: Path, names: Iterable[str], recorded: Collection[Path] = ()) -> bool:
    """Whether a subject folder is a link or recon-all's, or has files that we did not write.

    `names` are those that we would write there, and `recorded` the files that our records list.
    """
    parts = (folder, *(folder / name for name in ("mri", "surf", "label", "stats")))
    if any(map(Path.is_symlink, parts)) or os.path.lexists(folder / "scripts" / "recon-all.log"):
        return True
    readme = folder / "README.txt"
    if readme.is_file() and b"Kopfwerk" in readme.read_bytes():
        return False
    present = [folder / name for name in names if os.path.lexists(folder / name)]
    return bool(present) and not any(path in recorded for path in present)


def has_users_fiducials(path: Path) -> bool:
    """Tell whether a user has placed the fiducials, which MNE-Python saves over ours."""
    return path.is_file() and not FIDUCIALS_START.startswith(
        path.read_bytes()[: len(FIDUCIALS_START)]
    )


def morph_maps(folder: Path) -> list[Path]:
    """List a subject's morph maps.

    MNE-Python keeps these beside the subjects, and would use them with new spheres too.
    """
    name = glob.escape(folder.name)
    patterns = (f"{name}-*-morph.fif", f"*-{name}-morph.fif")
    return [path for pattern in patterns for path in (folder.parent / "morph-maps").glob(pattern)]
