"""The white and pial surfaces: the midthickness moved to either side of the cortex."""

from bidsapp.compute.arrays import Array
from bidsapp.surface.intersections import intersecting_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import row_dots, unit_rows
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

_STEPS = 10
_REPAIRS = 20
# A vertex halts when the depth this far ahead turns back, for there the opposite bank begins.
_LOOKAHEAD_MM = 0.3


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
