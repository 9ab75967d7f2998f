"""Projection-based thickness (Dahnke 2018). Lengths are in voxels of the label map."""

import numpy as np

from bidsapp.methods.cortex._front import Front, march
from bidsapp.methods.cortex._projection import project
from bidsapp.volume.arrays import Array
from bidsapp.volume.morphology import connected_to, dilate

# Beyond any cortex; what lies further from WM is dura or a lesion.
_REACH_MM = 7.0
# Voxels with less than a tenth of tissue are CSF.
_TRACE = 0.1
# A blade of WM that partial volume has hidden is still this much brighter than GM.
BLADE_LABEL = 2.3


def projection_thickness(label: Array, voxel_mm: float) -> tuple[Array, Array]:
    """The thickness, and the distance from WM, on a label map of cubic voxels."""
    reach = _REACH_MM / voxel_mm
    from_csf = march(4 - label, 2.5, label < 2.6, reach)
    label = _restore_blades(label, from_csf, voxel_mm)
    from_wm = march(label, 2.5, label > 1 + _TRACE, reach)
    thickness = project(from_wm, np.clip(label - 1, 0, 1))
    # The direct way between the boundaries limits what vessels and meninges add.
    direct = from_wm.distance + from_csf.distance
    np.minimum(thickness, direct, out=thickness, where=from_csf.source >= 0)
    return thickness, from_wm.distance


def _restore_blades(label: Array, from_csf: Front, voxel_mm: float) -> Array:
    """The inverse pass: where paths from the CSF meet in bright GM, a thin gyrus has its WM."""
    inverse = project(from_csf, np.ones(label.shape, np.float32))
    white, bright = label >= 2.5, label > BLADE_LABEL
    ridge = bright & (from_csf.distance > 1.5 / voxel_mm) & (inverse - from_csf.distance < 0.7)
    ridge &= ~dilate(white, 1.0, np.full(3, voxel_mm)) & connected_to(bright, white)
    return np.where(ridge, np.float32(2.6), label)
