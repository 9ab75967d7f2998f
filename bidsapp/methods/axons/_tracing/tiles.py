"""Cut an image of any size into tiles of square pixels, each with a halo."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.compute.arrays import Array

# Finer pixels add noise and time, and nothing that a light microscope resolves.
_FINEST_UM = 0.2
# The longest edge of a tile, in pixels.
_TILE = 768
# The most values in a tile, and in a band of tiles, through all planes.
_TILE_VALUES = 2e7
_BAND_VALUES = 3e8
# Programs mark missing values with infinity or the largest float.
_LARGEST = 1e30
# Tiles begin on multiples of this, so that their bits and blocks fit together.
ALIGNMENT = 64


@dataclass(frozen=True, eq=False)
class Tile:
    """One rectangle of the image.

    `top`, `left`, `rows` and `columns` leave out the halo. `band` holds the source's rows.
    """

    top: int
    left: int
    rows: int
    columns: int
    band: Array
    first_row: int


class Tiling:
    """The division of an image into bands and tiles of square pixels.

    `image` has the shape (planes, rows, columns), and gives bands as ``image[:, a:b]``.
    """

    def __init__(self, image: Any, pixel_um: tuple[float, float], halo_um: float) -> None:
        self._image, finest_um = image, min(pixel_um)
        self.pixel_um = finest_um * float(np.ceil(_FINEST_UM / finest_um - 1e-9))
        self._steps = [self.pixel_um / size_um for size_um in pixel_um]
        rows, columns = (
            max(1, int(size / step + 1e-6))
            for size, step in zip(image.shape[1:], self._steps, strict=True)
        )
        self.shape = rows, columns
        self.halo = max(16, self.pixels(halo_um))
        fitting = _BAND_VALUES / (image.shape[0] * image.shape[2] * self._steps[0])
        # The tiles of a stack are smaller, because each thread holds several copies of one.
        edge = int(np.sqrt(_TILE_VALUES / image.shape[0]) - 2 * self.halo) // ALIGNMENT * ALIGNMENT
        self._size = min(_TILE if image.shape[0] < 8 else _TILE // 2, max(edge, ALIGNMENT))
        self._band_rows = int(np.clip(fitting // ALIGNMENT * ALIGNMENT, ALIGNMENT, self._size))

    def pixels(self, micrometres: float) -> int:
        return round(micrometres / self.pixel_um)

    def bands(self, most: int | None = None) -> Iterator[list[Tile]]:
        """Give the rows of tiles from the top; with `most`, only that many, spread evenly."""
        tops = spread(list(range(0, self.shape[0], self._band_rows)), most)
        for top in tops:
            yield self.band(top, self._band_rows, range(0, self.shape[1], self._size), self._size)

    def band(self, top: int, rows: int, lefts: Any, columns: int) -> list[Tile]:
        rows = min(rows, self.shape[0] - top)
        needed = self._taps(0, top, rows)[0]
        first = int(needed.min())
        band = self._image[:, first : int(needed.max()) + 1]
        return [
            Tile(top, left, rows, min(columns, self.shape[1] - left), band, first) for left in lefts
        ]

    def read(self, tile: Tile) -> Array:
        """Read a tile and its halo as floats (planes, rows, columns), with NaN where masked."""
        rows, row_weights = self._taps(0, tile.top, tile.rows)
        columns, column_weights = self._taps(1, tile.left, tile.columns)
        part = tile.band[:, :, columns.min() : columns.max() + 1]
        with np.errstate(over="ignore"):
            values = np.ma.getdata(part).astype(np.float32)
        if part.dtype.kind == "f":
            values[np.abs(values) > _LARGEST] = np.nan
        if np.ma.is_masked(part):
            values[np.ma.getmaskarray(part)] = np.nan
        values = _resample(values, rows - tile.first_row, row_weights, 1)
        return _resample(values, columns - columns.min(), column_weights, 2)

    def _taps(self, axis: int, start: int, count: int) -> tuple[Array, Array]:
        """The source pixels (taps, N) of each pixel, and their weights. The edge is repeated."""
        step, size = self._steps[axis], self._image.shape[1 + axis]
        index = np.clip(
            np.arange(start - self.halo, start + count + self.halo), 0, self.shape[axis] - 1
        )
        if abs(step - 1) < 1e-6:
            return index[None], np.ones((1, 1), np.float32)
        # The mean over the pixel, or over one of the source's if that is larger.
        width = max(step, 1.0)
        low = (index + 0.5) * step - width / 2
        taps = np.floor(low + 1e-9).astype(int) + np.arange(int(np.ceil(width)) + 1)[:, None]
        overlap = np.clip(np.minimum(taps + 1, low + width) - np.maximum(taps, low), 0, 1)
        return np.clip(taps, 0, size - 1), (overlap / width).astype(np.float32)


def spread(items: list[Any], most: int | None) -> list[Any]:
    """Choose at most `most` of the items, evenly spaced."""
    if most is None or len(items) <= most:
        return items
    return [items[int((n + 0.5) * len(items) / most)] for n in range(most)]


def _resample(values: Array, taps: Array, weights: Array, axis: int) -> Array:
    if len(taps) == 1:
        is_whole = taps.size == values.shape[axis]
        return values if is_whole else np.take(values, taps[0], axis)
    shape = (-1, 1) if axis == 1 else (-1,)
    parts = [
        np.take(values, t, axis) * w.reshape(shape) for t, w in zip(taps, weights, strict=True)
    ]
    return np.asarray(sum(parts))
