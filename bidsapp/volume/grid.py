"""Where voxels lie in the world."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, in_c_order

Box = tuple[slice, ...]
# Headers round a position by less.
_SAME_PLACE_MM = 0.01


@dataclass(frozen=True, eq=False)
class Grid:
    """The shape of a 3-D array and the affine from its indices to RAS millimetres."""

    shape: tuple[int, ...]
    voxel_to_world: Array

    @property
    def spacing_mm(self) -> Array:
        return np.asarray(np.linalg.norm(self.voxel_to_world[:3, :3], axis=0))

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.voxel_to_world[:3, :3]))) / 1000

    @property
    def world_to_voxel(self) -> Array:
        return np.linalg.inv(self.voxel_to_world)

    @property
    def centre_mm(self) -> Array:
        return transform_points(self.voxel_to_world, (np.array(self.shape) - 1) / 2)

    def corners_mm(self) -> Array:
        """World positions (8, 3) of the corner voxels."""
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(self.shape) - 1)
        return transform_points(self.voxel_to_world, corners)

    def coincides_with(self, other: Grid) -> bool:
        """Whether the two have the same voxels, but for a header's rounding."""
        offset_mm = np.abs(self.corners_mm() - other.corners_mm()).max()
        return self.shape == other.shape and bool(offset_mm <= _SAME_PLACE_MM)

    def coordinate_mm(self, axis: int) -> Array:
        """One world coordinate of every voxel."""
        row = self.voxel_to_world[axis].astype(np.float32)
        i, j, k = (index.astype(np.float32) for index in np.indices(self.shape, sparse=True))
        return np.asarray(row[0] * i + row[1] * j + row[3] + row[2] * k)

    def cropped(self, box: Box) -> Grid:
        shift = translation(np.array([part.start for part in box]))
        return Grid(tuple(part.stop - part.start for part in box), self.voxel_to_world @ shift)

    def with_shape(self, shape: tuple[int, ...]) -> Grid:
        """The same field of view, edge to edge, divided into another number of voxels."""
        step = np.array(self.shape) / np.array(shape)
        rescale = translation((step - 1) / 2) @ np.diag([*step, 1.0])
        return Grid(tuple(int(size) for size in shape), self.voxel_to_world @ rescale)

    def with_spacing(self, spacing_mm: float | Array) -> Grid:
        """The same field of view, with voxels as near to a size as fits."""
        shape = np.round(np.array(self.shape) * self.spacing_mm / spacing_mm)
        return self.with_shape(tuple(np.maximum(shape, 1).astype(int)))

    def box_around(self, points_mm: Array, margin_mm: float = 0.0) -> Box:
        """The part of the grid that holds world points (N, 3) and a margin."""
        voxels = transform_points(self.world_to_voxel, points_mm)
        margin = margin_mm / self.spacing_mm
        start = np.clip(np.round(voxels.min(axis=0) - margin), 0, self.shape)
        stop = np.clip(np.round(voxels.max(axis=0) + margin) + 1, 0, self.shape)
        return tuple(slice(int(a), int(b)) for a, b in zip(start, stop, strict=True))

    def contains(self, points_mm: Array) -> Mask:
        """Which world points (..., 3) lie between the centres of the outermost voxels."""
        voxels = transform_points(self.world_to_voxel, points_mm)
        return np.asarray(((voxels >= 0) & (voxels <= np.array(self.shape) - 1)).all(axis=-1))

    def points_mm(self, mask: Mask) -> Array:
        """World positions (N, 3) of a mask's voxels."""
        return transform_points(self.voxel_to_world, np.argwhere(mask))


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3-D array on its grid."""

    data: Array
    grid: Grid

    def cropped(self, box: Box) -> Volume:
        return Volume(in_c_order(self.data[box]), self.grid.cropped(box))


def upright_grid(points_mm: Array, spacing_mm: float, margin_mm: float = 0.0) -> Grid:
    """An isotropic grid along the world axes, centred on points (N, 3)."""
    low, high = points_mm.min(axis=0) - margin_mm, points_mm.max(axis=0) + margin_mm
    shape = np.round((high - low) / spacing_mm).astype(int) + 1
    origin = (low + high - (shape - 1) * spacing_mm) / 2
    scale = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    return Grid(tuple(int(size) for size in shape), translation(origin) @ scale)


def aligned_grid(source: Grid, spacing_mm: float) -> Grid:
    """Cubic voxels over another grid, along its axes as far as they are square to each other."""
    turn = np.eye(4)
    turn[:3, :3] = rotation_of(source.voxel_to_world)
    turn[:3, 3] = source.voxel_to_world[:3, 3]
    corners = transform_points(np.linalg.inv(turn), source.corners_mm()) / spacing_mm
    low, high = np.round(corners.min(axis=0)), np.round(corners.max(axis=0))
    scale = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    return Grid(tuple(int(size) + 1 for size in high - low), turn @ scale @ translation(low))


def translation(offset: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def scaling_about(centre: Array, factor: float) -> Array:
    return np.asarray(translation(centre) @ np.diag([factor] * 3 + [1]) @ translation(-centre))


def rotation_of(affine: Array) -> Array:
    """The 3 x 3 rotation that is left of an affine without its shift, stretch and shear."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return np.asarray(left @ right)


def transform_points(matrix: Array, points: Array) -> Array:
    moved = np.asarray(points @ matrix[:3, :3].T)
    # numpy is slow where its innermost loop has only three turns.
    for axis in range(3):
        moved[..., axis] += matrix[axis, 3]
    return moved


def bounding_box(mask: Mask, margin_voxels: int = 0) -> Box:
    """The smallest box around a mask that is not empty, widened within the array."""
    box = []
    for axis, size in enumerate(mask.shape):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        start, stop = int(filled[0]) - margin_voxels, int(filled[-1]) + 1 + margin_voxels
        box.append(slice(max(start, 0), min(stop, size)))
    return tuple(box)


def uncrop(data: Array, box: Box, shape: tuple[int, ...]) -> Array:
    """Put a cropped array back among zeros."""
    whole = np.zeros(shape, data.dtype)
    whole[box] = data
    return whole
