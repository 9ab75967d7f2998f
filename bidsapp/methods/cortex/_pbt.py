"""Projection-based thickness (Dahnke 2018). Lengths are in voxels of the label map."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.cortex._front import Front, march
from bidsapp.methods.cortex._projection import project
from bidsapp.volume.morphology import connected_to, dilate

# Beyond any cortex; what lies further from WM is dura or a lesion.
_REACH_MM = 7.0
# Voxels with less than a tenth of tissue are CSF.
_TRACE = 0.1
# A blade of WM that partial volume has hidden is still this much brighter than GM.
BLADE_LABEL = 2.3


def projection_thickness(label: Array, voxel_mm: float) -> tuple[Array, Array]:
    """The thickness, and the distance from WM, on a label map of cubic voxels.

    Thin blades of WM are restored in `label` itself, which spares the memory for a copy.
    """
    reach = _REACH_MM / voxel_mm
    from_csf = march(4 - label, 2.5, label < 2.6, reach)
    label[_hidden_blades(label, from_csf, voxel_mm)] = 2.6
    to_csf = by_slabs(
        lambda way, source: np.where(source < 0, np.inf, way), from_csf.distance, from_csf.source
    )
    del from_csf
    from_wm = march(label, 2.5, label > 1 + _TRACE, reach)
    thickness = project(from_wm, by_slabs(lambda level: np.clip(level - 1, 0, 1), label))
    # The direct way between the boundaries limits what vessels and meninges add.
    to_csf += from_wm.distance
    return np.minimum(thickness, to_csf, out=thickness), from_wm.distance


def _hidden_blades(label: Array, from_csf: Front, voxel_mm: float) -> Mask:
    """The inverse pass: where paths from the CSF meet in bright GM, a thin gyrus has its WM."""
    beyond = project(from_csf, np.ones(label.shape, np.float32))
    beyond -= from_csf.distance
    white, bright = label >= 2.5, label > BLADE_LABEL
    ridge = bright & (from_csf.distance > 1.5 / voxel_mm) & (beyond < 0.7)
    del beyond
    ridge &= ~dilate(white, 1.0, np.full(3, voxel_mm)) & connected_to(bright, white)
    return np.asarray(ridge)
