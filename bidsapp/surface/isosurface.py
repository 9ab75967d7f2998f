"""Marching tetrahedra. The surface is always closed, manifold and free of intersections."""

from functools import cache
from itertools import permutations

import numpy as np

from bidsapp.compute.arrays import Array, as_float32, serial_kernel
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume, translation

# A cube's corner, and a step from one corner to another, is a number with a bit for each axis.
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_BITS_SET = np.array([number.bit_count() for number in range(256)], np.int32)
# Vertices keep off the voxel centres, where several would coincide.
_CLEARANCE = 0.01


def isosurface(volume: Volume, level: float) -> Mesh:
    """Extract the surface around the voxels above `level`, in world coordinates.

    Voxels are connected as in `bidsapp.volume.topology`.
    """
    values = np.pad(as_float32(volume.data - level), 1, constant_values=-1)
    vertices, faces = _march(values, *_cube_table(), _CORNERS, _BITS_SET)
    return Mesh(vertices, faces).transformed(volume.grid.voxel_to_world @ translation(-np.ones(3)))


@cache
def _cube_table() -> tuple[Array, Array]:
    """For each set of inner corners: the triangles, as edges (corner, step), and their number."""
    table, counts = np.zeros((256, 12, 3, 2), np.int32), np.zeros(256, np.int32)
    for pattern in range(256):
        for first, second, _ in permutations((1, 2, 4)):
            corners = (0, first, first | second, 7)
            inner = [corner for corner in corners if pattern >> corner & 1]
            edges = [(a, b) for a in inner for b in corners if b not in inner]
            for picks in ((0, 1, 2), (1, 2, 3))[: max(len(edges) - 2, 0)]:
                triangle = np.array([edges[pick] for pick in picks])
                a, b, c = _CORNERS[triangle].sum(axis=1)
                outwards = _CORNERS[triangle[0, 1]] - _CORNERS[triangle[0, 0]]
                if np.linalg.det([b - a, c - a, outwards]) < 0:
                    triangle = triangle[::-1]
                table[pattern, counts[pattern], :, 0] = triangle.min(axis=1)
                table[pattern, counts[pattern], :, 1] = triangle[:, 0] ^ triangle[:, 1]
                counts[pattern] += 1
    return table, counts


@serial_kernel
def _march(
    values: Array, table: Array, counts: Array, corners: Array, bits_set: Array
) -> tuple[Array, Array]:
    _, ny, nz = values.shape
    flat = values.ravel()
    offsets = (corners[:, 0] * ny + corners[:, 1]) * nz + corners[:, 2]
    # Each cube owns the vertices on the edges that leave its first corner.
    crossed, first = np.zeros(flat.size, np.uint8), np.zeros(flat.size, np.int32)
    vertex_count, face_count = 0, 0
    for cube in range(flat.size - offsets[7]):
        pattern = 0
        for corner in range(8):
            pattern |= (flat[cube + offsets[corner]] > 0) << corner
        crossed[cube] = 255 - pattern if pattern & 1 else pattern
        first[cube] = vertex_count
        vertex_count += bits_set[crossed[cube]]
        face_count += counts[pattern]
    vertices, faces = np.empty((vertex_count, 3)), np.empty((face_count, 3), np.int32)
    v, f = 0, 0
    for cube in range(crossed.size):
        if not crossed[cube]:
            continue
        position = cube // (ny * nz), cube // nz % ny, cube % nz
        for step in range(1, 8):
            if crossed[cube] >> step & 1:
                share = flat[cube] / (flat[cube] - flat[cube + offsets[step]])
                share = min(max(share, _CLEARANCE), 1 - _CLEARANCE)
                for axis in range(3):
                    vertices[v, axis] = position[axis] + share * corners[step, axis]
                v += 1
        pattern = 255 - crossed[cube] if flat[cube] > 0 else int(crossed[cube])
        for triangle in range(counts[pattern]):
            for n in range(3):
                owner = cube + offsets[table[pattern, triangle, n, 0]]
                earlier = crossed[owner] & ((1 << table[pattern, triangle, n, 1]) - 1)
                faces[f, n] = first[owner] + bits_set[earlier]
            f += 1
    return vertices, faces
