"""Find the triangles that pass through others."""

import numpy as np
from numba import prange

from bidsapp.surface.bins import bin_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import Vector, cross, dot, minus, row
from bidsapp.volume.arrays import Array, Mask, parallel_kernel, serial_kernel

_CUBE_EDGES = 2.0
# Cubed lengths below this are rounding, as between triangles in one plane.
_FLAT = 1e-12


def intersecting_faces(mesh: Mesh, suspects: Mask | None = None) -> Mask:
    """Mark both triangles of each crossing pair; with `suspects`, of the pairs that hold one."""
    bins = bin_faces(mesh, _CUBE_EDGES * np.sqrt(2 * mesh.area() / len(mesh.faces)))
    tested = np.ones(len(mesh.faces), bool) if suspects is None else suspects
    hits = np.zeros(bins.face.size, bool)
    _test_cubes(
        mesh.vertices, mesh.faces, bins.boxes, bins.start, bins.face, bins.shape, tested, hits
    )
    crossing = np.zeros(len(mesh.faces), bool)
    crossing[bins.face[hits]] = True
    return crossing


@serial_kernel
def _pierces(p: Vector, q: Vector, a: Vector, b: Vector, c: Vector) -> bool:
    # The segment from p to q has its ends on either side, and passes all edges the same way round.
    a, b, c, along = minus(a, p), minus(b, p), minus(c, p), minus(q, p)
    u, v, w = dot(along, cross(a, b)), dot(along, cross(b, c)), dot(along, cross(c, a))
    return min(u, v, w) > _FLAT or max(u, v, w) < -_FLAT


@serial_kernel
def _edges_pierce(vertices: Array, own: tuple[int, int, int], other: tuple[int, int, int]) -> bool:
    a, b, c = row(vertices, other[0]), row(vertices, other[1]), row(vertices, other[2])
    normal = cross(minus(b, a), minus(c, a))
    found = False
    for n in range(3):
        if own[n] not in other and own[n - 1] not in other:
            p, q = row(vertices, own[n]), row(vertices, own[n - 1])
            if dot(normal, minus(p, a)) * dot(normal, minus(q, a)) < 0:
                found |= _pierces(p, q, a, b, c)
    return found


@parallel_kernel
def _test_cubes(
    vertices: Array,
    faces: Array,
    boxes: Array,
    start: Array,
    listed: Array,
    shape: tuple[int, int, int],
    tested: Array,
    hits: Array,
) -> None:
    for cube in prange(start.size - 1):
        for n in range(start[cube], start[cube + 1]):
            f = listed[n]
            if not tested[f]:
                continue
            for m in range(start[cube], start[cube + 1]):
                g = listed[m]
                if m <= n and tested[g]:
                    continue
                # A pair is tested only in the cube where the overlap of its boxes begins.
                overlap, home = True, 0
                for axis in range(3):
                    low = max(boxes[f, 0, axis], boxes[g, 0, axis])
                    overlap &= low <= min(boxes[f, 1, axis], boxes[g, 1, axis])
                    home = home * shape[axis] + int(low)
                if overlap and home == cube:
                    one = faces[f, 0], faces[f, 1], faces[f, 2]
                    two = faces[g, 0], faces[g, 1], faces[g, 2]
                    if _edges_pierce(vertices, one, two) or _edges_pierce(vertices, two, one):
                        hits[n] = hits[m] = True
