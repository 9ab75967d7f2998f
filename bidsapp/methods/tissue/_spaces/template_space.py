"""Maps in template space, for voxel-based morphometry."""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.registration.deformation import Deformation
from bidsapp.volume.grid import Grid, Volume, bounding_box, uncrop
from bidsapp.volume.resample import Sampler


@dataclass(frozen=True, eq=False, kw_only=True)
class TemplateMaps:
    """Images on the 1 mm grid of MNI152NLin2009cAsym.

    `corrected` holds the brain only. `jacobian` is the scan's volume per unit of template volume,
    head size included, so a fraction times `jacobian` is the modulated map and keeps its volume.
    """

    voxel_to_world: Array
    corrected: Array
    gm: Array
    wm: Array
    csf: Array
    jacobian: Array


def warp_to_template(result: TissueResult) -> TemplateMaps:
    """Resample the result of `segment_tissue` into the template's space."""
    template, warp = load_template(), result.warp
    field_grid = Grid(warp.displacement_mm.shape[1:], warp.voxel_to_world)
    deformation = Deformation(warp.affine, warp.displacement_mm, field_grid)
    box = bounding_box(result.brain_mask, 2)
    brain = result.corrected[box] * result.brain_mask[box]
    stack = np.stack([brain, result.gm[box], result.wm[box], result.csf[box]])
    crop = Grid(result.gm.shape, result.voxel_to_world).cropped(box)
    corrected, gm, wm, csf = (
        uncrop(channel, template.box, template.full_grid.shape)
        for channel in deformation.to_fixed(template.grid).channels(stack, crop, outside=0.0)
    )
    jacobian = Sampler(template.full_grid).linear(Volume(deformation.jacobian(), field_grid), None)
    return TemplateMaps(
        voxel_to_world=template.full_grid.voxel_to_world,
        corrected=corrected,
        gm=gm,
        wm=wm,
        csf=csf,
        jacobian=jacobian,
    )
