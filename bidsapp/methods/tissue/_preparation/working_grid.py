"""The grid on which tissue is classified: the scan's own axes, cropped, at about 1 mm."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.grid import Box, Grid
from bidsapp.volume.rescale import rescale

# Interpolation blurs, so axes in this range are left alone. Coarser ones become 1 mm.
_FINEST_MM, _COARSEST_MM = 0.74, 1.35
# Finer scans are averaged to this size, which bounds time and memory.
_REDUCED_MM = 0.8
# An axis this near to a wanted size is left alone too, as in the thesis.
_TOLERANCE = 0.1


def working_spacing_mm(native_mm: Array, wanted_mm: float | str = "auto") -> Array:
    if not isinstance(wanted_mm, str):
        return np.where(np.abs(native_mm / wanted_mm - 1) > _TOLERANCE, wanted_mm, native_mm)
    spacing_mm = np.where(native_mm > _COARSEST_MM, 1.0, native_mm)
    return np.where(native_mm < _FINEST_MM, _REDUCED_MM, spacing_mm)


@dataclass(frozen=True, eq=False)
class WorkingGrid:
    """`grid` covers the part `box` of `native`, edge to edge."""

    native: Grid
    box: Box
    grid: Grid

    @classmethod
    def around(
        cls, native: Grid, points_mm: Array, margin_mm: float, wanted_mm: float | str = "auto"
    ) -> "WorkingGrid":
        box = native.box_around(points_mm, margin_mm)
        crop = native.cropped(box)
        return cls(native, box, crop.with_spacing(working_spacing_mm(crop.spacing_mm, wanted_mm)))

    @property
    def crop_shape(self) -> tuple[int, ...]:
        return self.native.cropped(self.box).shape

    def reduce(self, native_data: Array) -> Array:
        """Crop, and average the axes that are too fine. Nothing is interpolated yet."""
        return rescale(native_data[self.box], tuple(np.minimum(self.crop_shape, self.grid.shape)))

    def refine(self, reduced: Array) -> Array:
        """Interpolate the result of `reduce` along the axes that are too coarse."""
        return rescale(reduced, self.grid.shape, "cubic")
