"""Read FreeSurfer's surfaces and maps."""

import re
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.freesurfer.io import read_geometry, read_morph_data

from bidsapp.compute.arrays import Array
from bidsapp.errors import ExitCode, UserError

_KINDS = ("pial", "sphere", "sulc", "curv")
# The directions of a conformed volume's axes, in which FreeSurfer's own coordinates are given.
CONFORMED_AXES = np.array([(-1, 0, 0), (0, 0, -1), (0, 1, 0)])
# The first bytes of the formats. Maps share theirs with an old format of quadrangles.
_TRIANGLES = b"\xff\xff\xfe"
_FLOAT_MAP = b"\xff\xff\xff"
_VERTEX_BYTES_OF_QUADRANGLES = {b"\xff\xff\xff": 6, b"\xff\xff\xfd": 12}
# Four million vertices. A hemisphere has 150,000, or four times as many at 0.5 mm.
_MOST_BYTES = 150_000_000
# After the triangles, a tag says whether the coordinates are the scanner's.
_IN_SCANNER = struct.pack(">2i", 2, 1)
_NOT_IN_SCANNER = struct.pack(">2i", 2, 0)
# The tag of the volume's geometry follows.
_GEOMETRY = struct.pack(">i", 20)
# Ten metres: further than any scanner's table goes, and than any unit that is off by a little.
_FURTHEST_MM = 1e4


class Surfaces(NamedTuple):
    """One hemisphere. `pial` is in scanner RAS if `is_placed`, and else as its file has it."""

    pial: Array
    faces: Array
    sphere: Array
    convexity: Array
    curvature: Array
    is_placed: bool = True


def read_hemisphere(files: Mapping[str, Path], hemi: str) -> Surfaces:
    """Read the surfaces and maps of hemisphere "L" or "R". `files` go by FreeSurfer's names."""
    pial, sphere, sulc, curv = (files[f"{hemi.lower()}h.{kind}"] for kind in _KINDS)
    vertices, faces, is_placed = _read_surface(pial)
    points, sphere_faces, _ = _read_surface(sphere, place=False)
    if not np.array_equal(faces, sphere_faces):
        raise UserError(
            f"{pial} does not match its sphere {sphere.name}: their {len(faces):,} and "
            f"{len(sphere_faces):,} triangles differ. Both must come from one run of recon-all.",
            ExitCode.BAD_DATA,
        )
    return Surfaces(vertices, faces, points, _read_map(sulc), _read_map(curv), is_placed)


def _read_surface(path: Path, *, place: bool = True) -> tuple[Array, Array, bool]:
    with _content(path) as content:
        footer = content[_end_of_mesh(content) :]
        vertices, faces = read_geometry(path)[:2]
        placed = _in_scanner(vertices, footer) if place else None
        vertices = vertices if placed is None else placed
        if not (np.abs(vertices) < _FURTHEST_MM).all():
            raise ValueError("it has coordinates that are no millimetres in a scanner")
    return vertices, faces, placed is not None


def _end_of_mesh(content: bytes) -> int:
    """Find where the triangles end, and check that the file is so long.

    nibabel would set aside as much memory as the file claims.
    """
    if content[:3] == _TRIANGLES:
        start = content.index(b"\n", content.index(b"\n") + 1) + 1
        counts = struct.unpack_from(">2I", content, start)
        end = start + 8 + 12 * sum(counts)
    elif vertex_bytes := _VERTEX_BYTES_OF_QUADRANGLES.get(content[:3]):
        counts = int.from_bytes(content[3:6]), int.from_bytes(content[6:9])
        end = 9 + vertex_bytes * counts[0] + 12 * counts[1]
    else:
        raise ValueError("it does not begin as a surface does")
    _require_length(content, end)
    return end


def _in_scanner(vertices: Array, footer: bytes) -> Array | None:
    """Move vertices into scanner RAS, or give None if the file does not place its volume."""
    if footer.startswith(_IN_SCANNER):
        return vertices
    footer = footer.removeprefix(_NOT_IN_SCANNER)
    if not re.match(rb"%bvalid *= *1" % _GEOMETRY, footer):
        return None
    lines = [re.search(rb"\n%bras *=(.*)" % axis, footer) for axis in (b"x", b"y", b"z", b"c")]
    rows = np.array([line[1].split()[:3] for line in lines if line], float)
    if rows.shape != (4, 3) or not np.allclose(rows[:3] @ rows[:3].T, np.eye(3), atol=0.01):
        raise ValueError("its volume geometry is damaged")
    return np.asarray(vertices @ CONFORMED_AXES.T @ rows[:3] + rows[3])


def _read_map(path: Path) -> Array:
    with _content(path) as content:
        if content[:3] == _FLOAT_MAP:
            count, _, per_vertex = struct.unpack_from(">3I", content, 3)
            if per_vertex != 1:
                raise ValueError(f"it claims {per_vertex:,} values for each vertex")
            _require_length(content, 15 + 4 * count)
        else:  # the old format, of 16-bit integers
            _require_length(content, 6 + 2 * int.from_bytes(content[:3]))
        values = np.asarray(read_morph_data(path), np.float64)
        if not (np.abs(values) < _FURTHEST_MM**2).all():
            raise ValueError("it has values that no map of folds has")
        return values


def _require_length(content: bytes, size: int) -> None:
    if len(content) < size:
        raise ValueError(f"it ends after {len(content):,} of {size:,} bytes")


@contextmanager
def _content(path: Path) -> Iterator[bytes]:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"it has over {_MOST_BYTES:,} bytes")
        with np.errstate(all="ignore"):
            yield path.read_bytes()
    except (OSError, ValueError, IndexError, struct.error) as error:
        message = f"{path} is not a readable FreeSurfer file ({error!s:.200}). Copy it again."
        raise UserError(message, ExitCode.UNREADABLE_INPUT) from error
