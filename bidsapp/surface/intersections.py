"""Find the triangles that pass through others."""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, parallel_kernel, serial_kernel
from bidsapp.surface.bins import bin_faces
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import Vector, cross, dot, minus, row

_CUBE_EDGES = 2.0
_SAMPLED_FACES = 4000
# A power of of_g
_MAP_CUBES = 64
# Cubed lengths below this are rounding, as between triangles in one plane.
_FLAT = 1e-12


def intersecting_faces(mesh: Mesh, suspects: Mask | None = None) -> Mask:
    """Mark both triangles of each crossing pair; with `suspects`, of the pairs that hold one."""
    crossing = np.zeros(len(mesh.faces), bool)
    # A sample of the triangles is enough to size the cubes.
    sample = Mesh(mesh.vertices, mesh.faces[:: 1 + len(mesh.faces) // _SAMPLED_FACES])
    cube_size = _CUBE_EDGES * np.sqrt(2 * sample.area() / len(sample.faces))
    if suspects is None:
        suspects, near, part = ~crossing, np.arange(crossing.size), mesh
    elif suspects.any():
        near = np.flatnonzero(_near_suspects(mesh.vertices, mesh.faces, suspects, 2 * cube_size))
        corners, faces = np.unique(mesh.faces[near], return_inverse=True)
        part = Mesh(mesh.vertices[corners], faces)
    else:
        return crossing
    bins = bin_faces(part, cube_size)
    hits, tested = np.zeros(bins.face.size, bool), suspects[near]
    _test_cubes(
        part.vertices, part.faces, bins.boxes, bins.start, bins.face, bins.shape, tested, hits
    )
    crossing[near[bins.face[hits]]] = True
    return crossing


@serial_kernel
def _near_suspects(vertices: Array, faces: Array, suspects: Array, cube_size: float) -> Array:
    # The map repeats itself in space, which only lets a few far triangles pass too.
    cubes = np.empty(vertices.shape, np.int32)
    for v in range(len(vertices)):
        for axis in range(3):
            cubes[v, axis] = math.floor(vertices[v, axis] / cube_size)
    taken, near = np.zeros((_MAP_CUBES, _MAP_CUBES, _MAP_CUBES), np.bool_), suspects.copy()
    for marking in (True, False):
        for f in range(len(faces)):
            if suspects[f] != marking:
                continue
            a, b, c = cubes[faces[f, 0]], cubes[faces[f, 1]], cubes[faces[f, 2]]
            for i in range(min(a[0], b[0], c[0]), max(a[0], b[0], c[0]) + 1):
                for j in range(min(a[1], b[1], c[1]), max(a[1], b[1], c[1]) + 1):
                    for k in range(min(a[2], b[2], c[2]), max(a[2], b[2], c[2]) + 1):
                        cube = i & _MAP_CUBES - 1, j & _MAP_CUBES - 1, k & _MAP_CUBES - 1
                        taken[cube] |= marking
                        near[f] |= taken[cube]
    return near


@serial_kernel
def _pierces(p: Vector, q: Vector, a: Vector, b: Vector, c: Vector) -> bool:
    # The segment from p to q has its ends on either side, and passes all edges the same way round.
    a, b, c, along = minus(a, p), minus(b, p), minus(c, p), minus(q, p)
    u, v, w = dot(along, cross(a, b)), dot(along, cross(b, c)), dot(along, cross(c, a))
    return min(u, v, w) > _FLAT or max(u, v, w) < -_FLAT


@serial_kernel
def _edges_pierce(
    vertices: Array, corners: tuple[int, int, int], other: tuple[int, int, int]
) -> bool:
    a, b, c = row(vertices, other[0]), row(vertices, other[1]), row(vertices, other[2])
    normal = cross(minus(b, a), minus(c, a))
    pierces = False
    for n in range(3):
        if corners[n] not in other and corners[n - 1] not in other:
            p, q = row(vertices, corners[n]), row(vertices, corners[n - 1])
            if dot(normal, minus(p, a)) * dot(normal, minus(q, a)) < 0:
                pierces |= _pierces(p, q, a, b, c)
    return pierces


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
        for n in range(np.uint32(start[cube]), np.uint32(start[cube + 1])):
            f = np.uint32(listed[n])
            if not tested[f]:
                continue
            for m in range(np.uint32(start[cube]), np.uint32(start[cube + 1])):
                g = np.uint32(listed[m])
                if m <= n and tested[g]:
                    continue
                # A pair is tested only in the cube where the overlap of its boxes begins.
                overlap, home = True, 0
                for axis in range(3):
                    low = max(boxes[f, 0, axis], boxes[g, 0, axis])
                    overlap &= low <= min(boxes[f, 1, axis], boxes[g, 1, axis])
                    home = home * shape[axis] + int(low)
                if overlap and home == cube:
                    of_f = faces[f, 0], faces[f, 1], faces[f, 2]
                    of_g = faces[g, 0], faces[g, 1], faces[g, 2]
                    if _edges_pierce(vertices, of_f, of_g) or _edges_pierce(vertices, of_g, of_f):
                        hits[n] = hits[m] = True
