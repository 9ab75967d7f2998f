"""Plant a known loss of volume in one structure of a real scan."""

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian, gradient
from bidsapp.volume.grid import Volume, bounding_box

# The neighbours follow a shrinking structure over about this distance.
_REACH_SIGMA_MM, _CROP_MARGIN_VOXELS = 2.0, 12
_BISECTIONS, _LARGEST_PULL_MM = 16, 4.0
# An underside with this many voxels added below it is no surface any more.
_BURIED_VOXELS = 4
# Without a slight blur, a whole layer of voxels has the same depth.
_TIE_BREAK_SIGMA_MM = 0.7


def shrunk(scan: Volume, structure: Mask, loss: float) -> Volume:
    """Contract the structure by this share of its volume, and pull its neighbours after it."""
    box, spacing_mm = bounding_box(structure, _CROP_MARGIN_VOXELS), scan.grid.spacing_mm
    inside = as_float32(structure[box])
    outward = -gradient(gaussian(inside, _REACH_SIGMA_MM, spacing_mm), spacing_mm)
    outward /= np.linalg.norm(outward, axis=0).max() * spacing_mm[:, None, None, None]

    def pulled(image: Array, pull_mm: float, order: int) -> Array:
        source = np.indices(inside.shape) + pull_mm * outward
        return np.asarray(ndimage.map_coordinates(image, source, order=order, mode="nearest"))

    low_mm, high_mm = 0.0, _LARGEST_PULL_MM
    for _ in range(_BISECTIONS):
        middle_mm = (low_mm + high_mm) / 2
        too_little = pulled(inside, middle_mm, 1).sum() > (1 - loss) * inside.sum()
        low_mm, high_mm = (middle_mm, high_mm) if too_little else (low_mm, middle_mm)
    data = scan.data.astype(np.float32)
    data[box] = pulled(data[box], high_mm, 3)
    return Volume(data, scan.grid)


def eroded(scan: Volume, structure: Mask, loss: float, fluid: float, *, top_only: bool) -> Volume:
    """Give this share of the structure, from its surface inwards, the intensity `fluid`.

    For `top_only`, the scan's third axis must point up.
    """
    steps = _BURIED_VOXELS if top_only else 1
    solid = np.maximum.reduce([np.roll(structure, -step, axis=2) for step in range(steps)])
    spacing_mm = scan.grid.spacing_mm
    depth_mm = gaussian(distance_mm(~solid, spacing_mm), _TIE_BREAK_SIGMA_MM, spacing_mm)
    lost = structure & (depth_mm <= np.quantile(depth_mm[structure], loss))
    return Volume(np.where(lost, np.float32(fluid), scan.data), scan.grid)
