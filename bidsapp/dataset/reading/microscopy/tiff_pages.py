"""The pages of one series in a TIFF file by channel and plane, and rows read from them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tifffile import TIFF

from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.stored_image import (
    MOST_DECODED_BYTES,
    RefusedImageError,
    size_problem,
)

MOST_PAGES = 200_000
# Depth, time, and tifffile's two letters for an axis without a name.
_ALONG_A_STACK = "ZTIQ"
# Even a blank strip takes a byte for so many.
_MOST_PACKING = 50_000


@dataclass(frozen=True, eq=False)
class _Page:
    """One page of a TIFF file.

    Its values lie plainly from `start` on, or else in the strips or tiles of `stored`.
    """

    key: Any
    start: int | None
    stored: Any = None

    def read(self, file: BinaryIO, top: int, sample: int, result: Array) -> None:
        key = self.key
        separate, _, rows, columns, interleaved = key.shaped
        layer, sample = (sample, 0) if separate > 1 else (0, sample)
        if self.start is not None:
            dtype = np.dtype(key.parent.byteorder + key.dtype.char)
            file.seek(self.start + (layer * rows + top) * columns * interleaved * dtype.itemsize)
            values = np.frombuffer(file.read(result.size * interleaved * dtype.itemsize), dtype)
            result[:] = values.reshape(*result.shape, interleaved)[..., sample]
            return
        height, width = (
            (key.tilelength, key.tilewidth) if key.is_tiled else (key.rowsperstrip, columns)
        )
        down, across, bottom = -(-rows // height), -(-columns // width), top + len(result)
        first, last = (
            (layer * down + top // height) * across,
            (layer * down - (-bottom // height)) * across,
        )
        for index in range(first, last):
            if self.stored.databytecounts[index]:
                file.seek(self.stored.dataoffsets[index])
                packed = file.read(self.stored.databytecounts[index])
                piece, (_, _, y, x, _), _ = key.decode(
                    packed, index, jpegtables=self.stored.jpegtables, jpegheader=key.jpegheader
                )
                part = piece[0, max(top - y, 0) : bottom - y, : columns - x, sample]
                result[max(y - top, 0) :][: len(part), x : x + part.shape[1]] = part


@dataclass(frozen=True, eq=False)
class Pages:
    """The pages of one series.

    `table` has a list of planes for each group of channels that share their pages.

    `axis` is the file's letter for the direction along those planes.
    """

    path: Path
    table: list[list[_Page]]
    axis: str

    @property
    def key(self) -> Any:
        return self.table[0][0].key

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.table[0]), self.key.imagelength, self.key.imagewidth

    @property
    def channels(self) -> int:
        return len(self.table) * int(self.key.samplesperpixel)

    def read(self, top: int, bottom: int, channel: int, planes: slice = slice(None)) -> Array:
        group, sample = divmod(channel, self.key.samplesperpixel)
        pages = self.table[group][planes]
        band = np.zeros((len(pages), bottom - top, self.shape[2]), self.key.dtype)
        with self.path.open("rb") as file:
            for plane, page in zip(band, pages, strict=True):
                page.read(file, top, sample, plane)
        return band


def list_pages(path: Path, tiff: Any, series: Any) -> Pages:
    """Sort a series' pages by channel and plane.

    An OME series may go on in other files. Only the channels that are whole here count.
    """
    key, outer = series.keyframe, _outer_axes(series)
    along = [axis for axis, _ in outer if axis != "C"]
    if len(along) > 1 or set(along) - set(_ALONG_A_STACK):
        names = " and ".join(f"{size} along {_axis_name(axis)}" for axis, size in outer)
        raise RefusedImageError(
            f"has images in more ways than depth and channel: {names}. Store one stack, as "
            "OME-TIFF or from ImageJ, which name its axes"
        )
    count, groups = math.prod(size for _, size in outer), dict(outer).get("C", 1)
    if problem := size_problem(count // groups, key.imagelength, key.imagewidth):
        raise RefusedImageError(f"has {problem}")
    if count > MOST_PAGES:
        raise RefusedImageError(f"has {count} pages, where the limit is {MOST_PAGES}")
    if series.dataoffset is not None and not series.is_multifile:
        page_bytes = key.nbytes // key.imagedepth
        if series.dataoffset + count * page_bytes > tiff.filehandle.size:
            raise ValueError("it ends too early")
        pages: list[Any] = [_Page(key, series.dataoffset + n * page_bytes) for n in range(count)]
    elif key.imagedepth > 1:
        raise RefusedImageError("is tiled in depth. Save it with a page for each plane")
    else:
        pages = [_checked(tiff, series[number]) for number in range(count)]
    is_channel_first = bool(outer) and outer[0][0] == "C"
    planes = count // groups
    table = [
        pages[n * planes : (n + 1) * planes] if is_channel_first else pages[n::groups]
        for n in range(groups)
    ]
    if not (whole := [group for group in table if all(group)]):
        raise RefusedImageError(
            f"holds only {sum(map(bool, pages))} of the {count} pages that its header lists. "
            "Export the whole image into one file"
        )
    return Pages(path, whole, "".join(along))


def _outer_axes(series: Any) -> list[tuple[str, int]]:
    """The letters and sizes of the axes that run across pages."""
    key = series.keyframe
    axes, in_page = (
        [pair for pair in zip(holder.axes, holder.shape, strict=True) if pair[1] != 1]
        for holder in (series, key)
    )
    in_page = [pair for pair in in_page if pair[0] != "Z"]
    outer, inner = axes[: len(axes) - len(in_page)], axes[len(axes) - len(in_page) :]
    renamed = [("S" if axis == "C" else axis, size) for axis, size in inner]
    is_unnamed = "Q" in dict(inner) and [size for _, size in inner] == [size for _, size in in_page]
    # Left to itself, tifffile takes the last two axes for the picture, be they channels or not.
    has_channels_last = series.kind == "shaped" and outer and key.imagewidth < 8 < outer[-1][1]
    if (renamed != in_page and not is_unnamed) or (has_channels_last and outer[-1][0] == "Q"):
        raise RefusedImageError(
            f"has the axes {series.axes} of sizes {series.shape}, and its pages do not hold "
            "rows and columns. Store it in the order Z, C, Y, X"
        )
    return [("C" if axis == "S" else axis, size) for axis, size in outer]


def _axis_name(axis: str) -> str:
    return "an unnamed axis" if axis in "IQ" else str(TIFF.AXES_NAMES.get(axis, axis))


def _checked(tiff: Any, page: Any) -> _Page | None:
    if page is None or page.parent is not tiff:
        return None
    key, size = page.keyframe, tiff.filehandle.size
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(pieces) < math.prod(key.chunked) or any(at + count > size for at, count in pieces):
        raise ValueError("it ends too early")
    if key.is_final and len(pieces) == 1 and pieces[0][1] >= key.nbytes:
        return _Page(key, pieces[0][0])
    piece_bytes = math.prod(key.chunks) * key.dtype.itemsize
    if piece_bytes > _MOST_PACKING * size:
        raise ValueError(f"it is too small for {key.imagewidth} x {key.imagelength} pixels")
    if piece_bytes > MOST_DECODED_BYTES:
        raise RefusedImageError("is compressed in one huge piece. Save it in strips or tiles")
    # The decoder is made while the file is open.
    _ = key.decode
    return _Page(key, None, page)
