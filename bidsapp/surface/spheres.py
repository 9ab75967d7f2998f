"""Meshes on a sphere about the origin: their folds and their distortion."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import (
    cross,
    dot,
    minus,
    plus,
    row,
    row_dots,
    set_row,
    unit,
)

# Twice a triangle's area over its squared edges. This much survives rounding to float32.
_THINNEST = 1e-3
_MOST_SWEEPS = 500


def flipped_faces(sphere: Mesh) -> Mask:
    return row_dots(sphere.area_vectors(), sphere.vertices[sphere.faces[:, 0]]) <= 0


def unfold(sphere: Mesh) -> Mesh:
    """Turn back the triangles that have flipped on a unit sphere, by the least movements."""
    points = sphere.vertices.copy()
    _unfold(points, sphere.faces)
    return sphere.moved_to(points)


def edge_distortion(surface: Mesh, sphere: Mesh) -> float:
    """Sum the change of the edges' lengths, over their summed length, at equal total area."""
    lengths = surface.edge_lengths()
    mapped = sphere.edge_lengths() * np.sqrt(surface.area() / sphere.area())
    return float(np.abs(mapped - lengths).sum() / lengths.sum())


@serial_kernel
def _unfold(points: Array, faces: Array) -> None:
    for _ in range(_MOST_SWEEPS):
        sound = True
        for f in range(len(faces)):
            a, b = row(points, faces[f, 0]), row(points, faces[f, 1])
            c = row(points, faces[f, 2])
            ab, bc, ca = minus(b, a), minus(c, b), minus(a, c)
            size, area = dot(ab, ab) + dot(bc, bc) + dot(ca, ca), dot(a, cross(ab, bc))
            if area < _THINNEST * size:
                # Each corner moves along the gradient of the area, away from the opposite edge.
                step, sound = (4 * _THINNEST * size - area) / (size + 1e-30), False
                set_row(points, faces[f, 0], unit(plus(a, step, cross(a, bc))))
                set_row(points, faces[f, 1], unit(plus(b, step, cross(b, ca))))
                set_row(points, faces[f, 2], unit(plus(c, step, cross(c, ab))))
        if sound:
            return
