"""Map a closed surface without handles to a sphere, one to one (after Praun and Hoppe 2003).

The mesh is collapsed to a tetrahedron, which is put on the sphere. The vertices then return level
by level, and each moves only within the ring of its neighbours, so no triangle can ever flip.
"""

import math

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.methods._errors import UnusableImageError
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.remesh import Collapse, collapse_short_edges
from bidsapp.surface.spheres import unfold
from bidsapp.surface.vectors import (
    Vector,
    cross,
    dot,
    length,
    minus,
    plus,
    row,
    row_lengths,
    set_row,
    unit,
    unit_rows,
)

RADIUS_MM = 100.0
_MOVES_PER_LEVEL = 400_000
_FEWEST_SWEEPS = 5
_MOST_SWEEPS = 150
# The weight of keeping areas against that of keeping lengths.
_AREA_WEIGHT = 1.0
_OVERRELAXATION = 1.6


def map_to_sphere(surface: Mesh) -> Mesh:
    """Map a surface to a sphere, turned as it lies. Keep lengths and areas as far as possible."""
    levels = _hierarchy(surface)
    mesh = levels[-1][1].coarse
    points = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / math.sqrt(3)
    if mesh.moved_to(points).volume() < 0:
        points = -points
    for mesh, step in reversed(levels):
        coarse, points = points, np.zeros(mesh.vertices.shape)
        points[step.kept] = coarse
        _reinsert(points, mesh.rings, step.merged_into)
        sweeps = min(max(_MOVES_PER_LEVEL // len(points), _FEWEST_SWEEPS), _MOST_SWEEPS)
        _relax(points, mesh.rings, *_goals(mesh), sweeps)
    points = unfold(surface.moved_to(points)).vertices
    outwards = unit_rows(surface.vertices - surface.vertices.mean(axis=0))
    return surface.moved_to(RADIUS_MM * points @ best_rotation(points, outwards).T)


def best_rotation(sources: Array, targets: Array) -> Array:
    """Find the rotation that brings directions (N, 3) nearest to others."""
    left, _, right = np.linalg.svd(targets.T @ sources)
    return np.asarray(left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right)


def _hierarchy(mesh: Mesh) -> list[tuple[Mesh, Collapse]]:
    """List each mesh and its collapse, from fine to coarse."""
    levels = []
    while (count := len(mesh.vertices)) > 4:
        step = collapse_short_edges(mesh, count - 4, 1.0)
        if step.kept.size == count:
            raise UnusableImageError("its surface does not have the topology of a sphere.")
        levels.append((mesh, step))
        mesh = step.coarse
    return levels


def _goals(mesh: Mesh) -> tuple[Array, Array]:
    """Compute the edge length and the area for each entry of the rings, on the unit sphere."""
    lengths, areas = mesh.edge_lengths(), row_lengths(mesh.area_vectors())
    # Slivers would otherwise have no room to keep their orientation in.
    areas = np.maximum(areas, 0.2 * areas.mean())
    scale = 4 * math.pi / areas.sum()
    lengths = np.maximum(lengths, 0.2 * lengths.mean())
    return lengths * math.sqrt(scale), areas[mesh.rings.face] * scale


@serial_kernel
def _room(p: Vector, points: Array, rings: Rings, v: int) -> float:
    # The smallest oriented area around a vertex, if it stood at p.
    least = np.inf
    for n in range(rings.start[v], rings.start[v + 1]):
        least = min(least, dot(p, cross(row(points, rings.ahead[n]), row(points, rings.behind[n]))))
    return least


@serial_kernel
def _reinsert(points: Array, rings: Rings, merged_into: Array) -> None:
    for v in range(len(points)):
        parent = merged_into[v]
        if parent == v:
            continue
        # The whole ring is seen from the parent, and so from just inside its corner.
        centre, inwards, home = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), row(points, parent)
        for n in range(rings.start[v], rings.start[v + 1]):
            a, b = rings.ahead[n], rings.behind[n]
            centre = plus(centre, 1.0, row(points, a))
            if parent in (a, b):
                inwards = plus(inwards, 1.0, unit(cross(row(points, a), row(points, b))))
        best = unit(centre)
        most, stride = _room(best, points, rings, v), length(minus(best, home)) + 1e-3
        for _ in range(50):
            trial = unit(plus(home, stride, unit(inwards)))
            room = _room(trial, points, rings, v)
            if room > most:
                best, most = trial, room
            elif most > 0 and room > 0:
                break
            stride /= 2
        set_row(points, v, best)


@serial_kernel
def _relax(points: Array, rings: Rings, lengths: Array, areas: Array, sweeps: int) -> None:
    # Damped Newton steps, vertex by vertex, on sum (l - l0)^2 + weight * sum (A + A0^2 / A).
    start, _, ahead, behind = rings
    for _ in range(sweeps):
        for v in range(len(points)):
            p = row(points, v)
            east = unit(cross(p, row(points, ahead[start[v]])))
            north = cross(p, east)
            gx = gy = xx = xy = yy = 0.0
            for n in range(start[v], start[v + 1]):
                a = row(points, ahead[n])
                edge, normal = minus(p, a), cross(a, row(points, behind[n]))
                inverse = 1 / length(edge)
                x, y = dot(edge, east) * inverse, dot(edge, north) * inverse
                tension = 1 - lengths[n] * inverse
                gx, gy = gx + 2 * tension * x / inverse, gy + 2 * tension * y / inverse
                across = 2 * max(tension, 0.1)
                along = 2 - across
                xx, yy = xx + across + along * x * x, yy + across + along * y * y
                xy += along * x * y

                inverse = 2 / dot(p, normal)
                x, y, squeeze = (
                    dot(normal, east) / 2,
                    dot(normal, north) / 2,
                    (areas[n] * inverse) ** 2,
                )
                slope, bend = _AREA_WEIGHT * (1 - squeeze), 2 * _AREA_WEIGHT * squeeze * inverse
                gx, gy = gx + slope * x, gy + slope * y
                xx, xy, yy = xx + bend * x * x, xy + bend * x * y, yy + bend * y * y
            scale = -_OVERRELAXATION / (xx * yy - xy * xy)
            move = plus(plus((0.0, 0.0, 0.0), yy * gx - xy * gy, east), xx * gy - xy * gx, north)
            # No triangle may lose over half its area in one move.
            for n in range(start[v], start[v + 1]):
                normal = cross(row(points, ahead[n]), row(points, behind[n]))
                loss = -scale * dot(move, normal)
                if loss > dot(p, normal) / 2:
                    scale *= dot(p, normal) / (2 * loss)
            if math.isfinite(scale):
                set_row(points, v, unit(plus(p, scale, move)))
