"""Let a T2w stand in for the PDw.

Alone, it shows dura and venous sinuses as dark as bone. The T1w shows those and lacks the CSF, so
a sum of the two has all that lies inside the skull at about 1, as a PDw has.
"""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.head._images import Contrasts, bone_level
from bidsapp.methods.head._pdw import Pdw
from bidsapp.volume.grid import Volume

# CSF has at least twice the signal of WM, so this weight lifts it to 1 however dark the T1w has it.
_WEIGHT_OF_WM = 0.5
# About a PDw's CSF. Brighter voxels would draw the edge towards themselves.
_BRIGHTEST = 1.2


def prepare_t2w(t2w: Volume, labels: Array, contrasts: Contrasts) -> Pdw | None:
    """`t2w` lies on the grid of `labels`, and is 0 where it does not reach."""
    values, bone = (
        t2w.data[(labels == 2) & (t2w.data > 0)],
        bone_level(t2w.data, contrasts.beyond_mm),
    )
    if not values.size or (wm := float(np.median(values))) <= bone:
        return None
    scaled = np.maximum(t2w.data - bone, 0) / (wm - bone)
    both = np.minimum(contrasts.soft.data + _WEIGHT_OF_WM * scaled, _BRIGHTEST)
    return Pdw(t2w, wm, np.eye(4), Volume(both, t2w.grid))
