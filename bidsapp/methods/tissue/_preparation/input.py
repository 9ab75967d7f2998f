"""Check an image, and bring it to a known range of intensities and to the working grid.

Tissue is classified on that grid: the scan's own axes, cropped, at about 1 mm.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._intensity.tissue_scale import RANGE_QUANTILES
from bidsapp.volume.grid import Box, Grid, Volume
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.rescale import rescale

_AFFINE_SHAPE = (4, 4)
# Narrower than any brain after infancy
_NARROWEST_MM = 60.0
# Wider than any scanner's bore
_WIDEST_MM = 800.0
# With fewer finite voxels, the background may be what is missing. The darkest voxels are then
# tissue, and no offset is known.
_LEAST_FINITE_SHARE = 0.9
# Times the image's range: far above fat and vessels, but a wild voxel cannot swamp sums of squares.
_BRIGHTEST_RANGES = 100

# Interpolation blurs, so axes in this range are left alone. Coarser ones become 1 mm.
_FINEST_MM = 0.74
_COARSEST_MM = 1.35
# Finer scans are averaged to this size, which bounds time and memory.
_REDUCED_MM = 0.8
# An axis this near to a wanted size is left alone too, as in the thesis.
_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """A checked scan with its intensities in a known range.

    `volume` is in RAS order and holds ``(input - offset) / gain``, with the background at 0.

    `missing` marks its voxels that held no finite number, if there were any. `has_floor` says
    that the input itself had nothing below the level that became 0.
    """

    volume: Volume
    source_grid: Grid
    offset: float
    gain: float
    missing: Mask | None
    has_floor: bool


def prepare(image: Array, voxel_to_world: Array) -> PreparedScan:
    """Bring an image to RAS order and to a range of about 0 to 1, or refuse it."""
    scan = checked_volume(image, voxel_to_world, "image")
    grid = scan.grid
    extent_mm = grid.spacing_mm * grid.shape
    if extent_mm.min() < _NARROWEST_MM or extent_mm.max() > _WIDEST_MM:
        raise UnusableImageError(
            f"The image covers {' x '.join(f'{mm:.0f}' for mm in extent_mm)} mm, which cannot be "
            "a whole human brain. If it is one, check the voxel size and units in its header."
        )
    volume = to_ras_order(Volume(scan.data.astype(np.float32, copy=False), grid))
    finite = np.isfinite(volume.data)
    sample = volume.data[::2, ::2, ::2][finite[::2, ::2, ::2]]
    low, high = np.quantile(sample, RANGE_QUANTILES) if sample.size else (0, 0)
    if not high > low:
        raise UnusableImageError(
            "The image is empty: nearly all its voxels have the same value. "
            "Convert it again from the scanner's files."
        )
    offset = float(low if finite.mean() > _LEAST_FINITE_SHARE else min(low, 0))
    data = (volume.data - np.float32(offset)) / np.float32(high - offset)
    data[~finite] = 0
    volume = Volume(np.clip(data, 0, _BRIGHTEST_RANGES, out=data), volume.grid)
    missing = None if finite.all() else ~finite
    return PreparedScan(
        volume, grid, offset, float(high - offset), missing, bool(sample.min() >= offset)
    )


def checked_volume(image: Array, voxel_to_world: Array, argument: str) -> Volume:
    """Put a caller's array on its grid. A `ValueError` names the `argument` that is wrong."""
    image, voxel_to_world = np.asarray(image), np.asarray(voxel_to_world, float)
    if image.ndim != 3:
        raise ValueError(f"{argument} must have three axes, got the shape {image.shape}.")
    if voxel_to_world.shape != _AFFINE_SHAPE or not abs(np.linalg.det(voxel_to_world)) > 0:
        raise ValueError(
            f"voxel_to_world must be an invertible 4 x 4 matrix, got {voxel_to_world}."
        )
    return Volume(image, Grid(image.shape, voxel_to_world))


def working_spacing_mm(native_mm: Array, wanted_mm: float | str = "auto") -> Array:
    """Choose the working grid's voxel size along each axis."""
    if not isinstance(wanted_mm, str):
        return np.where(np.abs(native_mm / wanted_mm - 1) > _TOLERANCE, wanted_mm, native_mm)
    spacing_mm = np.where(native_mm > _COARSEST_MM, 1.0, native_mm)
    return np.where(native_mm < _FINEST_MM, _REDUCED_MM, spacing_mm)


@dataclass(frozen=True, eq=False)
class WorkingGrid:
    """The `grid` of the classification, which covers the part `box` of `native`, edge to edge."""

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
