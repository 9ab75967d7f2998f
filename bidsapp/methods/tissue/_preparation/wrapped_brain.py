"""Tell a brain that wraps around the field of view from a face or a neck that does."""

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue._preparation.fallback_contrast import locate_by_contrast
from bidsapp.methods.tissue._preparation.input import prepare
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.wrap_around import find_rolls, roll

# Around the template's brain: the outer CSF, and the error of an affine.
_MARGIN_MM = 5.0


def rolls_of_brain(scan: Volume, contrast: str) -> Array:
    """Find by how many voxels to roll each axis along which the brain itself wraps around."""
    if not (voxels := find_rolls(scan)).any():
        return voxels
    whole, template = roll(scan, voxels), load_template()
    with threadpool_limits(1, user_api="blas"):
        head = prepare(whole.data, whole.grid.voxel_to_world)
        pose = locate_by_contrast(head.volume, template, contrast)
    outline = transform_points(scan.grid.world_to_voxel @ pose.fixed_to_moving, template.outline_mm)
    margin = _MARGIN_MM / scan.grid.spacing_mm
    is_beyond = np.where(
        voxels > 0, outline.min(axis=0) < margin, outline.max(axis=0) + margin > scan.grid.shape
    )
    return np.asarray(voxels * is_beyond)
