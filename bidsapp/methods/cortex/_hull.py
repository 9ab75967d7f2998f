"""Sulcal depth and gyrification, against the hull that wraps the hemisphere (Dahnke 2018)."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import inside_mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, upright_grid
from bidsapp.volume.laplace import follow_gradient, solve_laplace
from bidsapp.volume.morphology import closing, fill_holes, grow_one_voxel
from bidsapp.volume.resample import sample_points

_VOXEL_MM = 1.0
# A ball of this radius bridges the widest sulci, and still follows the lobes.
_CLOSING_MM = 12.0
# A sulcus's whole area arrives on a line of the hull, so the ratio needs about a gyrus's width.
_SIGMA_MM = 10.0
_STEP_MM, _LONGEST_PATH_MM = 0.5, 90.0


@dataclass(frozen=True, eq=False)
class Folding:
    depth_mm: Array
    path_depth_mm: Array
    gyrification: Array
    hull_area_mm2: float


def measure_folding(middle: Mesh) -> Folding:
    grid = upright_grid(middle.vertices, _VOXEL_MM, 6.0)
    inside = inside_mask(middle, grid)
    hull = fill_holes(closing(inside, _CLOSING_MM, grid.spacing_mm))
    signed_mm = distance_mm(hull, grid.spacing_mm) - distance_mm(~hull, grid.spacing_mm)
    height = Volume(gaussian(signed_mm - np.sign(signed_mm) * _VOXEL_MM / 2, 1.0), grid)

    # The outer boundary stands off the hull, so that the crowns have a gradient too.
    shell = grow_one_voxel(grow_one_voxel(hull))
    potential = solve_laplace(~shell, shell & ~inside, 0.02)
    starts = transform_points(grid.world_to_voxel, middle.vertices)
    limits = _STEP_MM / _VOXEL_MM, _LONGEST_PATH_MM / _VOXEL_MM
    ends, winding = follow_gradient(potential, starts, height.data, 0.0, *limits)
    # Streamlines that start in a closed pocket take the straight way.
    ends, straight = follow_gradient(height.data, ends, height.data, 0.0, *limits)
    ends_mm = transform_points(grid.voxel_to_world, ends)

    wrap = isosurface(Volume(-height.data, grid), 0.0)
    coarse = grid.with_spacing(2.0)
    arrived, available = (
        sample_points(_density(points_mm, mesh.vertex_areas(), coarse), ends_mm)
        for points_mm, mesh in ((ends_mm, middle), (wrap.vertices, wrap))
    )
    depth_mm = np.maximum(-sample_points(height, middle.vertices), 0)
    return Folding(
        depth_mm=depth_mm,
        path_depth_mm=np.maximum(_VOXEL_MM * (winding + straight), depth_mm),
        gyrification=arrived / np.maximum(available, 0.1 * np.median(available)),
        hull_area_mm2=wrap.area(),
    )


def _density(points_mm: Array, areas: Array, grid: Grid) -> Volume:
    voxels = np.round(transform_points(grid.world_to_voxel, points_mm)).astype(int)
    flat = np.ravel_multi_index(tuple(voxels.T), grid.shape, "clip")
    total = np.bincount(flat, areas, int(np.prod(grid.shape))).reshape(grid.shape)
    return Volume(gaussian(total, _SIGMA_MM, grid.spacing_mm), grid)
