"""Coarsen a closed mesh by collapsing edges, and make an isosurface of even triangles."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.compute.machine import prefetch
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import dot, minus, row, unit, unit_rows
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

_RELAXATIONS = 6


@dataclass(frozen=True, eq=False)
class Collapse:
    """The result of one pass of edge collapses, which keeps the topology.

    `merged_into` is the fine vertex that took each one's place: a neighbour, or itself.

    `kept` lists the fine vertices that `coarse` consists of. No two others are neighbours.
    """

    coarse: Mesh
    merged_into: Array
    kept: Array


def collapse_short_edges(mesh: Mesh, most: int, share: float) -> Collapse:
    """Remove up to `most` vertices, out of the `share` that have the nearest neighbours."""
    order = np.argsort(_shortest_edges(mesh.vertices, mesh.rings), kind="stable")
    merged_into = _choose(mesh.vertices, mesh.rings, order[: int(share * order.size)], most)
    is_kept = merged_into == np.arange(merged_into.size)
    numbers = (np.cumsum(is_kept, dtype=np.int32) - 1).take(merged_into)
    coarse = Mesh(mesh.vertices.compress(is_kept, axis=0), _renumbered(mesh.faces, numbers))
    return Collapse(coarse, merged_into, np.flatnonzero(is_kept))


@serial_kernel
def _renumbered(faces: Array, numbers: Array) -> Array:
    # Without the triangles that have lost a corner
    kept, count = np.empty_like(faces), 0
    for f in range(len(faces)):
        a, b, c = numbers[faces[f, 0]], numbers[faces[f, 1]], numbers[faces[f, 2]]
        kept[count, 0], kept[count, 1], kept[count, 2] = a, b, c
        count += (a != b) & (b != c) & (c != a)
    return kept[:count]


@serial_kernel
def _shortest_edges(vertices: Array, rings: Rings) -> Array:
    # As coarse ranks, which sort fast and leave the vertices of a rank in memory order.
    ranks = np.empty(len(vertices), np.int16)
    for v in range(len(vertices)):
        shortest = np.inf
        for n in range(rings.start[v], rings.start[v + 1]):
            edge = minus(row(vertices, rings.ahead[n]), row(vertices, v))
            shortest = min(shortest, dot(edge, edge))
        ranks[v] = int(8 * np.log(shortest + 1e-12))
    return ranks


@serial_kernel
def _choose(vertices: Array, rings: Rings, order: Array, most: int) -> Array:
    start, ahead = rings.start, rings.ahead
    merged_into = np.arange(len(vertices))
    # A vertex whose ring has changed waits for the next pass.
    changed, beside = np.zeros(len(vertices), np.bool_), np.full(len(vertices), -1, np.int32)
    for turn, v in enumerate(order):
        # Each of these needs what the one before fetched some turns ago.
        last = order.size - 1
        far, near = order[min(turn + 12, last)], order[min(turn + 8, last)]
        soon = order[min(turn + 4, last)]
        prefetch(start, far)
        prefetch(ahead, start[near])
        for n in range(start[soon], start[soon + 1] * (not changed[soon])):
            prefetch(vertices, 3 * ahead[n])
            prefetch(start, ahead[n])
        if changed[v] or most == 0:
            continue
        for n in range(start[v], start[v + 1]):
            beside[ahead[n]] = v
        best, shortest = -1, np.inf
        for n in range(start[v], start[v + 1]):
            other = ahead[n]
            edge = minus(row(vertices, other), row(vertices, v))
            if dot(edge, edge) < shortest:
                # A third common neighbour would pinch the surface.
                common = 0
                for m in range(start[other], start[other + 1]):
                    common += beside[ahead[m]] == v
                if common == 2:
                    best, shortest = other, dot(edge, edge)
        if best >= 0 and not changed[best]:
            merged_into[v], changed[v] = best, True
            for n in range(start[v], start[v + 1]):
                changed[ahead[n]] = True
            most -= 1
    return merged_into


def even_isosurface(volume: Volume, level: float, vertex_count: int) -> Mesh:
    """Extract an `isosurface` of at most `vertex_count` vertices, with well-shaped triangles."""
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
    """Take a Newton step along the normals, which is damped where the image gives no direction."""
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
