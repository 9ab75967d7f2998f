"""Prepare a mesh for storage, so that it compresses well."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel, signed
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.vectors import cross, dot, minus, row

# Rounding changes a triangle's height by under two steps, so a higher one cannot turn over.
_LEAST_HEIGHT_STEPS = 3
# For surfaces that are only looked at
SHOWN_STEP_MM = 1 / 32


def in_spiral_order(mesh: Mesh) -> tuple[Array, Array]:
    """Number a closed mesh's vertices ring by ring from the first.

    Returns the old number of each vertex, and the triangles by the new numbers. Those then repeat
    a few patterns, and take two thirds of the bytes.
    """
    return _spiral(mesh.rings, np.empty_like(mesh.faces))


def rounded_vertices(mesh: Mesh, step: float) -> Array:
    """Round to multiples of `step`. Corners of triangles that could turn over stay in place."""
    vertices = np.rint(mesh.vertices / step) * step
    is_kept = _at_low_faces(mesh.vertices, mesh.faces, _LEAST_HEIGHT_STEPS * step)
    vertices[is_kept] = mesh.vertices[is_kept]
    return np.asarray(vertices)


@serial_kernel
def _spiral(rings: Rings, faces: Array) -> tuple[Array, Array]:
    start, _, ahead, behind = rings
    count = len(start) - 1
    order, number = np.empty(count, np.int32), np.full(count, count, np.int32)
    numbered, written, unseen = 0, 0, 0
    for turn in range(count):
        if turn == numbered:  # The first vertex of a piece
            while number[unseen] < count:
                unseen += 1
            order[turn], number[unseen], numbered = unseen, turn, turn + 1
        entries = range(start[order[turn]], start[order[turn] + 1])
        entry = signed(entries.start)
        for other in entries:
            entry = other if number[ahead[other]] < number[ahead[entry]] else entry
        for _ in entries:
            b, c = ahead[entry], behind[entry]
            for corner in (b, c):
                if number[corner] == count:
                    order[numbered], number[corner], numbered = corner, numbered, numbered + 1
            if number[b] > turn and number[c] > turn:
                faces[written, 0], faces[written, 1], faces[written, 2] = number[b], number[c], turn
                written += 1
            for other in entries:
                entry = other if ahead[other] == c else entry
    return order, faces


@serial_kernel
def _at_low_faces(vertices: Array, faces: Array, height: float) -> Mask:
    is_low = np.zeros(len(vertices), np.bool_)
    for f in range(len(faces)):
        a, b, c = row(vertices, faces[f, 0]), row(vertices, faces[f, 1]), row(vertices, faces[f, 2])
        u, v, w = minus(b, a), minus(c, a), minus(c, b)
        normal = cross(u, v)
        if dot(normal, normal) <= height * height * max(dot(u, u), dot(v, v), dot(w, w)):
            is_low[faces[f, 0]] = is_low[faces[f, 1]] = is_low[faces[f, 2]] = True
    return is_low
