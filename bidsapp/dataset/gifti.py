"""GIFTI files, with the metadata by which viewers recognise them."""

from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import (
    GiftiCoordSystem,
    GiftiDataArray,
    GiftiLabel,
    GiftiLabelTable,
    GiftiMetaData,
)

from bidsapp.surface.mesh import Mesh
from bidsapp.volume.arrays import Array

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_LAYERS = {"white": "GrayWhite", "midthickness": "MidThickness", "pial": "Pial"}
_GEOMETRIES = {"inflated": "Inflated", "sphere": "Spherical"}
# FreeSurfer places a surface through the volume that it came from. For a conformed volume that
# is centred on the origin, its own coordinates are the scanner's.
_CENTRED_VOLUME = {
    **{f"VolGeom{size}": "256" for size in ("Width", "Height", "Depth")},
    **{f"VolGeom{axis}size": "1.0" for axis in "XYZ"},
    **{
        f"VolGeom{axis}_{direction}": str(value)
        for axis, row in {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}.items()
        for direction, value in zip("RAS", row, strict=True)
    },
}


def surface_bytes(mesh: Mesh, hemisphere: str, kind: str) -> bytes:
    """`kind` is white, midthickness, pial, inflated or sphere."""
    space = "NIFTI_XFORM_SCANNER_ANAT" if kind in _LAYERS else "NIFTI_XFORM_UNKNOWN"
    meta = {
        "AnatomicalStructurePrimary": _STRUCTURES[hemisphere],
        "AnatomicalStructureSecondary": _LAYERS.get(kind, _LAYERS["midthickness"]),
        "GeometricType": _GEOMETRIES.get(kind, "Anatomical"),
        **_CENTRED_VOLUME,
    }
    code = nib.nifti1.xform_codes.code[space]
    points = GiftiDataArray(
        mesh.vertices.astype(np.float32),
        "NIFTI_INTENT_POINTSET",
        coordsys=GiftiCoordSystem(code, code),
        meta=meta,
    )
    triangles = _plain(mesh.faces, "NIFTI_INTENT_TRIANGLE", TopologicalType="Closed")
    return _to_bytes([points, triangles], hemisphere)


def shape_bytes(values: Array, hemisphere: str, name: str) -> bytes:
    return _to_bytes(
        [_plain(values.astype(np.float32), "NIFTI_INTENT_SHAPE", Name=name)], hemisphere
    )


def label_bytes(
    labels: Array,
    hemisphere: str,
    atlas: str,
    names: Mapping[int, str],
    colours: Mapping[int, Sequence[float]],
) -> bytes:
    table = GiftiLabelTable()
    for number, name in names.items():
        entry = GiftiLabel(number, *colours[number])
        vars(entry)["label"] = name
        table.labels.append(entry)
    array = _plain(labels.astype(np.int32), "NIFTI_INTENT_LABEL", Name=atlas)
    return _to_bytes([array], hemisphere, table)


def _plain(data: Array, intent: str, **meta: str) -> GiftiDataArray:
    array = GiftiDataArray(data, intent, meta=meta)
    # The standard allows a coordinate system only for points.
    array.coordsys = None
    return array


def _to_bytes(
    arrays: list[GiftiDataArray], hemisphere: str, table: GiftiLabelTable | None = None
) -> bytes:
    meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemisphere])
    return bytes(nib.GiftiImage(meta=meta, labeltable=table, darrays=arrays).to_bytes())
