"""The potential of dipoles on the scalp, by linear collocation on three nested surfaces.

With D from `solid_angles`, the potentials V obey ((s + t) / 2 - D (s - t)) V = phi. Here s and t
are the relative conductivities inside and outside each surface, and phi is the potential in an
infinite medium. Brain and scalp conduct alike, so the scalp's unknowns are eliminated once for all
conductivities of the skull. The skull is isolated as in Hämäläinen and Sarvas (1989).

De Munck JC (1992). A linear discretization of the volume conductor boundary integral equation
using analytically integrated elements. IEEE Transactions on Biomedical Engineering 39:986-990.
"""

import math
from collections.abc import Sequence

import numpy as np
from numba import prange
from scipy.linalg import lu_factor, lu_solve

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel
from bidsapp.compute.threads import parallel_map
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import Vector, cross, dot, length, minus, row

CONDUCTIVITY_S_PER_M = 0.3
_MM2_PER_M2 = 1e6
# Threads share a product in pieces of a fixed size, so that their number changes no rounding.
_PIECE = 1024

_Factors = tuple[Array, Array]

# Four edges of the mesh. Beyond, the midpoints of a triangle's edges integrate it to 0.1 %.
_EXACT_WITHIN_MM = 30.0
_ROWS_AT_ONCE = 64


class Conductor:
    """A head of inner skull, outer skull and scalp, in millimetres and facing outwards."""

    def __init__(self, layers: Sequence[Mesh]) -> None:
        inner, outer, scalp = self._layers = layers
        self._size = len(inner.vertices)

        def from_skull(mesh: Mesh) -> Array:
            return np.hstack([solid_angles(mesh, inner), -solid_angles(mesh, outer)])

        coupling = np.vstack([from_skull(inner), from_skull(outer)])
        self_angles = [coupling[: self._size, : self._size], solid_angles(scalp, scalp)]
        self._isolated, closed = parallel_map(_factor_alone, self_angles)
        # The scalp's potentials, from the skull's times their step in conductivity
        self._to_scalp = _solve(closed, from_skull(scalp), is_transposed=False)
        back = np.vstack([solid_angles(inner, scalp), solid_angles(outer, scalp)])
        coupling += multiply(back, self._to_scalp)
        self._coupling = coupling

    def transfer(self, skull_ratio: float, readings: Array | None = None) -> Array:
        """The matrix from phi on the inner skull to the scalp's potentials, up to a constant.

        Each row of `readings` weighs the scalp's vertices, and gives a row of the result. The
        default is a row for each vertex.
        """
        skull = 1 / skull_ratio
        wanted = self._to_scalp
        if readings is not None:
            wanted = multiply(as_float32(readings), wanted)
        system = np.float32(skull - 1) * self._coupling
        system[np.diag_indices_from(system)] += (1 + skull) / 2
        # The unknowns are (1 - skull) V - skull V0, for the isolated potential V0 on the inner
        # skull. For those, the right side is just -skull V0.
        weights = _solve(_factor(system), wanted.T, is_transposed=True)[: self._size]
        return np.float32(-skull) * _solve(self._isolated, weights, is_transposed=True).T

    def read_out(self, transfer: Array, sources_mm: Array, moments_am: Array) -> Array:
        """Compute volts: a row for each of the `transfer`, a column for each dipole (S, 3)."""

        def one_piece(start: int) -> Array:
            piece = slice(start, start + _PIECE)
            potentials = self._infinite_potentials(sources_mm[piece], moments_am[piece])
            return np.asarray(transfer @ potentials)

        return np.hstack(parallel_map(one_piece, range(0, len(sources_mm), _PIECE)))

    def _infinite_potentials(self, sources_mm: Array, moments_am: Array) -> Array:
        vertices_mm = self._layers[0].vertices
        origin_mm = vertices_mm.mean(axis=0)
        scaled = moments_am * _MM2_PER_M2 / (4 * np.pi * CONDUCTIVITY_S_PER_M)
        volts = np.empty((len(sources_mm), self._size), np.float32)
        places_mm = as_float32((vertices_mm - origin_mm).T)
        _dipoles(places_mm, as_float32(sources_mm - origin_mm), as_float32(scaled), volts)
        return volts.T


def multiply(left: Array, right: Array) -> Array:
    """A product of large float32 matrices, on all threads."""
    result = np.empty((left.shape[0], right.shape[1]), np.float32)

    def fill(start: int) -> None:
        piece = slice(start, start + _PIECE)
        np.matmul(left, right[:, piece], out=result[:, piece])

    parallel_map(fill, range(0, right.shape[1], _PIECE))
    return result


def _factor_alone(self_angles: Array) -> _Factors:
    """Factor the system of a surface with nothing that conducts around it."""
    # The first term fixes the free constant.
    system = np.float32(1 / len(self_angles)) - self_angles
    system[np.diag_indices_from(system)] += 0.5
    return _factor(system)


def _factor(system: Array) -> _Factors:
    """Factor the transpose by LU, which LAPACK does in place."""
    lower_upper, pivots = lu_factor(system.T, overwrite_a=True, check_finite=False)
    return lower_upper, pivots


def _solve(factors: _Factors, sides: Array, *, is_transposed: bool) -> Array:
    result = np.empty(sides.shape, np.float32, order="F")

    def fill(start: int) -> None:
        piece = slice(start, start + _PIECE)
        # scipy counts the pivots from 1 while it works, so threads cannot share them.
        unshared = factors[0], factors[1].copy()
        result[:, piece] = lu_solve(
            unshared, sides[:, piece], int(not is_transposed), check_finite=False
        )

    parallel_map(fill, range(0, sides.shape[1], _PIECE))
    return result


@parallel_kernel
def _dipoles(places: Array, sources: Array, moments: Array, volts: Array) -> None:
    xs, ys, zs = places[0], places[1], places[2]
    for n in prange(len(sources)):
        sx, sy, sz = sources[n, 0], sources[n, 1], sources[n, 2]
        mx, my, mz, of_dipole = moments[n, 0], moments[n, 1], moments[n, 2], volts[n]
        for v in range(of_dipole.size):
            x, y, z = xs[v] - sx, ys[v] - sy, zs[v] - sz
            squared = x * x + y * y + z * z
            of_dipole[v] = (x * mx + y * my + z * mz) / (squared * np.sqrt(squared))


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
    is_self: bool,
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
                if is_self and (i == n or j == n or k == n):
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
            if is_self:
                shares[n, n] = 0.5 - total / (4 * np.pi)
