"""A micrograph in a PNG file, at its own depth."""

import os
import struct
from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, PngImagePlugin

from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.calibration import from_resolution
from bidsapp.dataset.reading.microscopy.stored_image import (
    MOST_DECODED_BYTES,
    RefusedImageError,
    StoredImage,
)

# The bits of the colour type.
_PALETTE, _COLOUR, _ALPHA = 1, 2, 4
_WANTED = (b"IHDR", b"PLTE", b"tRNS", b"pHYs", b"eXIf", b"acTL")
# Deflate cannot pack more tightly.
_MOST_PACKING = 1032


def open_png(path: Path) -> StoredImage:
    """Read a PNG's header. Its pixels are decoded, all at once, when the first are asked for."""
    pieces = _read_pieces(path)
    columns, rows, bits, kind = struct.unpack_from(">IIBB", pieces[b"IHDR"])
    samples = 1 if kind & _PALETTE else (3 if kind & _COLOUR else 1) + bool(kind & _ALPHA)
    if rows * columns * samples * bits / 8 > _MOST_PACKING * path.stat().st_size:
        raise ValueError(f"it is too small for {columns} x {rows} pixels")
    if rows * columns * samples * max(bits // 8, 1) > MOST_DECODED_BYTES:
        raise RefusedImageError(f"has {columns} x {rows} pixels, too many for a PNG. Use a TIFF")
    if (frames := int.from_bytes(pieces.get(b"acTL", b"")[:4])) > 1:
        raise RefusedImageError(f"is an animation of {frames} images. Store a stack as a TIFF")
    palette = np.frombuffer(pieces[b"PLTE"], np.uint8).reshape(-1, 3) if kind & _PALETTE else None
    has_alpha = bool(kind & _ALPHA) or b"tRNS" in pieces

    @cache
    def whole() -> Array:
        if palette is None:
            return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        with PngImagePlugin.PngImageFile(path) as image:
            indices = np.asarray(image)
        opacity = np.frombuffer(pieces.get(b"tRNS", b"").ljust(256, b"\xff"), np.uint8)
        return np.dstack([indices, opacity[indices]] if has_alpha else [indices])

    channels = samples + (has_alpha and not kind & _ALPHA)
    across, down, unit = struct.unpack(">IIB", pieces.get(b"pHYs", bytes(9)))
    is_in_metres = unit == 1 and min(across, down) > 0
    exif = Image.Exif()
    exif.load(pieces.get(b"eXIf", b""))
    return StoredImage(
        shape=(1, rows, columns),
        channels=channels,
        read=lambda top, bottom, channel: whole()[None, top:bottom, :, channel],
        release=whole.cache_clear,
        is_rgb=samples >= 3,
        is_turned=exif.get(ExifTags.Base.Orientation, 1) in range(2, 9),
        alpha=channels - 1 if has_alpha else None,
        palette=palette,
        calibration=(
            from_resolution("the pHYs chunk", 1e6 / across, 1e6 / down) if is_in_metres else None
        ),
    )


def _read_pieces(path: Path) -> dict[bytes, bytes]:
    """The small chunks that describe the picture."""
    pieces, size = {}, path.stat().st_size
    with path.open("rb") as file:
        if file.read(8) != b"\x89PNG\r\n\x1a\n":
            raise ValueError("it does not begin as a PNG does")
        while len(head := file.read(8)) == 8 and head[4:] != b"IEND":
            length, kind = struct.unpack(">I4s", head)
            if file.tell() + length > size:
                raise ValueError("it ends too early")
            if kind in _WANTED:
                pieces[kind] = file.read(length)
            file.seek(4 if kind in _WANTED else length + 4, os.SEEK_CUR)
    if b"IHDR" not in pieces:
        raise ValueError("it has no header")
    return pieces
