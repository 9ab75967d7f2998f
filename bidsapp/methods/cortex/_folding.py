"""Measures of folding: sulcal depth, gyrification, fractal dimension and convexity."""

from dataclasses import dataclass

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.raster import inside_mask
from bidsapp.surface.vectors import minus, plus, row, row_dots, set_row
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
_STEP_MM = 0.5
_LONGEST_PATH_MM = 90.0

# From above the mesh's edges to the width of a gyrus with its sulcus.
_BOXES_MM = np.geomspace(3.0, 20.0, 8)
# Each count is a mean over shifted grids, so that the head's position does not matter.
_SHIFTS = np.arange(5)[:, None] * np.array([1, 2, 3]) % 5 / 5

_ROUNDS = 20
_STEPS_PER_ROUND = 10
_MOMENTUM = 0.9
# The share of each edge's first length that resists smoothing.
_SPRING_SHARE = 0.5
# The edges of so many vertices stay in the nearest cache.
_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Folding:
    """Depths and local gyrification at the vertices (V,), and the area of the hull."""

    depth_mm: Array
    path_depth_mm: Array
    gyrification: Array
    hull_area_mm2: float


def measure_folding(middle: Mesh) -> Folding:
    """Measure sulcal depth and gyrification against the hemisphere's hull (Dahnke 2018)."""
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


def fractal_dimension(points_mm: Array) -> float:
    """Count the boxes around dense points (N, 3): 2 for a sheet, 3 for one that fills space."""
    from_corner = (points_mm - points_mm.min(axis=0)).T.copy()
    counts = []
    for size_mm in _BOXES_MM:
        shape = (from_corner.max(axis=1) / size_mm).astype(int) + 2
        occupied = np.zeros((len(_SHIFTS), *shape), bool)
        for boxes, shift in zip(occupied, _SHIFTS, strict=True):
            boxes[tuple((from_corner / size_mm + shift[:, None]).astype(int))] = True
        counts.append(occupied.sum())
    return float(-np.polyfit(np.log(_BOXES_MM), np.log(counts), 1)[0])


def inflate(mesh: Mesh) -> tuple[Mesh, Array]:
    """Flatten the folds at constant area (Fischl et al. 1999).

    The convexity is how far each vertex moved outwards, less the mean: positive in sulci.
    """
    area, lengths, weights = mesh.area(), as_float32(mesh.edge_lengths()), mesh.vertex_areas()
    centre = np.average(mesh.vertices, axis=0, weights=weights)
    velocity, convexity = np.zeros(mesh.vertices.shape), np.zeros(len(weights))
    normals = mesh.normals()
    for _ in range(_ROUNDS):
        vertices, spare = mesh.vertices.copy(), np.empty_like(mesh.vertices)
        for _ in range(_STEPS_PER_ROUND):
            _inflation_step(vertices, mesh.rings, lengths, velocity, spare)
            vertices, spare = spare, vertices
        moved = mesh.moved_to(vertices)
        earlier, normals = normals, moved.normals()
        convexity += row_dots(vertices - mesh.vertices, earlier + normals) / 2
        mesh = mesh.moved_to(centre + (vertices - centre) * np.sqrt(area / moved.area()))
    return mesh, convexity - np.average(convexity, weights=weights)


@serial_kernel
def _pull(x: Array, y: Array, z: Array, lengths: Array) -> None:
    # Turns edges into forces. This loop is by itself, so that its roots and divisions vectorise.
    for n in range(lengths.size):
        now = max(np.sqrt(x[n] * x[n] + y[n] * y[n] + z[n] * z[n]), np.float32(0.5) * lengths[n])
        tension = np.float32(1) - np.float32(_SPRING_SHARE) * lengths[n] / now
        x[n], y[n], z[n] = tension * x[n], tension * y[n], tension * z[n]


@serial_kernel
def _step_block(
    vertices: Array, rings: Rings, lengths: Array, first: int, velocity: Array, moved: Array
) -> None:
    start, stop = rings.start, min(first + _BLOCK, len(vertices))
    ahead, edges = (
        rings.ahead[start[first] :],
        np.empty((3, start[stop] - start[first]), np.float32),
    )
    x, y, z = edges[0], edges[1], edges[2]
    for v in range(first, stop):
        here = row(vertices, v)
        for n in range(np.uint32(start[v] - start[first]), np.uint32(start[v + 1] - start[first])):
            x[n], y[n], z[n] = minus(row(vertices, ahead[n]), here)
    _pull(x, y, z, lengths[start[first] : start[stop]])
    for v in range(first, stop):
        fx = fy = fz = np.float32(0)
        for n in range(np.uint32(start[v] - start[first]), np.uint32(start[v + 1] - start[first])):
            fx, fy, fz = fx + x[n], fy + y[n], fz + z[n]
        kept = plus((0.0, 0.0, 0.0), _MOMENTUM, row(velocity, v))
        speed = plus(kept, 1 / (start[v + 1] - start[v]), (float(fx), float(fy), float(fz)))
        set_row(velocity, v, speed)
        set_row(moved, v, plus(row(vertices, v), 1.0, speed))


@parallel_kernel
def _inflation_step(
    vertices: Array, rings: Rings, lengths: Array, velocity: Array, moved: Array
) -> None:
    for block in prange((len(vertices) + _BLOCK - 1) // _BLOCK):
        _step_block(vertices, rings, lengths, signed(block) * _BLOCK, velocity, moved)
