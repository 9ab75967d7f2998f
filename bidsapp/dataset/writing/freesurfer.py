"""FreeSurfer's file formats, and MNE-Python's for fiducials and the scalp. All are big-endian.

They are written here because nibabel's writers need a path, and put the time into the file.
"""

import struct
from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np
from isal import igzip

from bidsapp.compute.arrays import Array, in_c_order
from bidsapp.dataset.reading.mri.freesurfer import CONFORMED_AXES
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid

# FIFF's numbers for the kinds of tag, and for their types of content
_FILE_ID, _DIRECTORY, _BLOCK_START, _BLOCK_END, _NOTHING = 100, 101, 104, 105, 108
_POINT, _FRAME = 213, 3506
_VOID, _INTEGER, _ID_RECORD, _POINT_RECORD = 0, 3, 31, 33
_DIGITISER_BLOCK, _SURFACE_RAS, _CARDINAL = 107, 5, 1
_BEM_BLOCK, _SURFACE_BLOCK, _BEM_FRAME, _SCALP = 310, 311, 3112, 4
_SURFACE_ID, _VERTEX_COUNT, _FACE_COUNT, _VERTICES, _FACES = 3101, 3103, 3104, 3105, 3106
_FLOAT, _MATRIX = 4, 0x40000000


def _tag(kind: int, content_type: int, content: bytes, following: int = 0) -> bytes:
    return struct.pack(">4i", kind, content_type, len(content), following) + content


def _integer_tag(kind: int, value: int) -> bytes:
    return _tag(kind, _INTEGER, struct.pack(">i", value))


# The format's version 1.3, our name in the place of a machine's, and no time
FIDUCIALS_START = _tag(_FILE_ID, _ID_RECORD, struct.pack(">2h8s8x", 1, 3, b"Kopfwerk"))


def fiducials_bytes(points_mm: Array) -> bytes:
    """The left preauricular point, the nasion and the right one, in the surfaces' coordinates."""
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
    """As `fiducials_bytes` takes them. A file without all three is a ValueError."""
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
        found_mm = np.array([points_mm[_CARDINAL, number] for number in (1, 2, 3)])
    except (struct.error, KeyError) as error:
        raise ValueError("it does not hold three fiducials") from error
    if frame != _SURFACE_RAS or not np.isfinite(found_mm).all():
        raise ValueError("its points are not in the MRI's coordinates")
    return found_mm


def mgz_bytes(data: Array, grid: Grid) -> bytes:
    image = nib.MGHImage(in_c_order(data.T).T, grid.voxel_to_world)
    return igzip.compress(image.to_bytes(), compresslevel=2, mtime=0)


def surface_bytes(mesh: Mesh, centre_mm: Array) -> bytes:
    """The triangle format. The mesh's coordinates count from the conformed volume's centre."""
    geometry = {
        "valid": "1  # volume info valid",
        "filename": "../mri/T1.mgz",
        "volume": "256 256 256",
        "voxelsize": "1 1 1",
        **{
            f"{name}ras  ": " ".join(f"{value:.9g}" for value in vector)
            for name, vector in zip("xyzc", (*CONFORMED_AXES, centre_mm), strict=True)
        },
    }
    return b"".join(
        [
            b"\xff\xff\xfecreated by Kopfwerk\n\n",
            struct.pack(">2i", len(mesh.vertices), len(mesh.faces)),
            mesh.vertices.astype(">f4").tobytes(),
            mesh.faces.astype(">i4").tobytes(),
            struct.pack(">3i", 2, 0, 20),
            "".join(f"{key} = {value}\n" for key, value in geometry.items()).encode(),
        ]
    )


def map_bytes(values: Array, face_count: int) -> bytes:
    counts = struct.pack(">3i", len(values), face_count, 1)
    return b"\xff\xff\xff" + counts + values.astype(">f4").tobytes()


def annotation_bytes(
    labels: Array, names: Mapping[int, str], colours: Mapping[int, Sequence[float]]
) -> bytes:
    """A vertex holds its region's colour, so these must differ. No number may be left out."""

    def text(words: str) -> bytes:
        return struct.pack(">i", len(words) + 1) + words.encode("ascii") + b"\0"

    rgb = np.round(255 * np.array([colours[n][:3] for n in range(len(names))])).astype(int)
    pairs = np.column_stack([np.arange(len(labels)), (rgb @ (1, 2**8, 2**16))[labels]])
    entries = (
        struct.pack(">i", number) + text(names[number]) + struct.pack(">4i", *colour, 0)
        for number, colour in enumerate(rgb)
    )
    return b"".join(
        [
            struct.pack(">i", len(labels)),
            pairs.astype(">i4").tobytes(),
            # A colour table follows, in its second version.
            struct.pack(">3i", 1, -2, len(names)),
            text("Kopfwerk"),
            struct.pack(">i", len(names)),
            *entries,
        ]
    )


def talairach_text(world_to_mni305: Array) -> str:
    rows = "\n".join(" ".join(f"{value:.8f}" for value in row) for row in world_to_mni305[:3])
    return (
        "MNI Transform File\n% Made by Kopfwerk\n\n"
        f"Transform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    )
