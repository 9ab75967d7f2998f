"""FreeSurfer's file formats, and MNE-Python's for fiducials and the scalp.

MNE-Python is no dependency and nibabel lacks its format, FIFF, so that one is encoded here.
"""

import io
import struct
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.freesurfer.io import write_annot, write_geometry, write_morph_data

from bidsapp.compute.arrays import Array, in_c_order
from bidsapp.dataset.reading.mri.freesurfer import CONFORMED_AXES
from bidsapp.dataset.writing.atomic import explaining_write_errors
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid

# FIFF's kinds of tag
_FILE_ID = 100
_DIRECTORY = 101
_BLOCK_START = 104
_BLOCK_END = 105
_NOTHING = 108
_POINT = 213
_FRAME = 3506
_SURFACE_ID = 3101
_VERTEX_COUNT = 3103
_FACE_COUNT = 3104
_VERTICES = 3105
_FACES = 3106
_BEM_FRAME = 3112
# Their types of content
_VOID = 0
_INTEGER = 3
_FLOAT = 4
_ID_RECORD = 31
_POINT_RECORD = 33
_MATRIX = 0x40000000
# The kinds of block
_DIGITISER_BLOCK = 107
_BEM_BLOCK = 310
_SURFACE_BLOCK = 311
_SURFACE_RAS = 5  # a coordinate frame
_CARDINAL = 1  # a kind of point
_SCALP = 4  # a kind of surface


def _tag(kind: int, content_type: int, content: bytes, following: int = 0) -> bytes:
    return struct.pack(">4i", kind, content_type, len(content), following) + content


def _integer_tag(kind: int, value: int) -> bytes:
    return _tag(kind, _INTEGER, struct.pack(">i", value))


# The format's version 1.3, our name in the place of a machine's, and no time
FIDUCIALS_START = _tag(_FILE_ID, _ID_RECORD, struct.pack(">2h8s8x", 1, 3, b"Kopfwerk"))


def fiducials_bytes(points_mm: Array) -> bytes:
    """Encode the left preauricular point, the nasion and the right one, as MNE-Python does.

    `points_mm` (3, 3) are in the surfaces' coordinates.
    """
    points = (
        _tag(_POINT, _POINT_RECORD, struct.pack(">2i3f", _CARDINAL, number, *point_mm / 1000))
        for number, point_mm in enumerate(points_mm, 1)
    )
    return _fif(_block(_DIGITISER_BLOCK, _integer_tag(_FRAME, _SURFACE_RAS), *points))


def scalp_bytes(scalp: Mesh) -> bytes:
    """Encode a mesh in the surfaces' millimetres as MNE-Python's ``-head.fif``."""
    surface = _block(
        _SURFACE_BLOCK,
        _integer_tag(_SURFACE_ID, _SCALP),
        _integer_tag(_FRAME, _SURFACE_RAS),
        _integer_tag(_VERTEX_COUNT, len(scalp.vertices)),
        _integer_tag(_FACE_COUNT, len(scalp.faces)),
        _matrix_tag(_VERTICES, _FLOAT, (scalp.vertices / 1000).astype(">f4")),
        _matrix_tag(_FACES, _INTEGER, (scalp.faces + 1).astype(">i4")),
    )
    return _fif(_block(_BEM_BLOCK, _integer_tag(_BEM_FRAME, _SURFACE_RAS), surface))


def _matrix_tag(kind: int, content_type: int, values: Array) -> bytes:
    shape = struct.pack(">3i", *values.shape[::-1], values.ndim)
    return _tag(kind, _MATRIX | content_type, values.tobytes() + shape)


def _block(kind: int, *tags: bytes) -> bytes:
    return b"".join([_integer_tag(_BLOCK_START, kind), *tags, _integer_tag(_BLOCK_END, kind)])


def _fif(block: bytes) -> bytes:
    return FIDUCIALS_START + _integer_tag(_DIRECTORY, -1) + block + _tag(_NOTHING, _VOID, b"", -1)


def read_fiducials(content: bytes) -> Array:
    """Decode what `fiducials_bytes` encodes. A file without all three is a ValueError."""
    points_mm, frame, start = {}, None, 0
    try:
        while start < len(content):
            kind, _, size, _ = struct.unpack_from(">2iIi", content, start)
            if kind == _FRAME:
                (frame,) = struct.unpack_from(">i", content, start + 16)
            elif kind == _POINT:
                role, number, *point_m = struct.unpack_from(">2i3f", content, start + 16)
                points_mm[role, number] = 1000 * np.array(point_m)
            start += 16 + size
        fiducials_mm = np.array([points_mm[_CARDINAL, number] for number in (1, 2, 3)])
    except (struct.error, KeyError) as error:
        raise ValueError("it does not hold three fiducials") from error
    if frame != _SURFACE_RAS or not np.isfinite(fiducials_mm).all():
        raise ValueError("its points are not in the MRI's coordinates")
    return fiducials_mm


def mgz_bytes(data: Array, grid: Grid) -> bytes:
    """Encode a volume as MGZ, without a time."""
    image = nib.MGHImage(in_c_order(data.T).T, grid.voxel_to_world)
    return igzip.compress(image.to_bytes(), compresslevel=2, mtime=0)


def surface_bytes(mesh: Mesh, centre_mm: Array) -> bytes:
    """Encode a mesh whose coordinates count from `centre_mm`, the conformed volume's centre."""
    volume = {
        "head": (2, 0, 20),
        "valid": "1  # volume info valid",
        "filename": "../mri/T1.mgz",
        "volume": (256, 256, 256),
        "voxelsize": (1, 1, 1),
        **dict(zip(("xras", "yras", "zras"), CONFORMED_AXES, strict=True)),
        "cras": [float(f"{value:.9g}") for value in centre_mm],
    }
    # nibabel's own stamp would hold the user's name and the time.
    stamp = "created by Kopfwerk"
    return _written_by(write_geometry, mesh.vertices, mesh.faces, stamp, volume)


def map_bytes(values: Array, face_count: int) -> bytes:
    """Encode a value for each vertex, as in ``lh.thickness``."""
    buffer = io.BytesIO()
    write_morph_data(buffer, values, face_count)
    return buffer.getvalue()


def annotation_bytes(
    labels: Array, names: Mapping[int, str], colours: Mapping[int, Sequence[float]]
) -> bytes:
    """Encode a parcellation. No region's number may be left out.

    A vertex holds its region's colour, so the `colours` must differ.
    """
    numbers = range(len(names))
    rgb = np.round(255 * np.array([colours[number][:3] for number in numbers])).astype(int)
    table = np.column_stack([rgb, np.zeros(len(rgb), int)])
    return _written_by(write_annot, labels, table, [names[n] for n in numbers])


def _written_by(write: Callable[..., None], *arguments: Any) -> bytes:
    """Return the bytes of one of nibabel's writers that take only a path."""
    with (
        explaining_write_errors(Path(tempfile.gettempdir())),
        tempfile.TemporaryDirectory() as folder,
    ):
        write(path := Path(folder, "file"), *arguments)
        return path.read_bytes()


def talairach_text(world_to_mni305: Array) -> str:
    """Encode an affine from scanner RAS to MNI305 as ``talairach.xfm``."""
    rows = "\n".join(" ".join(f"{value:.8f}" for value in row) for row in world_to_mni305[:3])
    return (
        "MNI Transform File\n% Made by Kopfwerk\n\n"
        f"Transform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    )
