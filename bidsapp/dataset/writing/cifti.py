"""CIFTI-2 files of the cortex on fsLR."""

from collections.abc import Mapping
from functools import cache

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Header, Cifti2Matrix, Cifti2MatrixIndicesMap
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ScalarAxis

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.atlas.fslr import load_fslr
from bidsapp.compute.arrays import Array


def dense_scalar_bytes(maps: Mapping[str, Array], name: str) -> bytes:
    """Encode each hemisphere's values without the medial wall. One that is missing is NaN."""
    counts = {hemi: load_fslr(hemi).cortex.sum() for hemi in SIDES}
    values = np.concatenate([maps.get(hemi, np.full(counts[hemi], np.nan)) for hemi in SIDES])
    matrix = Cifti2Matrix()
    matrix.extend([ScalarAxis([name]).to_mapping(0), _brain_models()])
    # Cifti2Image would check every vertex again: 0.08 s a file, over 3 % of the cortex stage.
    image = nib.Nifti2Image(values.astype(np.float32).reshape(1, 1, 1, 1, 1, -1), None)
    image.header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    xml = Cifti2Header(matrix, version="2").to_xml()
    image.header.extensions.append(nib.nifti1.Nifti1Extension("cifti", xml))
    return bytes(image.to_bytes())


@cache
def _brain_models() -> Cifti2MatrixIndicesMap:
    left, right = (
        BrainModelAxis.from_mask(load_fslr(hemi).cortex, f"cortex_{side}")
        for hemi, side in SIDES.items()
    )
    models: Cifti2MatrixIndicesMap = (left + right).to_mapping(1)
    return models
