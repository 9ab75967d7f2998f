"""Carry a result's maps to the template's grid.

Warped maps serve voxel-based morphometry. Maps that are only turned, or also stretched, are the
start of a new template.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.registration.deformation import Deformation
from bidsapp.volume.grid import Grid, Volume, bounding_box, rotation_of, transform_points, uncrop
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen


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
    """Resample a segmented scan into the template's space.

    Parameters
    ----------
    result : TissueResult
        From `segment_tissue`.

    Returns
    -------
    TemplateMaps
        The brain, its fractions and the Jacobian, in voxels of 1 mm.
    """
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


@dataclass(frozen=True, eq=False)
class LinearMaps:
    """The brain and its fractions on the template's grid, by a rigid or an affine transform.

    Sums of the `fractions`, times `volume_factor`, are the scan's.
    """

    grid: Grid
    space_to_world: Array
    brain: Array
    fractions: dict[str, Array]

    @property
    def volume_factor(self) -> float:
        return float(abs(np.linalg.det(self.space_to_world)))


def move_linearly(result: TissueResult, *, is_rigid: bool) -> LinearMaps:
    """Resample a result to the template's grid by its affine, or by the rigid part of that.

    The rigid space puts the middle of the brain where the affine one does.
    """
    template, space_to_world = load_template(), result.warp.affine.copy()
    if is_rigid:
        middle_mm, turn = template.grid.centre_mm, rotation_of(space_to_world)
        shift_mm = transform_points(space_to_world, middle_mm) - turn @ middle_mm
        space_to_world[:3] = np.column_stack([turn, shift_mm])
    box, grid = bounding_box(result.brain_mask, 2), Grid(result.gm.shape, result.voxel_to_world)
    sampler = Sampler(template.full_grid, space_to_world)

    def moved(data: Array) -> Array:
        # Finer voxels are averaged first, or most of them would not be read.
        return sampler.linear(coarsen(Volume(data, grid.cropped(box)), 1.0))

    fractions = {"GM": result.gm, "WM": result.wm, "CSF": result.csf}
    return LinearMaps(
        template.full_grid,
        space_to_world,
        moved(result.corrected[box] * result.brain_mask[box]),
        {name: moved(fraction[box]) for name, fraction in fractions.items()},
    )
