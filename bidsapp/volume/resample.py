"""Pull images onto another grid through an affine and a displacement field."""

from dataclasses import dataclass, field

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, Mask, as_float32, parallel_kernel, serial_kernel, signed
from bidsapp.volume.grid import Grid, Volume, transform_points

_NO_DISPLACEMENT = np.zeros((3, 0, 0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Reads, for each world point x of `target`, the source at ``affine @ (x + displacement)``.

    `displacement_mm` has the shape (3, X, Y, Z) on `target` and is in world axes.
    """

    target: Grid
    affine: Array = field(default_factory=lambda: np.eye(4))
    displacement_mm: Array | None = None

    def linear(self, source: Volume, outside: float | None = 0.0) -> Array:
        """Interpolate trilinearly. ``outside=None`` continues the source with its edge values."""
        return np.asarray(self.channels(source.data[None], source.grid, outside)[0])

    def channels(self, stack: Array, grid: Grid, outside: float | None = None) -> Array:
        """Interpolate each image of a stack (C, X, Y, Z) on `grid`."""
        result = np.empty((len(stack), *self.target.shape), np.float32)
        fill = np.float32(outside or 0.0)
        _trilinear(as_float32(stack), *self._geometry(grid), outside is None, fill, result)
        return result

    def labels(self, source: Volume) -> Array:
        """Give each voxel the label with the largest trilinear weight; 0 outside the source."""
        result = np.empty(self.target.shape, np.int16)
        labels = np.require(source.data, np.int16, ["C", "W"])
        _vote(labels, *self._geometry(source.grid), result)
        return result

    def inside(self, grid: Grid) -> Mask:
        """The target voxels that fall within a grid's field of view."""
        return self.linear(Volume(np.ones((1, 1, 1), np.float32), grid.with_shape((1, 1, 1)))) > 0

    def _geometry(self, source: Grid) -> tuple[Array, Array, Array]:
        world_to_source = source.world_to_voxel @ self.affine
        displacement = _NO_DISPLACEMENT if self.displacement_mm is None else self.displacement_mm
        return (
            as_float32(world_to_source @ self.target.voxel_to_world),
            as_float32(world_to_source),
            as_float32(displacement),
        )


def sample_points(volume: Volume, points_mm: Array) -> Array:
    """Interpolate trilinearly at world points (N, 3). The image continues with its edge values."""
    values = np.empty(len(points_mm))
    _sample(
        as_float32(volume.data), transform_points(volume.grid.world_to_voxel, points_mm), values
    )
    return values


@serial_kernel
def _row_positions(
    index_to_source: Array, world_to_source: Array, shift: Array, i: int, j: int, positions: Array
) -> None:
    for axis in range(3):
        m, w, row = index_to_source[axis], world_to_source[axis], positions[axis]
        start = m[0] * np.float32(i) + m[1] * np.float32(j) + m[3]
        for k in range(row.size):
            row[k] = start + m[2] * np.float32(k)
        if shift.size:
            x, y, z = shift[0, i, j], shift[1, i, j], shift[2, i, j]
            for k in range(row.size):
                row[k] += w[0] * x[k] + w[1] * y[k] + w[2] * z[k]


@serial_kernel
def _cell(position: float, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    # Unsigned indices spare the check for negative ones.
    clamped = min(np.float32(size - 1), max(np.float32(0), np.float32(position)))
    low = np.uint32(clamped)
    return low, np.uint32(min(int(low) + 1, size - 1)), clamped - np.float32(low)


@serial_kernel
def _is_outside(x: float, y: float, z: float, nx: int, ny: int, nz: int) -> bool:
    return (min(x, y, z) < -0.5) | (x > nx - 0.5) | (y > ny - 0.5) | (z > nz - 0.5)


@serial_kernel
def vector_at(field: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """For other kernels: interpolate a field (3, X, Y, Z) at one voxel position."""
    x0, x1, fx = _cell(x, field.shape[1])
    y0, y1, fy = _cell(y, field.shape[2])
    z0, z1, fz = _cell(z, field.shape[3])
    u, v, w = 0.0, 0.0, 0.0
    for n in range(8):
        i, j, k = x1 if n & 1 else x0, y1 if n & 2 else y0, z1 if n & 4 else z0
        weight = (fx if n & 1 else 1 - fx) * (fy if n & 2 else 1 - fy) * (fz if n & 4 else 1 - fz)
        u += weight * field[0, i, j, k]
        v += weight * field[1, i, j, k]
        w += weight * field[2, i, j, k]
    return u, v, w


@serial_kernel
def value_at(image: Array, x: float, y: float, z: float) -> float:
    """For other kernels: interpolate an image at one voxel position."""
    x0, x1, fx = _cell(x, image.shape[0])
    y0, y1, fy = _cell(y, image.shape[1])
    z0, z1, fz = _cell(z, image.shape[2])
    v00 = image[x0, y0, z0] + fz * (image[x0, y0, z1] - image[x0, y0, z0])
    v01 = image[x0, y1, z0] + fz * (image[x0, y1, z1] - image[x0, y1, z0])
    v10 = image[x1, y0, z0] + fz * (image[x1, y0, z1] - image[x1, y0, z0])
    v11 = image[x1, y1, z0] + fz * (image[x1, y1, z1] - image[x1, y1, z0])
    v00 += fy * (v01 - v00)
    v10 += fy * (v11 - v10)
    return float(v00 + fx * (v10 - v00))


@parallel_kernel
def _sample(image: Array, voxels: Array, values: Array) -> None:
    for n in prange(len(values)):
        values[n] = value_at(image, voxels[n, 0], voxels[n, 1], voxels[n, 2])


@serial_kernel
def _split(positions: Array, size: int, stride: int, low: Array, step: Array) -> None:
    # Adds each position's cell to `low`, and leaves its fraction. `step` leads to the next cell.
    last = np.float32(size - 1)
    for k in range(positions.size):
        clamped = min(last, max(np.float32(0), positions[k]))
        cell = np.int32(clamped)
        positions[k] = clamped - np.float32(cell)
        low[k] += np.uint32(cell) * np.uint32(stride)
        step[k] = np.uint32(stride) if clamped < last else np.uint32(0)


@serial_kernel
def _blend(image: Array, cells: Array, fractions: Array, result: Array) -> None:
    for k in range(result.size):
        n00, dx, dy, dz = cells[0, k], cells[1, k], cells[2, k], cells[3, k]
        n01, n10, n11 = n00 + dy, n00 + dx, n00 + dx + dy
        v00, v01, v10, v11, fz = image[n00], image[n01], image[n10], image[n11], fractions[2, k]
        v00 += fz * (image[n00 + dz] - v00)
        v01 += fz * (image[n01 + dz] - v01)
        v10 += fz * (image[n10 + dz] - v10)
        v11 += fz * (image[n11 + dz] - v11)
        v00 += fractions[1, k] * (v01 - v00)
        v10 += fractions[1, k] * (v11 - v10)
        result[k] = v00 + fractions[0, k] * (v10 - v00)


@serial_kernel
def _trilinear_plane(
    stack: Array,
    index_to_source: Array,
    world_to_source: Array,
    shift: Array,
    extend: bool,
    fill: np.float32,
    i: int,
    result: Array,
) -> None:
    # Each step is a loop of its own along the row, so that it vectorises.
    count, nx, ny, nz = stack.shape
    images, length = stack.reshape(count, -1), result.shape[3]
    positions, cells = np.empty((3, length), np.float32), np.empty((4, length), np.uint32)
    is_outside = np.zeros(length, np.bool_)
    for j in range(result.shape[2]):
        _row_positions(index_to_source, world_to_source, shift, i, j, positions)
        for k in range(0 if extend else length):
            x, y, z = positions[0, k], positions[1, k], positions[2, k]
            is_outside[k] = _is_outside(x, y, z, nx, ny, nz)
        for k in range(length):
            cells[0, k] = 0
        _split(positions[0], nx, ny * nz, cells[0], cells[1])
        _split(positions[1], ny, nz, cells[0], cells[2])
        _split(positions[2], nz, 1, cells[0], cells[3])
        for c in range(count):
            row = result[c, i, j]
            _blend(images[c], cells, positions, row)
            for k in range(0 if extend else length):
                row[k] = fill if is_outside[k] else row[k]


@parallel_kernel
def _trilinear(
    stack: Array,
    index_to_source: Array,
    world_to_source: Array,
    shift: Array,
    extend: bool,
    fill: np.float32,
    result: Array,
) -> None:
    for i in prange(result.shape[1]):
        _trilinear_plane(
            stack, index_to_source, world_to_source, shift, extend, fill, signed(i), result
        )


@parallel_kernel
def _vote(
    labels: Array, index_to_source: Array, world_to_source: Array, shift: Array, result: Array
) -> None:
    nx, ny, nz = labels.shape
    for i in prange(result.shape[0]):
        positions = np.empty((3, result.shape[2]), np.float32)
        corners, weights = np.empty(8, np.int16), np.empty(8, np.float32)
        for j in range(result.shape[1]):
            _row_positions(index_to_source, world_to_source, shift, signed(i), j, positions)
            for k in range(result.shape[2]):
                x, y, z = positions[0, k], positions[1, k], positions[2, k]
                if _is_outside(x, y, z, nx, ny, nz):
                    result[i, j, k] = 0
                    continue
                x0, x1, fx = _cell(x, nx)
                y0, y1, fy = _cell(y, ny)
                z0, z1, fz = _cell(z, nz)
                mixed = False
                for n in range(8):
                    corners[n] = labels[
                        x1 if n & 1 else x0, y1 if n & 2 else y0, z1 if n & 4 else z0
                    ]
                    mixed |= corners[n] != corners[0]
                winner, best = corners[0], 0.0
                if mixed:
                    for n in range(8):
                        share = (fx if n & 1 else 1 - fx) * (fy if n & 2 else 1 - fy)
                        weights[n] = share * (fz if n & 4 else 1 - fz)
                    for n in range(8):
                        total = 0.0
                        for other in range(8):
                            total += weights[other] * (corners[other] == corners[n])
                        if total > best:
                            winner, best = corners[n], total
                result[i, j, k] = winner
