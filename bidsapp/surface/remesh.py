"""An isosurface of even, well-shaped triangles."""

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.surface.collapse import collapse_short_edges
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import dot, minus, row, unit, unit_rows
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

_RELAXATIONS = 6


def even_isosurface(volume: Volume, level: float, vertex_count: int) -> Mesh:
    """Like `isosurface`, with at most `vertex_count` vertices."""
    mesh = isosurface(volume, level)
    while (surplus := len(mesh.vertices) - vertex_count) > 0:
        step = collapse_short_edges(mesh, surplus, 0.7)
        if step.kept.size == len(mesh.vertices):
            break
        removed = np.flatnonzero(step.merged_into != np.arange(step.merged_into.size))
        mesh, lost = step.coarse, mesh.vertices.take(removed, axis=0)
        heirs = np.searchsorted(step.kept, step.merged_into[removed])
        mesh.vertices[heirs] = (mesh.vertices.take(heirs, axis=0) + lost) / 2
    reach = float(volume.grid.spacing_mm.min()) / 2
    for _ in range(_RELAXATIONS):
        mesh = Mesh(mesh.vertices, _flip_edges(mesh.vertices, mesh.faces, mesh.rings))
        mesh = mesh.moved_to((mesh.vertices + 2 * neighbour_mean(mesh, mesh.vertices)) / 3)
        mesh = _onto_level(mesh, volume, level, reach)
    return mesh


def _onto_level(mesh: Mesh, volume: Volume, level: float, reach: float) -> Mesh:
    """One Newton step along the normals, which is damped where the image gives no direction."""
    step = reach * unit_rows(neighbour_mean(mesh, mesh.normals()))
    inner, here, outer = (sample_points(volume, mesh.vertices + n * step) for n in (-1, 0, 1))
    fall = np.maximum(inner - outer, 0) / 2
    shift = (here - level) * fall / (fall**2 + (0.2 * np.median(fall)) ** 2 + 1e-12)
    return mesh.moved_to(mesh.vertices + np.clip(shift, -1, 1)[:, None] * step)


@serial_kernel
def _cosine(vertices: Array, apex: int, a: int, b: int) -> float:
    at = row(vertices, apex)
    return dot(unit(minus(row(vertices, a), at)), unit(minus(row(vertices, b), at)))


@serial_kernel
def _flip_edges(vertices: Array, faces: Array, rings: Rings) -> Array:
    # Delaunay's rule: the two angles opposite an edge sum to at most 180 degrees.
    start, face, ahead, behind = rings
    flipped, changed = faces.copy(), np.zeros(len(vertices), np.bool_)
    for a in range(len(vertices)):
        for n in range(start[a], start[a + 1]):
            b, c, m = ahead[n], behind[n], start[a]
            if b < a or changed[a] or changed[b] or changed[c]:
                continue
            while behind[m] != b:
                m += 1
            d = ahead[m]
            if changed[d] or _cosine(vertices, c, a, b) + _cosine(vertices, d, a, b) >= 0:
                continue
            if d not in ahead[start[c] : start[c + 1]]:
                for corner in range(3):
                    if faces[face[n], corner] == b:
                        flipped[face[n], corner] = d
                    if faces[face[m], corner] == a:
                        flipped[face[m], corner] = c
                changed[a] = changed[b] = changed[c] = changed[d] = True
    return flipped
