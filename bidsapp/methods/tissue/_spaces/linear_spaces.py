"""Maps that are only turned, or also stretched, towards the template: the start of a new one."""

from dataclasses import dataclass

import numpy as np

from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.volume.grid import Grid, Volume, bounding_box, rotation_of, transform_points
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen


@dataclass(frozen=True, eq=False)
class LinearMaps:
    """On the template's grid. Sums of the `fractions`, times `volume_factor`, are the scan's."""

    grid: Grid
    space_to_world: Array
    brain: Array
    fractions: dict[str, Array]

    @property
    def volume_factor(self) -> float:
        return float(abs(np.linalg.det(self.space_to_world)))


def move_linearly(result: TissueResult, *, is_rigid: bool) -> LinearMaps:
    """The rigid space puts the middle of the brain where the affine one does."""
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
