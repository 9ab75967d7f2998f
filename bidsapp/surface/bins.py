"""Sort triangles into the cubes of a grid, to find those near a place quickly."""

from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.surface.mesh import Mesh


class Bins(NamedTuple):
    """Triangles sorted into the cubes of a grid.

    Cube number n holds the triangles `face[start[n] : start[n + 1]]`.

    `boxes` (F, 2, 3) are the triangles' lowest and highest corners, in cubes from `origin`.
    """

    origin: Array
    cube_size: float
    shape: tuple[int, int, int]
    boxes: Array
    start: Array
    face: Array


def bin_faces(mesh: Mesh, cube_size: float, margins: Array | None = None) -> Bins:
    """List each triangle in all cubes that its bounding box, widened by its margin, touches."""
    widths = np.zeros(len(mesh.faces)) if margins is None else margins
    low, high = np.transpose([(axis.min(), axis.max()) for axis in mesh.vertices.T])
    origin = low - widths.max()
    boxes = _boxes((mesh.vertices - origin) / cube_size, mesh.faces, widths / cube_size)
    nx, ny, nz = ((high + widths.max() - origin) / cube_size).astype(int) + 2
    shape = int(nx), int(ny), int(nz)
    return Bins(origin, float(cube_size), shape, boxes, *_fill(boxes, shape))


@serial_kernel
def _boxes(vertices: Array, faces: Array, margins: Array) -> Array:
    boxes = np.empty((len(faces), 2, 3), np.float32)
    for f in range(len(faces)):
        for axis in range(3):
            a, b = vertices[faces[f, 0], axis], vertices[faces[f, 1], axis]
            c = vertices[faces[f, 2], axis]
            boxes[f, 0, axis] = min(a, b, c) - margins[f]
            boxes[f, 1, axis] = max(a, b, c) + margins[f]
    return boxes


@serial_kernel
def _fill(boxes: Array, shape: tuple[int, int, int]) -> tuple[Array, Array]:
    # The first pass counts; the second fills each cube's list from its end.
    start = np.zeros(shape[0] * shape[1] * shape[2] + 1, np.int32)
    face = np.empty(0, np.int32)
    for filling in (False, True):
        for f in range(len(boxes)):
            for i in range(int(boxes[f, 0, 0]), int(boxes[f, 1, 0]) + 1):
                for j in range(int(boxes[f, 0, 1]), int(boxes[f, 1, 1]) + 1):
                    for k in range(int(boxes[f, 0, 2]), int(boxes[f, 1, 2]) + 1):
                        cube = (i * shape[1] + j) * shape[2] + k
                        start[cube] += -1 if filling else 1
                        if filling:
                            face[start[cube]] = f
        if not filling:
            start[:] = np.cumsum(start)
            face = np.empty(start[-1], np.int32)
    return start, face
