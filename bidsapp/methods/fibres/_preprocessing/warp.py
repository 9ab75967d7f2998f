"""Where each volume shows a point of the head, and the one interpolation that brings it back."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline

# Where the field squeezes or stretches more than this, the signal cannot be told apart anyway.
_STRETCH = 0.1, 4.0


@dataclass(frozen=True, eq=False)
class SeriesWarps:
    """Where each volume shows a point of the head.

    Volume n shows the world point x at ``poses[n] @ x + along * (eddy_mm[n] @ x + shift_mm)``.

    The field moves with the head, and the phase-encoding `axis` of `grid` stays with the scanner.
    `poses` (N, 4, 4) are rigid, `eddy_mm` (N, 4) takes homogeneous points, `shift_mm` is on `grid`.
    """

    grid: Grid
    axis: int | None
    poses: Array
    eddy_mm: Array
    shift_mm: Array | None = None

    @classmethod
    def none(cls, grid: Grid, axis: int | None, count: int) -> "SeriesWarps":
        return cls(grid, axis, np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 4)))

    @property
    def along(self) -> Array:
        return np.zeros(3) if self.axis is None else axis_direction(self.grid, self.axis)

    def affine(self, n: int) -> Array:
        """Compose volume n's motion and eddy currents."""
        return np.asarray(self.poses[n] + np.outer([*self.along, 0], self.eddy_mm[n]))

    def is_still(self, n: int) -> bool:
        return self.shift_mm is None and bool((self.affine(n) == np.eye(4)).all())

    def with_field(self, shift_mm: Array | None) -> "SeriesWarps":
        return replace(self, shift_mm=shift_mm)

    def aligned(self, image: Array, n: int, target: Grid | None = None) -> Array:
        """Resample volume n linearly and without the field, which is enough for an estimate."""
        affine = self.affine(n)
        moved = Sampler(target or self.grid, affine).linear(Volume(image, self.grid), None)
        return np.asarray(moved * np.float32(np.linalg.det(affine)))

    def corrected(self, image: Array, n: int) -> Array:
        """Resample volume n with all corrections.

        Cubic, because linear interpolation would blur some volumes more than others.
        """
        if self.is_still(n):
            return image
        return unwarp(Volume(image, self.grid), self.axis, self.shift_mm, self.affine(n))


def axis_direction(grid: Grid, axis: int) -> Array:
    """Return the unit world vector along an axis of the grid."""
    return np.asarray(grid.voxel_to_world[:3, axis] / grid.spacing_mm[axis])


def unwarp(image: Volume, axis: int | None, shift_mm: Array | None, affine: Array) -> Array:
    """Undo an affine and a shift along `axis`, with Jacobian modulation.

    A spin echo keeps its total signal, so what was stretched is brightened again.
    """
    grid, gain, displacement = image.grid, np.float32(np.linalg.det(affine)), None
    if shift_mm is not None and axis is not None:
        back = np.linalg.solve(affine[:3, :3], axis_direction(grid, axis))
        displacement = as_float32(back)[:, None, None, None] * shift_mm
        stretch = 1 + np.gradient(shift_mm, float(grid.spacing_mm[axis]), axis=axis)
        gain = gain * np.clip(stretch, *_STRETCH)
    return np.asarray(Spline(image).sampled(Sampler(grid, affine, displacement)) * gain)
