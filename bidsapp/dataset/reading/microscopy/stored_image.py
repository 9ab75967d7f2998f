"""What the readers of each format tell about a micrograph, and the limits that all keep."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.calibration import Calibration
from bidsapp.methods import Finding

MOST_PIXELS = 2e10
MOST_PLANES = 5000
MOST_EDGE = 1_000_000
# A PNG can only be decoded whole, and so can a TIFF's compressed strip.
MOST_DECODED_BYTES = 2e9
# One row through all planes. A hundred of them or so are in memory at once.
_MOST_ROW_VALUES = 2e7
# What slide scanners and their converters call the pictures beside the scan.
PREVIEW_NAME = re.compile(r"(thumbnail|label|macro|overview|preview|map)( image)?", re.IGNORECASE)
# A picture with less than this share of the largest one's pixels is a thumbnail, whatever it shows.
THUMBNAIL_SHARE = 0.05


class RefusedImageError(Exception):
    """A sound file that is not one micrograph. The message goes on from the file's name."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredImage:
    """An image as its file holds it, in any format.

    `read` takes the first row, the end row and a channel, and gives the stored values.

    `shape` is (planes, rows, columns). `channels` counts `alpha`, the one that the file calls
    opacity. `palette` (N, 3) is in bytes. `is_turned` says that a tag asks viewers to turn or
    mirror the picture, and `is_unwritten` that the file has a header and no values.
    `offset_pixels` is how far the header shifts the image along x, y and z.
    The messages of the `findings` go on from the file's name.
    """

    shape: tuple[int, int, int]
    channels: int
    read: Callable[[int, int, int], Array]
    is_rgb: bool
    is_white_zero: bool = False
    is_turned: bool = False
    is_unwritten: bool = False
    offset_pixels: Array = field(default_factory=lambda: np.zeros(3))
    alpha: int | None = None
    palette: Array | None = None
    calibration: Calibration | None = None
    findings: list[Finding] = field(default_factory=list)
    release: Callable[[], None] = lambda: None


def size_problem(planes: float, rows: float, columns: float) -> str | None:
    """Describe a size that is beyond the limits, or give None."""
    if (
        0 < planes <= MOST_PLANES
        and 0 < min(rows, columns) <= max(rows, columns) <= MOST_EDGE
        and rows * columns <= MOST_PIXELS
        and planes * columns <= _MOST_ROW_VALUES
    ):
        return None
    return (
        f"{planes:.0f} planes of {columns:.0f} x {rows:.0f} pixels. The limits are {MOST_PLANES} "
        f"planes, {MOST_PIXELS:.0e} pixels in a plane, {MOST_EDGE:.0e} along an edge and "
        f"{_MOST_ROW_VALUES:.0e} in one row of all planes"
    )


def require_one_time(times: int, has_plane_step: bool) -> None:
    """Refuse a series in time, unless the sidecar gives a step between planes.

    Some programs call a stack's planes frames in time.
    """
    if not has_plane_step:
        raise RefusedImageError(
            f"is a series of {times} times. Store one or, if they are the planes of "
            "a stack, give their step as the third value of PixelSize"
        )


def block_means(image: Array, shape: tuple[int, ...]) -> Array:
    """Shrink a plane to `shape` by the means of blocks. What is not a number counts as 0."""
    for axis, wanted in enumerate(shape):
        edges = np.arange(wanted + 1) * image.shape[axis] // wanted
        with np.errstate(all="ignore"):
            sums = np.add.reduceat(image, edges[:-1], axis, np.float32)
        image = np.nan_to_num(sums, posinf=0, neginf=0) / np.expand_dims(np.diff(edges), 1 - axis)
    return image
