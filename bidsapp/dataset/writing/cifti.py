"""CIFTI-2 files of the cortex on fsLR."""

from collections.abc import Mapping
from functools import cache

import nibabel as nib
import numpy as np

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.fslr import FSLR_VERTICES, load_fslr
from bidsapp.compute.arrays import Array

_EXTENSION_CODE = 32


def dense_scalar_bytes(maps: Mapping[str, Array], name: str) -> bytes:
    """`maps` hold each hemisphere's values without the medial wall. One that is missing is NaN.

    The XML is written here because nibabel's takes a Python step for each vertex.
    """
    counts = {hemi: load_fslr(hemi).cortex.sum() for hemi in SIDES}
    values = np.concatenate([maps.get(hemi, np.full(counts[hemi], np.nan)) for hemi in SIDES])
    xml = (
        '<CIFTI Version="2"><Matrix>'
        '<MatrixIndicesMap AppliesToMatrixDimension="0" '
        'IndicesMapToDataType="CIFTI_INDEX_TYPE_SCALARS">'
        f"<NamedMap><MapName>{name}</MapName></NamedMap></MatrixIndicesMap>"
        '<MatrixIndicesMap AppliesToMatrixDimension="1" '
        f'IndicesMapToDataType="CIFTI_INDEX_TYPE_BRAIN_MODELS">{_brain_models()}'
        "</MatrixIndicesMap></Matrix></CIFTI>"
    )
    image = nib.Nifti2Image(values.astype(np.float32).reshape(1, 1, 1, 1, 1, -1), None)
    image.header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    image.header.extensions.append(nib.nifti1.Nifti1Extension(_EXTENSION_CODE, xml.encode()))
    return bytes(image.to_bytes())


@cache
def _brain_models() -> str:
    models, offset = [], 0
    for hemi, side in SIDES.items():
        vertices = np.flatnonzero(load_fslr(hemi).cortex).tolist()
        models.append(
            f'<BrainModel IndexOffset="{offset}" IndexCount="{len(vertices)}" '
            f'BrainStructure="CIFTI_STRUCTURE_CORTEX_{side.upper()}" '
            f'ModelType="CIFTI_MODEL_TYPE_SURFACE" SurfaceNumberOfVertices="{FSLR_VERTICES}">'
            f"<VertexIndices>{' '.join(map(str, vertices))}</VertexIndices></BrainModel>"
        )
        offset += len(vertices)
    return "".join(models)
