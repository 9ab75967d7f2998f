"""Meshes on grids: the voxels inside one, and what is seen of one along an axis."""

import numpy as np

from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import row
from bidsapp.volume.arrays import Array, Mask, serial_kernel
from bidsapp.volume.grid import Grid

# Rays are moved by an odd amount, so that none meets an edge of a regular mesh exactly.
_NUDGE = (1.37e-6, 2.91e-6)


def inside_mask(mesh: Mesh, grid: Grid) -> Mask:
    """The voxels whose centres a closed mesh encloses."""
    in_voxels, (nx, ny, nz) = mesh.transformed(grid.world_to_voxel), grid.shape
    pixels, faces, values = _crossings(in_voxels.vertices, in_voxels.faces, nx, ny)
    entries = np.zeros((nx * ny, nz + 1), np.int8)
    beyond = np.clip(np.ceil(values[:, 3]), 0, nz).astype(int)
    np.add.at(entries, (pixels, beyond), np.where(in_voxels.area_vectors()[faces, 2] < 0, 1, -1))
    return np.asarray(np.cumsum(entries[:, :-1], axis=1, dtype=np.int8) > 0).reshape(grid.shape)


def front_view(mesh: Mesh, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Look down the third axis at a mesh whose first two coordinates are pixels.

    Returns each pixel's nearest triangle, or -1, and the weights (X, Y, 3) of its corners.
    """
    pixels, faces, values = _crossings(mesh.vertices, mesh.faces, *shape)
    nearest = np.full(shape[0] * shape[1], -np.inf, np.float32)
    np.maximum.at(nearest, pixels, values[:, 3])
    visible = values[:, 3] == nearest[pixels]
    seen, weights = np.full(nearest.size, -1), np.zeros((nearest.size, 3), np.float32)
    seen[pixels[visible]], weights[pixels[visible]] = faces[visible], values[visible, :3]
    return seen.reshape(shape), weights.reshape(*shape, 3)


@serial_kernel
def _crossings(vertices: Array, faces: Array, nx: int, ny: int) -> tuple[Array, Array, Array]:
    # For each ray through a triangle: the pixel, the triangle, its corner weights and the height.
    # The first pass only counts them.
    count = 0
    for _ in range(2):
        pixels, crossed = np.empty(count, np.int32), np.empty(count, np.int32)
        values, count = np.empty((count, 4), np.float32), 0
        for f in range(len(faces)):
            ax, ay, az = row(vertices, faces[f, 0])
            bx, by, bz = row(vertices, faces[f, 1])
            cx, cy, cz = row(vertices, faces[f, 2])
            area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
            for i in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, nx)):
                for j in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, ny)):
                    x, y = i + _NUDGE[0] - ax, j + _NUDGE[1] - ay
                    v = (x * (cy - ay) - y * (cx - ax)) / area
                    w = (y * (bx - ax) - x * (by - ay)) / area
                    if v >= 0 and w >= 0 and v + w <= 1:
                        if count < pixels.size:
                            pixels[count], crossed[count] = i * ny + j, f
                            values[count] = 1 - v - w, v, w, az + v * (bz - az) + w * (cz - az)
                        count += 1
    return pixels[:count], crossed[:count], values[:count]
