"""GIFTI files, with the metadata by which viewers recognise them.

A `part` is "L", "R" or "head".
"""

import base64
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import imagecodecs
import numpy as np
from nibabel.gifti.gifti import (
    GiftiCoordSystem,
    GiftiDataArray,
    GiftiImage,
    GiftiLabel,
    GiftiLabelTable,
    GiftiMetaData,
)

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


def surface_xml(mesh: Mesh, part: str, kind: str) -> str:
    """Encode a mesh. A hemisphere's `kind` is white, midthickness, pial, inflated or sphere."""
    space = "NIFTI_XFORM_UNKNOWN" if kind in _GEOMETRIES else "NIFTI_XFORM_SCANNER_ANAT"
    meta = {
        "AnatomicalStructurePrimary": _STRUCTURES[part],
        "GeometricType": _GEOMETRIES.get(kind, "Anatomical"),
        **_CENTRED_VOLUME,
    }
    if part != "head":
        meta["AnatomicalStructureSecondary"] = _LAYERS.get(kind, _LAYERS["midthickness"])
    points = _array(mesh.vertices, "POINTSET", meta, GiftiCoordSystem(space, space))
    return _file(part, [points, _array(mesh.faces, "TRIANGLE", {"TopologicalType": "Closed"})])


def shape_xml(values: Array, part: str, name: str) -> str:
    """Encode a value for each vertex, as float32."""
    return shapes_xml({name: values}, part)


def shapes_xml(maps: Mapping[str, Array], part: str) -> str:
    """Encode several maps of one mesh, by their names."""
    arrays = [
        _array(values.astype(np.float32), "SHAPE", {"Name": name}) for name, values in maps.items()
    ]
    return _file(part, arrays)


def label_xml(
    labels: Array,
    part: str,
    atlas: str,
    names: Mapping[int, str],
    colours: Mapping[int, Sequence[float]],
) -> str:
    """Encode a region's number for each vertex. `colours` are RGBA, from 0 to 1."""
    table = GiftiLabelTable()
    for number, name in names.items():
        entry: Any = GiftiLabel(number, *colours[number][:4])
        entry.label = name
        table.labels.append(entry)
    return _file(part, [_array(labels, "LABEL", {"Name": atlas})], table)


def _array(
    data: Array, intent: str, meta: Mapping[str, str], frame: GiftiCoordSystem | None = None
) -> GiftiDataArray:
    values = data.astype(np.float32 if data.dtype.kind == "f" else np.int32, copy=False)
    array = GiftiDataArray(values, f"NIFTI_INTENT_{intent}", meta=meta)
    # nibabel would give every array a frame, and only points have one.
    array.coordsys = frame
    return array


def _file(part: str, arrays: list[GiftiDataArray], labels: GiftiLabelTable | None = None) -> str:
    """Have nibabel write the document around empty arrays, and put the compressed values in.

    Its own compression has a fixed level. For a participant's cortex that takes 5 s against 0.4,
    a fifth of the stage, and the files are no smaller.
    """
    contents = []
    for array in arrays:
        values = np.asarray(array.data)
        # Only triangles are rows of integers, and all surfaces of a hemisphere have the same.
        is_shared = values.ndim == 2 and values.dtype == np.int32
        contents.append((_packed_once if is_shared else _packed)(values.tobytes()))
        array.data = values[:0]
    meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[part])
    document = GiftiImage(meta=meta, labeltable=labels, darrays=arrays).to_xml().decode()
    return re.sub("(?<=<Data>)[^<]*", lambda _: contents.pop(0), document)


def _packed(content: bytes) -> str:
    return base64.b64encode(imagecodecs.deflate_encode(content, _LEVEL)).decode()


_packed_once = lru_cache(maxsize=2)(_packed)
