"""The midthickness as one closed mesh without handles, and the white and pial surface beside it."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.intersections import intersecting_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.remesh import even_isosurface
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import row_dots, unit_rows
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, aligned_grid, bounding_box
from bidsapp.volume.resample import Sampler, sample_points
from bidsapp.volume.topology import make_ball

_VERTEX_COUNT = 140_000
# Opposite sheets of this surface are a cortex apart, so it needs no finer grid.
_VOXEL_MM = 0.75
_SIGMA_MM = 0.45
# The weight of plain WM and CSF, against that of the relative depth, where a handle is judged.
_TISSUE_WEIGHT = 0.5

_STEPS = 10
_REPAIRS = 20
# A vertex halts when the depth this far ahead turns back, for there the opposite bank begins.
_LOOKAHEAD_MM = 0.3


@dataclass(frozen=True, eq=False)
class Midthickness:
    """The mesh, the number of handles (`defects`) that it had, and the volume of their repair."""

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


def offset_surface(middle: Mesh, distance_mm: Array, position: Volume, outwards: bool) -> Mesh:
    """Move each vertex by up to its distance, in small steps along the normals."""
    sign, mesh = 1 if outwards else -1, middle
    for _ in range(_STEPS):
        heading = sign * unit_rows(neighbour_mean(mesh, mesh.normals(), 2))
        here = sample_points(position, mesh.vertices)
        ahead = sample_points(position, mesh.vertices + _LOOKAHEAD_MM * heading)
        free = neighbour_mean(mesh, sign * (ahead - here) < 0.01)
        # Sliding along the surface spreads the vertices that converge in a fold.
        slide = neighbour_mean(mesh, mesh.vertices) - mesh.vertices
        slide -= 0.7 * row_dots(slide, heading)[:, None] * heading
        step = heading * (free * distance_mm / _STEPS)[:, None]
        mesh = mesh.moved_to(mesh.vertices + step + 0.4 * slide)
    return mesh


def untangle(mesh: Mesh, retreat: Mesh | None = None) -> tuple[Mesh, float]:
    """Smooth where triangles cross, and draw them back towards `retreat`.

    Also returns the share of triangles that still cross.
    """
    crossing = intersecting_faces(mesh)
    for attempt in range(_REPAIRS):
        if not crossing.any():
            break
        moving = mesh.grown(mesh.corners_of(crossing), attempt // 4)
        vertices = mesh.vertices.copy()
        if retreat is not None:
            vertices[moving] += 0.12 * (retreat.vertices - vertices)[moving]
        vertices[moving] += 0.5 * (neighbour_mean(mesh, vertices) - vertices)[moving]
        mesh = mesh.moved_to(vertices)
        crossing = intersecting_faces(mesh, mesh.faces_at(moving))
    return mesh, float(crossing.mean())
