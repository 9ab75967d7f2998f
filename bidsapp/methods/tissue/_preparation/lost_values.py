"""How much of the brain has lost its own intensity: clipped at either end, or missing."""

import numpy as np

from bidsapp.atlas.template import Template
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._assemble import Segmentation
from bidsapp.methods.tissue._preparation.input import PreparedScan
from bidsapp.volume.grid import transform_points
from bidsapp.volume.rescale import rescale
from bidsapp.volume.saturation import ceiling_of

# WM is a third of the brain. With more than half of it clipped, its level is unknown.
_MOST_CLIPPED = 0.2
# This leaves some 50,000 points of the template's brain, plenty for a share.
_SAMPLE_STEP_VOXELS = 37
# The mask's rim may reach into bone, which is as dark as the background.
_RIM_MM = 5.0


class ClippedImageError(UnusableImageError):
    """So much of the brain is clipped that tissues cannot be told apart."""


def require_unclipped(head: PreparedScan, template: Template, template_to_world: Array) -> None:
    grid = head.volume.grid
    sample_mm = template.grid.points_mm(template.mask)[::_SAMPLE_STEP_VOXELS]
    brain_mm = transform_points(template_to_world, sample_mm)
    voxels = np.round(transform_points(grid.world_to_voxel, brain_mm[grid.contains(brain_mm)]))
    ceiling = _ceiling(head)
    share = float((head.volume.data[tuple(voxels.astype(int).T)] >= ceiling).mean())
    if share > _MOST_CLIPPED:
        raise ClippedImageError(
            f"Intensities are clipped at {ceiling * head.gain + head.offset:.4g}: about "
            f"{share:.0%} of the brain has this highest value, so WM cannot be told from GM. "
            "Convert or export the scan again with its full range."
        )


def lost_shares(
    head: PreparedScan, segmentation: Segmentation, depth_mm: Array
) -> dict[str, float]:
    """Of the brain. `depth_mm` is the depth below its surface on the working grid."""

    def on_working_grid(data: Array) -> Array:
        return rescale(data[segmentation.working.box], segmentation.working.grid.shape, "nearest")

    def share(lost: Mask, where: Mask) -> float:
        return float((lost & where).sum() / max(where.sum(), 1))

    raw, inner = on_working_grid(head.volume.data), segmentation.mask & (depth_mm > _RIM_MM)
    missing = np.zeros(raw.shape, bool)
    if head.missing is not None:
        missing = on_working_grid(head.missing) > 0.5
    # Stripping blanks the CSF of the sulci on purpose, and has a warning of its own.
    is_whole = not segmentation.skull_stripped
    return {
        "clipped_share": share(raw >= _ceiling(head), segmentation.gm + segmentation.wm > 0.5),
        "black_share": is_whole * head.has_floor * share((raw == 0) & ~missing, inner),
        "missing_share": is_whole * share(missing, inner),
    }


def _ceiling(head: PreparedScan) -> float:
    return ceiling_of(head.volume.data[::3, ::3, ::3])
