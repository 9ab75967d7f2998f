"""Read rows of one channel from a PNG or TIFF, at their own depth, without loading the rest."""

import struct
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile

from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.arrays import Array

# A PNG can only be decoded whole, and so can a TIFF's compressed strip.
MOST_DECODED_BYTES, MOST_PIXELS, MOST_PLANES = 2e9, 2e10, 5000
_OME_MICROMETRES = {"µm": 1.0, "um": 1.0, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}


class Micrograph:
    """`shape` is (planes, rows, columns). `ome_um` has the OME header's sizes by "X", "Y", "Z"."""

    def __init__(self, path: Path, shown: str) -> None:
        self._path, self.shown = path, shown
        self.ome_um: dict[str, float] = {}
        self._whole: Array | None = None
        try:
            if path.suffix == ".png":
                self._open_png()
            else:
                self._open_tiff()
        except UserError:
            raise
        except Exception as error:  # the decoders raise many kinds
            raise self._unreadable(error) from error
        if self.shape[0] > MOST_PLANES or not 0 < self.shape[1] * self.shape[2] <= MOST_PIXELS:
            raise self._refused(
                f"has {self.shape[0]} planes of {self.shape[2]} x {self.shape[1]} pixels. The "
                f"limits are {MOST_PLANES} planes and {MOST_PIXELS:.0e} pixels"
            )

    def rows(self, top: int, bottom: int, channel: int) -> Array:
        try:
            if self._path.suffix == ".png":
                if self._whole is None:
                    self._whole = np.atleast_3d(imagecodecs.png_decode(self._path.read_bytes()))
                return self._whole[None, top:bottom, :, channel]
            return self._tiff_rows(top, bottom, channel)
        except MemoryError:
            raise
        except Exception as error:
            raise self._unreadable(error) from error

    def release(self) -> None:
        self._whole = None

    def _open_png(self) -> None:
        with self._path.open("rb") as file:
            signature, columns, rows, bits, kind = struct.unpack(">8s8xIIBB", file.read(26))
        if signature != b"\x89PNG\r\n\x1a\n":
            raise ValueError("it does not begin as a PNG does")
        self.shape, self.channels = (1, rows, columns), 3 if kind & 2 else 1
        self.is_rgb = self.channels == 3
        if rows * columns * self.channels * max(bits // 8, 1) > MOST_DECODED_BYTES:
            raise self._refused(f"has {columns} x {rows} pixels, too many for a PNG. Use a TIFF")

    def _open_tiff(self) -> None:
        with tifffile.TiffFile(self._path) as tiff:
            series = tiff.series[0]
            key = series.keyframe
            sizes = dict(zip(series.axes, series.shape, strict=True))
            if sizes.get("T", 1) > 1:
                raise self._refused(f"is a series of {sizes['T']} times. Store one")
            self.is_rgb = key.photometric in (2, 6)
            self._samples = 3 if self.is_rgb else key.samplesperpixel
            self._is_inverted = key.photometric == 0
            outer = {axis: size for axis, size in sizes.items() if axis not in "YXS"}
            numbers = np.arange(int(np.prod(list(outer.values())))).reshape(list(outer.values()))
            if "C" in outer:
                numbers = np.moveaxis(numbers, list(outer).index("C"), 0)
            self._pages = numbers.reshape(outer.get("C", 1), -1)
            self.channels = len(self._pages) * self._samples
            self.shape = self._pages.shape[1], key.imagelength, key.imagewidth
            if key.compression != 1 and np.prod(key.chunks) > MOST_DECODED_BYTES:
                raise self._refused("is compressed in one huge piece. Save it in strips or tiles")
            if tiff.is_ome:
                pixels = ElementTree.fromstring(str(tiff.ome_metadata)).find(".//{*}Pixels")
                stated = pixels.attrib if pixels is not None else {}
                self.ome_um = {
                    axis: float(stated[f"PhysicalSize{axis}"])
                    * _OME_MICROMETRES[stated.get(f"PhysicalSize{axis}Unit", "µm")]
                    for axis in "XYZ"
                    if f"PhysicalSize{axis}" in stated
                }

    def _tiff_rows(self, top: int, bottom: int, channel: int) -> Array:
        group, sample = divmod(channel, self._samples)
        with tifffile.TiffFile(self._path) as tiff:
            series = tiff.series[0]
            band = np.zeros((self.shape[0], bottom - top, self.shape[2]), series.dtype)
            for plane, number in zip(band, self._pages[group], strict=True):
                _PageReader(tiff, series, int(number)).read(top, sample, plane)
        return np.asarray(~band if self._is_inverted else band)

    def _refused(self, problem: str) -> UserError:
        return UserError(f"{self.shown} {problem}.", ExitCode.BAD_DATA)

    def _unreadable(self, error: Exception) -> UserError:
        return UserError(
            f"{self.shown} is not a readable image ({error}). It may be damaged or incomplete; "
            "copy or export it again.",
            ExitCode.UNREADABLE_INPUT,
        )


class _PageReader:
    def __init__(self, tiff: Any, series: Any, number: int) -> None:
        self._tiff, self._series, self._number, self._key = tiff, series, number, series.keyframe

    @cached_property
    def _page(self) -> Any:
        return self._series[self._number]

    def read(self, top: int, sample: int, result: Array) -> None:
        key, file = self._key, self._tiff.filehandle
        separate, _, rows, columns, interleaved = key.shaped
        layer, sample = (sample, 0) if separate > 1 else (0, sample)
        if self._series.dataoffset is not None:
            dtype = np.dtype(self._tiff.byteorder + key.dtype.char)
            first = (self._number * separate + layer) * rows + top
            file.seek(self._series.dataoffset + first * columns * interleaved * dtype.itemsize)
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
            if self._page.databytecounts[index]:
                file.seek(self._page.dataoffsets[index])
                stored = file.read(self._page.databytecounts[index])
                piece, (_, _, y, x, _), _ = key.decode(stored, index, jpegtables=key.jpegtables)
                part = piece[0, max(top - y, 0) : bottom - y, : columns - x, sample]
                result[max(y - top, 0) :][: len(part), x : x + part.shape[1]] = part
