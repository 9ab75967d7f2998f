"""Inflation, and the convexity that it reveals (Fischl et al. 1999)."""

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.vectors import minus, plus, row, row_dots, set_row

_ROUNDS, _STEPS_PER_ROUND = 20, 10
_MOMENTUM = 0.9
# The share of each edge's first length that resists smoothing.
_STIFFNESS = 0.5
# The edges of so many vertices stay in the nearest cache.
_BLOCK = 256


def inflate(mesh: Mesh) -> tuple[Mesh, Array]:
    """Flatten the folds at constant area.

    The convexity is how far each vertex moved outwards, less the mean: positive in sulci.
    """
    area, lengths, weights = mesh.area(), as_float32(mesh.edge_lengths()), mesh.vertex_areas()
    centre = np.average(mesh.vertices, axis=0, weights=weights)
    velocity, convexity = np.zeros(mesh.vertices.shape), np.zeros(len(weights))
    normals = mesh.normals()
    for _ in range(_ROUNDS):
        vertices, spare = mesh.vertices.copy(), np.empty_like(mesh.vertices)
        for _ in range(_STEPS_PER_ROUND):
            _step(vertices, mesh.rings, lengths, velocity, spare)
            vertices, spare = spare, vertices
        moved = mesh.moved_to(vertices)
        earlier, normals = normals, moved.normals()
        convexity += row_dots(vertices - mesh.vertices, earlier + normals) / 2
        mesh = mesh.moved_to(centre + (vertices - centre) * np.sqrt(area / moved.area()))
    return mesh, convexity - np.average(convexity, weights=weights)


@serial_kernel
def _pull(x: Array, y: Array, z: Array, lengths: Array) -> None:
    # Turns edges into forces. This loop is by itself, so that its roots and divisions vectorise.
    for n in range(lengths.size):
        now = max(np.sqrt(x[n] * x[n] + y[n] * y[n] + z[n] * z[n]), np.float32(0.5) * lengths[n])
        tension = np.float32(1) - np.float32(_STIFFNESS) * lengths[n] / now
        x[n], y[n], z[n] = tension * x[n], tension * y[n], tension * z[n]


@serial_kernel
def _step_block(
    vertices: Array, rings: Rings, lengths: Array, first: int, velocity: Array, moved: Array
) -> None:
    start, stop = rings.start, min(first + _BLOCK, len(vertices))
    ahead, edges = (
        rings.ahead[start[first] :],
        np.empty((3, start[stop] - start[first]), np.float32),
    )
    x, y, z = edges[0], edges[1], edges[2]
    for v in range(first, stop):
        here = row(vertices, v)
        for n in range(np.uint32(start[v] - start[first]), np.uint32(start[v + 1] - start[first])):
            x[n], y[n], z[n] = minus(row(vertices, ahead[n]), here)
    _pull(x, y, z, lengths[start[first] : start[stop]])
    for v in range(first, stop):
        fx = fy = fz = np.float32(0)
        for n in range(np.uint32(start[v] - start[first]), np.uint32(start[v + 1] - start[first])):
            fx, fy, fz = fx + x[n], fy + y[n], fz + z[n]
        kept = plus((0.0, 0.0, 0.0), _MOMENTUM, row(velocity, v))
        speed = plus(kept, 1 / (start[v + 1] - start[v]), (float(fx), float(fy), float(fz)))
        set_row(velocity, v, speed)
        set_row(moved, v, plus(row(vertices, v), 1.0, speed))


@parallel_kernel
def _step(vertices: Array, rings: Rings, lengths: Array, velocity: Array, moved: Array) -> None:
    for block in prange((len(vertices) + _BLOCK - 1) // _BLOCK):
        _step_block(vertices, rings, lengths, signed(block) * _BLOCK, velocity, moved)
