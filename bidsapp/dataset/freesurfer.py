"""Find and read a scan's surfaces in a FreeSurfer subjects folder."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.io import read_geometry, read_morph_data

from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.arrays import Array

_KINDS = ("pial", "sphere", "sulc", "curv")
# The directions of a conformed volume's axes, in which FreeSurfer's own coordinates are given.
CONFORMED_AXES = np.array([(-1, 0, 0), (0, 0, -1), (0, 1, 0)])


def find_surfaces(subjects_dir: Path, scan: Scan) -> dict[str, Path]:
    """By names such as ``lh.pial``, from the folder that is named most exactly for the scan."""
    names = list(dict.fromkeys([scan.stem, scan.visit, scan.relative.parts[0], scan.participant]))
    folder = next(
        (subjects_dir / name for name in names if (subjects_dir / name / "surf").is_dir()), None
    )
    if folder is None:
        raise UserError(
            f"{subjects_dir} has no FreeSurfer subject for {scan.relative}. Its folder must be "
            f"named {' or '.join(names)}, and hold surf/.",
            ExitCode.UNREADABLE_INPUT,
        )
    files = {}
    for name in (f"{hemi}h.{kind}" for hemi in "lr" for kind in _KINDS):
        # From version 7, the pial surface is a link, which copies of the folder often lose.
        spellings = [folder / "surf" / f"{name}{end}" for end in ("", ".T2", ".FLAIR", ".T1")]
        found = [path for path in spellings if path.is_file() and path.stat().st_size > 0]
        if not found:
            message = (
                f"{spellings[0]} is missing or empty. Let recon-all finish, or fetch the file."
            )
            raise UserError(message, ExitCode.UNREADABLE_INPUT)
        files[name] = found[0]
    return files


def read_hemisphere(files: Mapping[str, Path], hemi: str) -> dict[str, Array]:
    """`pial` in scanner RAS, `faces`, `sphere`, `convexity` and `curvature`, for "L" or "R"."""
    pial, sphere, sulc, curv = (files[f"{hemi.lower()}h.{kind}"] for kind in _KINDS)
    vertices, faces, volume = _read(pial, read_geometry, read_metadata=True)
    points, sphere_faces = _read(sphere, read_geometry)
    if not np.array_equal(faces, sphere_faces):
        raise UserError(
            f"{pial} does not match its sphere {sphere.name}: their {len(faces):,} and "
            f"{len(sphere_faces):,} triangles differ. Both must come from one run of recon-all.",
            ExitCode.BAD_DATA,
        )
    # A flag of 1 in the header says that the coordinates are the scanner's already.
    if volume and volume["valid"].startswith("1") and list(volume["head"][:2]) != [2, 1]:
        axes = np.array([volume[f"{axis}ras"] for axis in "xyz"])
        vertices = vertices @ CONFORMED_AXES.T @ axes + volume["cras"]
    return {
        "pial": vertices,
        "faces": faces,
        "sphere": points,
        "convexity": _read(sulc, read_morph_data),
        "curvature": _read(curv, read_morph_data),
    }


def _read(path: Path, reader: Callable[..., Any], **options: bool) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a missing volume geometry, which is optional
            return reader(path, **options)
    except (OSError, ValueError, IndexError, MemoryError) as error:
        message = f"{path} is not a readable FreeSurfer file ({error}). Copy it again."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error
