"""The double-layer potential of a mesh's linear basis functions.

De Munck JC (1992). A linear discretization of the volume conductor boundary integral equation
using analytically integrated elements. IEEE Transactions on Biomedical Engineering 39:986-990.
"""

import math

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import Vector, cross, dot, length, minus, row

# Four edges of the mesh. Beyond, the midpoints of a triangle's edges integrate it to 0.1 %.
_EXACT_WITHIN_MM = 30.0
_ROWS_AT_ONCE = 64


def solid_angles(seen_from: Mesh, mesh: Mesh) -> Array:
    """The share of the full solid angle that each vertex's basis function fills: (N, V), float32.

    Rows sum to 1 inside the closed `mesh` and to 0 outside. Seen from itself, they sum to 1/2
    through the diagonal.
    """
    origin_mm = mesh.vertices.mean(axis=0)
    vertices_mm = mesh.vertices - origin_mm
    corners_mm = vertices_mm[mesh.faces]
    # Each is opposite its corner, and each coordinate has its own row for the processor's sake.
    midpoints_mm = (corners_mm.sum(axis=1, keepdims=True) - corners_mm) / 2
    shares = np.zeros((len(seen_from.vertices), len(vertices_mm)), np.float32)
    _fill(
        seen_from.vertices - origin_mm,
        vertices_mm,
        mesh.faces,
        as_float32(midpoints_mm.transpose(1, 2, 0)),
        as_float32(mesh.area_vectors().T),
        seen_from is mesh,
        shares,
    )
    return shares


@serial_kernel
def _edge_potential(a: Vector, b: Vector) -> float:
    # The mean of 1 / distance from the origin, along an edge
    ends, edge = length(a) + length(b), length(minus(b, a))
    return math.log((ends + edge) / (ends - edge)) / edge


@serial_kernel
def _exact(a: Vector, b: Vector, c: Vector) -> Vector:
    # A basis function is its value at the foot of the origin, which multiplies the solid angle,
    # and a slope, whose part Gauss's theorem turns into integrals along the edges.
    la, lb, lc = length(a), length(b), length(c)
    triple = dot(a, cross(b, c))
    angle = 2 * math.atan2(triple, la * lb * lc + la * dot(b, c) + lb * dot(c, a) + lc * dot(a, b))
    ea, eb, ec = minus(c, b), minus(a, c), minus(b, a)
    normal = cross(ec, ea)
    pa, pb, pc = _edge_potential(b, c), _edge_potential(c, a), _edge_potential(a, b)
    rim = (
        pa * ea[0] + pb * eb[0] + pc * ec[0],
        pa * ea[1] + pb * eb[1] + pc * ec[1],
        pa * ea[2] + pb * eb[2] + pc * ec[2],
    )
    scale = 1 / dot(normal, normal)
    return (
        scale * (angle * dot(normal, cross(b, c)) + triple * dot(ea, rim)),
        scale * (angle * dot(normal, cross(c, a)) + triple * dot(eb, rim)),
        scale * (angle * dot(normal, cross(a, b)) + triple * dot(ec, rim)),
    )


@serial_kernel
def _at_midpoints(point: Vector, places: Array, areas: Array, values: Array, away: Array) -> None:
    px, py, pz = np.float32(point[0]), np.float32(point[1]), np.float32(point[2])
    xs, ys, zs, nx, ny, nz = places[0], places[1], places[2], areas[0], areas[1], areas[2]
    for f in range(values.size):
        x, y, z = xs[f] - px, ys[f] - py, zs[f] - pz
        away[f] = np.sqrt(x * x + y * y + z * z)
        values[f] = (x * nx[f] + y * ny[f] + z * nz[f]) / (away[f] * away[f] * away[f])


@parallel_kernel
def _fill(
    points: Array,
    vertices: Array,
    faces: Array,
    midpoints: Array,
    areas: Array,
    is_own: bool,
    shares: Array,
) -> None:
    for block in prange(-(-len(points) // _ROWS_AT_ONCE)):
        values, away = np.empty((3, len(faces)), np.float32), np.empty(len(faces), np.float32)
        sums = np.empty(len(vertices))
        for n in range(block * _ROWS_AT_ONCE, min((block + 1) * _ROWS_AT_ONCE, len(points))):
            point = row(points, n)
            for corner in range(3):
                _at_midpoints(point, midpoints[corner], areas, values[corner], away)
            sums[:] = 0
            for f in range(len(faces)):
                i, j, k = np.uint32(faces[f, 0]), np.uint32(faces[f, 1]), np.uint32(faces[f, 2])
                if is_own and (i == n or j == n or k == n):
                    continue
                if away[f] < _EXACT_WITHIN_MM:
                    u, v, w = _exact(
                        minus(row(vertices, faces[f, 0]), point),
                        minus(row(vertices, faces[f, 1]), point),
                        minus(row(vertices, faces[f, 2]), point),
                    )
                else:
                    p, q, r = values[0, f] / 6, values[1, f] / 6, values[2, f] / 6
                    u, v, w = q + r, r + p, p + q
                sums[i] += u
                sums[j] += v
                sums[k] += w
            total = 0.0
            for vertex in range(len(vertices)):
                total += sums[vertex]
                shares[n, vertex] = sums[vertex] / (4 * np.pi)
            if is_own:
                shares[n, n] = 0.5 - total / (4 * np.pi)
