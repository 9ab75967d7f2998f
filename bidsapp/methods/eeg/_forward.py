"""The potential of dipoles on the scalp, by linear collocation on three nested surfaces.

With D from `solid_angles`, the potentials V obey ((s + t) / 2 - D (s - t)) V = phi. Here s and t
are the relative conductivities inside and outside each surface, and phi is the potential in an
infinite medium. Brain and scalp conduct alike, so the scalp's unknowns are eliminated once for all
conductivities of the skull. The skull is isolated as in Hämäläinen and Sarvas (1989).
"""

from collections.abc import Sequence

import numpy as np
from numba import prange
from scipy.linalg import lu_factor, lu_solve

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel
from bidsapp.compute.threads import parallel_map
from bidsapp.methods.eeg._solid_angles import solid_angles
from bidsapp.surface.mesh import Mesh

CONDUCTIVITY_S_PER_M = 0.3
_MM2_PER_M2 = 1e6
# Threads share a product in pieces of a fixed size, so that their number changes no rounding.
_PIECE = 1024

_Factors = tuple[Array, Array]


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
        """In volts: a row for each of the `transfer`, and a column for each dipole (S, 3)."""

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


def _factor_alone(own_angles: Array) -> _Factors:
    """Of a surface with nothing that conducts around it. The last term fixes the free constant."""
    system = np.float32(1 / len(own_angles)) - own_angles
    system[np.diag_indices_from(system)] += 0.5
    return _factor(system)


def _factor(system: Array) -> _Factors:
    """Of its transpose, which LAPACK takes in place."""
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
