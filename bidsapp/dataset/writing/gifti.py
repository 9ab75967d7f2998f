"""GIFTI files, with the metadata by which viewers recognise them.

They are written here because nibabel's compression takes several times as long. A `part` is
"L", "R" or "head".
"""

import base64
from collections.abc import Mapping, Sequence
from functools import lru_cache
from xml.sax.saxutils import escape

import imagecodecs
import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.freesurfer import CONFORMED_AXES
from bidsapp.surface.mesh import Mesh

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight", "head": "Other"}
_LAYERS = {"white": "GrayWhite", "midthickness": "MidThickness", "pial": "Pial"}
_GEOMETRIES = {"inflated": "Inflated", "sphere": "Spherical"}
# FreeSurfer places a surface through the volume that it came from. For a conformed volume that
# is centred on the origin, its own coordinates are the scanner's.
_CENTRED_VOLUME = {
    **{f"VolGeom{size}": "256" for size in ("Width", "Height", "Depth")},
    **{f"VolGeom{axis}size": "1.0" for axis in "XYZ"},
    **{
        f"VolGeom{axis}_{direction}": str(value)
        for axis, row in zip("XYZC", (*CONFORMED_AXES, (0, 0, 0)), strict=True)
        for direction, value in zip("RAS", row, strict=True)
    },
}
# Higher levels of compression are slower, and no smaller on meshes.
_LEVEL = 4
_IDENTITY = "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1"


def surface_xml(mesh: Mesh, part: str, kind: str) -> str:
    """A hemisphere's `kind` is white, midthickness, pial, inflated or sphere."""
    space = "NIFTI_XFORM_UNKNOWN" if kind in _GEOMETRIES else "NIFTI_XFORM_SCANNER_ANAT"
    meta = {
        "AnatomicalStructurePrimary": _STRUCTURES[part],
        "GeometricType": _GEOMETRIES.get(kind, "Anatomical"),
        **_CENTRED_VOLUME,
    }
    if part != "head":
        meta["AnatomicalStructureSecondary"] = _LAYERS.get(kind, _LAYERS["midthickness"])
    frame = (
        f"<CoordinateSystemTransformMatrix><DataSpace>{space}</DataSpace>"
        f"<TransformedSpace>{space}</TransformedSpace>"
        f"<MatrixData>{_IDENTITY}</MatrixData></CoordinateSystemTransformMatrix>"
    )
    triangles = _array(mesh.faces, "TRIANGLE", {"TopologicalType": "Closed"})
    return _file(part, [_array(mesh.vertices, "POINTSET", meta, frame), triangles])


def shape_xml(values: Array, part: str, name: str) -> str:
    return shapes_xml({name: values}, part)


def shapes_xml(maps: Mapping[str, Array], part: str) -> str:
    arrays = (_array(one.astype(np.float32), "SHAPE", {"Name": name}) for name, one in maps.items())
    return _file(part, list(arrays))


def label_xml(
    labels: Array,
    part: str,
    atlas: str,
    names: Mapping[int, str],
    colours: Mapping[int, Sequence[float]],
) -> str:
    entry = '<Label Key="{}" Red="{}" Green="{}" Blue="{}" Alpha="{}">{}</Label>\n'
    table = "".join(entry.format(n, *colours[n], escape(name)) for n, name in names.items())
    return _file(part, [_array(labels, "LABEL", {"Name": atlas})], table)


def _file(part: str, arrays: Sequence[str], labels: str = "") -> str:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<GIFTI Version="1.0" NumberOfDataArrays="{len(arrays)}">\n'
        f"{_metadata({'AnatomicalStructurePrimary': _STRUCTURES[part]})}\n"
        f"<LabelTable>{labels}</LabelTable>\n{''.join(arrays)}</GIFTI>\n"
    )


def _array(data: Array, intent: str, meta: Mapping[str, str], frame: str = "") -> str:
    kind, dtype = ("FLOAT32", "<f4") if data.dtype.kind == "f" else ("INT32", "<i4")
    sizes = " ".join(f'Dim{axis}="{size}"' for axis, size in enumerate(data.shape))
    packed = (_packed_once if intent == "TRIANGLE" else _packed)(data.astype(dtype).tobytes())
    return (
        f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{kind}" '
        f'ArrayIndexingOrder="RowMajorOrder" Dimensionality="{data.ndim}" {sizes} '
        'Encoding="GZipBase64Binary" Endian="LittleEndian" '
        'ExternalFileName="" ExternalFileOffset="0">\n'
        f"{_metadata(meta)}\n{frame}<Data>{packed}</Data></DataArray>\n"
    )


def _packed(content: bytes) -> str:
    return base64.b64encode(imagecodecs.deflate_encode(content, _LEVEL)).decode()


# All surfaces of a hemisphere have the same triangles.
_packed_once = lru_cache(maxsize=2)(_packed)


def _metadata(entries: Mapping[str, str]) -> str:
    pairs = (
        f"<MD><Name>{name}</Name><Value>{escape(value)}</Value></MD>"
        for name, value in entries.items()
    )
    return f"<MetaData>{''.join(pairs)}</MetaData>"
