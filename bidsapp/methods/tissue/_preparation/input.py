"""Check an image and bring its intensities to a known range."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._intensity.tissue_scale import RANGE_QUANTILES
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import to_ras_order

_AFFINE_SHAPE = (4, 4)
# Narrower than any brain after infancy, and wider than any scanner's bore.
_NARROWEST_MM, _WIDEST_MM = 60.0, 800.0
# With fewer finite voxels, the background may be what is missing. The darkest voxels are then
# tissue, and no offset is known.
_LEAST_FINITE_SHARE = 0.9
# Times the image's range: far above fat and vessels, but a wild voxel cannot swamp sums of squares.
_BRIGHTEST_RANGES = 100


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """`volume` is in RAS order and holds ``(input - offset) / gain``, with the background at 0.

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
