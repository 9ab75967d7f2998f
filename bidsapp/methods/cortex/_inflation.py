"""Inflation, and the convexity that it reveals (Fischl et al. 1999)."""

import numpy as np
from numba import prange

from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.vectors import length, minus, plus, row, row_dots, set_row
from bidsapp.volume.arrays import Array, parallel_kernel

_ROUNDS, _STEPS_PER_ROUND = 20, 10
_MOMENTUM = 0.9
# The share of each edge's first length that resists smoothing.
_STIFFNESS = 0.5


def inflate(mesh: Mesh) -> tuple[Mesh, Array]:
    """Flatten the folds at constant area.

    The convexity is how far each vertex moved outwards, less the mean: positive in sulci.
    """
    area, lengths, weights = mesh.area(), mesh.edge_lengths(), mesh.vertex_areas()
    centre = np.average(mesh.vertices, axis=0, weights=weights)
    velocity, convexity = np.zeros(mesh.vertices.shape), np.zeros(len(weights))
    normals = mesh.normals()
    for _ in range(_ROUNDS):
        vertices = mesh.vertices.copy()
        for _ in range(_STEPS_PER_ROUND):
            _accelerate(vertices, mesh.rings, lengths, velocity)
            vertices += velocity
        moved = mesh.moved_to(vertices)
        earlier, normals = normals, moved.normals()
        convexity += row_dots(vertices - mesh.vertices, earlier + normals) / 2
        mesh = mesh.moved_to(centre + (vertices - centre) * np.sqrt(area / moved.area()))
    return mesh, convexity - np.average(convexity, weights=weights)


@parallel_kernel
def _accelerate(vertices: Array, rings: Rings, lengths: Array, velocity: Array) -> None:
    start, ahead = rings.start, rings.ahead
    for v in prange(len(vertices)):
        here, force = row(vertices, v), (0.0, 0.0, 0.0)
        for n in range(np.uint32(start[v]), np.uint32(start[v + 1])):
            edge = minus(row(vertices, ahead[n]), here)
            force = plus(
                force, 1 - _STIFFNESS * lengths[n] / max(length(edge), lengths[n] / 2), edge
            )
        kept = plus((0.0, 0.0, 0.0), _MOMENTUM, row(velocity, v))
        set_row(velocity, v, plus(kept, 1 / (start[v + 1] - start[v]), force))
