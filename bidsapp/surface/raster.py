"""Meshes on grids: the voxels inside one, and what is seen of one along an axis."""

import math

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32, serial_kernel
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import row
from bidsapp.volume.grid import Grid

# A mesh is moved by an odd amount, so that no ray meets an edge of a regular one exactly.
_NUDGE = (1.37e-6, 2.91e-6, 0)


def inside_mask(mesh: Mesh, grid: Grid) -> Mask:
    """Mark the voxels whose centres a closed mesh encloses."""
    in_voxels, (nx, ny, nz) = mesh.transformed(grid.world_to_voxel), grid.shape
    pixels, faces, values = _crossings(in_voxels.vertices + _NUDGE, in_voxels.faces, nx, ny)
    entries = np.zeros((nx * ny, nz + 1), np.int8)
    beyond = np.clip(np.ceil(values[:, 3]), 0, nz).astype(int)
    np.add.at(entries, (pixels, beyond), np.where(in_voxels.area_vectors()[faces, 2] < 0, 1, -1))
    return np.asarray(np.cumsum(entries[:, :-1], axis=1, dtype=np.int8) > 0).reshape(grid.shape)


def front_view(mesh: Mesh, values: Array, shape: tuple[int, int], background: float) -> Array:
    """Look down the third axis at a mesh whose first two coordinates are pixels.

    Returns the vertices' `values` (V, C) on the nearest sheet, as an image (X, Y, C).
    """
    image = np.full((shape[0] * shape[1], values.shape[1]), background, np.float32)
    _paint(mesh.vertices + _NUDGE, mesh.faces, as_float32(values), *shape, image)
    return image.reshape(*shape, -1)


@serial_kernel
def _paint(vertices: Array, faces: Array, values: Array, nx: int, ny: int, image: Array) -> None:
    pixels, crossed, hits = _crossings(vertices, faces, nx, ny)
    nearest = np.full(nx * ny, -np.inf, np.float32)
    for n in range(pixels.size):
        if hits[n, 3] > nearest[pixels[n]]:
            nearest[pixels[n]] = hits[n, 3]
            for c in range(values.shape[1]):
                total = 0.0
                for corner in range(3):
                    total += hits[n, corner] * values[faces[crossed[n], corner], c]
                image[pixels[n], c] = total


@serial_kernel
def _span(a: float, b: float, c: float, size: int) -> tuple[int, int]:
    # The pixels from the first up to the second number lie between three coordinates.
    first = max(math.ceil(min(a, b, c)), 0)
    return first, max(min(math.floor(max(a, b, c)) + 1, size), first)


@serial_kernel
def _crossings(vertices: Array, faces: Array, nx: int, ny: int) -> tuple[Array, Array, Array]:
    # For each ray through a triangle: the pixel, the triangle, its corner weights and the height.
    spans, most = np.empty((len(faces), 4), np.int32), 0
    for f in range(len(faces)):
        a, b, c = faces[f, 0], faces[f, 1], faces[f, 2]
        i0, i1 = _span(vertices[a, 0], vertices[b, 0], vertices[c, 0], nx)
        j0, j1 = _span(vertices[a, 1], vertices[b, 1], vertices[c, 1], ny)
        spans[f, 0], spans[f, 1], spans[f, 2], spans[f, 3] = i0, i1, j0, j1
        most += (i1 - i0) * (j1 - j0)
    pixels, crossed = np.empty(most, np.int32), np.empty(most, np.int32)
    values, count = np.empty((most, 4), np.float32), 0
    for f in range(len(faces)):
        ax, ay, az = row(vertices, faces[f, 0])
        bx, by, bz = row(vertices, faces[f, 1])
        cx, cy, cz = row(vertices, faces[f, 2])
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        for i in range(spans[f, 0], spans[f, 1]):
            for j in range(spans[f, 2], spans[f, 3]):
                v = ((i - ax) * (cy - ay) - (j - ay) * (cx - ax)) / area
                w = ((j - ay) * (bx - ax) - (i - ax) * (by - ay)) / area
                if v >= 0 and w >= 0 and v + w <= 1:
                    pixels[count], crossed[count] = i * ny + j, f
                    values[count, 0], values[count, 1], values[count, 2] = 1 - v - w, v, w
                    values[count, 3] = az + v * (bz - az) + w * (cz - az)
                    count += 1
    return pixels[:count], crossed[:count], values[:count]
