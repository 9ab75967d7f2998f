"""The surface half-way through the cortex, as one closed mesh without handles."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.remesh import even_isosurface
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, aligned_grid, bounding_box
from bidsapp.volume.resample import Sampler
from bidsapp.volume.topology import make_ball

_VERTEX_COUNT = 140_000
# Opposite sheets of this surface are a cortex apart, so it needs no finer grid.
_VOXEL_MM = 0.75
_SIGMA_MM = 0.45
# The weight of plain WM and CSF, against that of the relative depth, where a handle is judged.
_TISSUE_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Midthickness:
    """`defects` counts the handles before they were removed."""

    mesh: Mesh
    defects: int
    cut_ml: float
    filled_ml: float


def extract_midthickness(position: Volume, label: Volume) -> Midthickness:
    """Find where `position` is one half. `label` decides between cutting and filling."""
    grid = aligned_grid(position.grid, _VOXEL_MM)
    smooth = Volume(gaussian(position.data, _SIGMA_MM, position.grid.spacing_mm), position.grid)
    height = Volume(Sampler(grid).linear(smooth) - 0.5, grid)
    if height.data.max() <= 0:
        raise UnusableImageError("it holds no white matter.")
    height = height.cropped(bounding_box(height.data > 0, 4))
    tissue = Sampler(height.grid).linear(label, 1.0) - 2
    agreement = np.maximum(tissue * np.sign(height.data), 0)
    repair = make_ball(height.data + _TISSUE_WEIGHT * agreement * np.sign(height.data))

    # Changed voxels get values that put the surface about half-way to their neighbours.
    height.data[~repair.mask & (height.data > 0)] = -0.25
    height.data[repair.mask & (height.data <= 0)] = 0.25
    return Midthickness(
        mesh=even_isosurface(height, 0.0, _VERTEX_COUNT),
        defects=repair.genus,
        cut_ml=float(repair.cut.sum()) * grid.voxel_ml,
        filled_ml=float(repair.filled.sum()) * grid.voxel_ml,
    )
