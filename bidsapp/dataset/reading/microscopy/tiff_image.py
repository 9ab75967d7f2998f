"""Find the one micrograph in a TIFF file, among its series, pyramid levels and thumbnails."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from bidsapp.checks.micrographs import PLANES_AS_CHANNELS, READ_AS_STACK
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.calibration import ome_pixels, tiff_calibration
from bidsapp.dataset.reading.microscopy.stored_image import (
    PREVIEW_NAME,
    THUMBNAIL_SHARE,
    RefusedImageError,
    StoredImage,
    block_means,
    require_one_time,
    size_problem,
)
from bidsapp.dataset.reading.microscopy.tiff_pages import MOST_PAGES, Pages, list_pages
from bidsapp.methods import Finding

# The edges in two views of one scene correlate by more than this, and those of two fields do not.
_ALIKE = 0.2
# Images are compared in so many of their middle rows.
_COMPARED_ROWS = 512
# At most so many pairs of neighbouring planes are compared.
_COMPARED_PAIRS = 8
# Blocks of this edge average out their noise.
_NOISE_BLOCK = 4
# So few images may well be fields or stains, whatever the sidecar says of planes.
_FEW = 4
_GREY_OR_RGB = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)


def open_tiff(path: Path, has_plane_step: bool) -> StoredImage:
    """Open the one micrograph in a TIFF file.

    With `has_plane_step`, frames and separate images are taken for the planes of a stack.
    """
    with tifffile.TiffFile(path) as tiff:
        _check_claims(tiff)
        images = _images(path, tiff)
        pages = _one_stack(path, tiff, images, has_plane_step)
        _check_complete(tiff, pages)
        key, calibration = pages.key, tiff_calibration(tiff, images[0])
        colormap = key.colormap if key.photometric == PHOTOMETRIC.PALETTE else None
        orientation = key.tags.valueof("Orientation", 1)
    is_jpeg_colour = key.photometric == PHOTOMETRIC.YCBCR and key.compression in _JPEG
    if key.photometric not in _GREY_OR_RGB and colormap is None and not is_jpeg_colour:
        name = getattr(key.photometric, "name", key.photometric)
        raise RefusedImageError(f"has colours of the kind {name}. Convert it to RGB or grey")
    if key.dtype.kind not in "buif":
        raise RefusedImageError(f"holds values of the type {key.dtype}. Store intensities")
    has_alpha = bool(key.extrasamples) and key.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED
    return StoredImage(
        shape=pages.shape,
        channels=pages.channels,
        read=pages.read,
        is_rgb=(is_jpeg_colour or key.photometric == PHOTOMETRIC.RGB) and pages.channels >= 3,
        is_white_zero=key.photometric == PHOTOMETRIC.MINISWHITE,
        is_turned=orientation in range(2, 9),
        alpha=pages.channels - 1 if has_alpha and len(pages.table) == 1 else None,
        palette=None if colormap is None else _in_bytes(colormap),
        calibration=calibration,
        findings=list(_reinterpretations(pages, images, has_plane_step)),
    )


def _check_claims(tiff: Any) -> None:
    """Refuse a file that claims too many pages.

    tifffile makes lists as long as an OME header says, before it looks for the pages.
    """
    if not tiff.pages:
        raise ValueError("it holds no image")
    header = str(tiff.ome_metadata or "")
    counts = [
        math.prod(map(float, re.findall(r"Size[ZCT]\s*=\s*.(\d+)", element)))
        for element in re.findall(r"Pixels\s[^<>]*", header)
    ]
    counts += map(float, re.findall(r"\s(?:PlaneCount|NumPlanes|End)\s*=\s*.([\d.]+)", header))
    if (most := max([len(tiff.pages), *counts])) > MOST_PAGES:
        raise RefusedImageError(f"lists {most:.0f} pages, where the limit is {MOST_PAGES}")


def _check_complete(tiff: Any, pages: Pages) -> None:
    """Refuse a file that holds fewer or more images than its header says.

    tifffile gives what it can find of a file, and the rest would be missed without a word.
    """
    kind, count = tiff.series[0].kind, len(pages.table) * pages.shape[0]
    if kind in ("generic", "uniform", "shaped"):
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        link = tiff.filehandle.read(tiff.tiff.offsetsize)
        if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
            raise ValueError(f"it breaks off after page {len(tiff.pages)}")
    if kind != "ome" and tiff.is_imagej and not tiff.is_shaped:
        listed = tiff.imagej_metadata.get("images", 1)
        if kind != "imagej" and listed > count:
            raise ValueError(f"it holds {count} of its {listed} images")
    if kind in ("ome", "imagej") and len(tiff.series) == 1 and len(tiff.pages) > count:
        last = tiff.pages[-1].aspage()
        if last.shape == pages.key.shape and not last.is_reduced:
            raise RefusedImageError(
                f"holds {len(tiff.pages)} images, but its header describes {count}. Export it again"
            )


def _images(path: Path, tiff: Any) -> list[Any]:
    """The series that are not just a smaller copy of another, or a picture of the slide."""
    # In a file without a header, tifffile goes by size alone when it makes a series a level.
    every = [
        level
        for series in tiff.series
        for level in (series.levels if series.kind == "generic" else [series])
        if level.is_multifile or level.keyframe.parent is tiff
    ]
    if not every:
        raise ValueError("it holds no image")
    images = [series for series in every if not _is_marked_as_preview(series)] or every
    largest = max(images, key=_area)
    return [
        series
        for series in images
        if _area(series) == _area(largest) or not _is_smaller_copy(path, tiff, series, largest)
    ]


def _area(series: Any) -> int:
    return int(series.keyframe.imagelength * series.keyframe.imagewidth)


def _is_marked_as_preview(series: Any) -> bool:
    key = series.keyframe
    return bool(
        key.is_reduced or key.is_mask or key.is_subifd or PREVIEW_NAME.fullmatch(series.name)
    )


def _is_smaller_copy(path: Path, tiff: Any, series: Any, largest: Any) -> bool:
    if _area(series) < THUMBNAIL_SHARE * _area(largest):
        pixel_size, other = (
            ome_pixels(tiff, image).get("PhysicalSizeX") for image in (series, largest)
        )
        return pixel_size is None or pixel_size != other
    small, large = (list_pages(path, tiff, image) for image in (series, largest))
    factor = large.shape[1] / small.shape[1]
    if abs(large.shape[2] / factor - small.shape[2]) > 2:
        return False
    top, bottom = _middle_rows(small)
    copy = _grey(small, top, bottom, small.shape[0] // 2)
    whole = _grey(large, round(top * factor), round(bottom * factor), large.shape[0] // 2)
    return _are_alike([(copy, block_means(whole, copy.shape))])


def _one_stack(path: Path, tiff: Any, images: list[Any], has_plane_step: bool) -> Pages:
    parts = [list_pages(path, tiff, series) for series in images]
    first = parts[0]
    if len(parts) == 1:
        if first.axis == "T":
            require_one_time(first.shape[0], has_plane_step)
        return first
    kinds = {(part.shape, part.channels, len(part.table), part.key.dtype) for part in parts}
    if len(kinds) == 1 and first.shape[0] == 1:
        table = [[part.table[n][0] for part in parts] for n in range(len(first.table))]
        stack = Pages(path, table, "I")
        if problem := size_problem(*stack.shape):
            raise RefusedImageError(f"has {problem}")
        is_declared = has_plane_step and not tiff.is_ome and len(parts) > _FEW
        if is_declared or _are_alike(list(_neighbours(stack))):
            return stack
    raise RefusedImageError(
        f"holds {len(parts)} separate images, which are not the planes of one stack. Store each "
        "in a file of its own, as a sample or a chunk"
    )


def _neighbours(stack: Pages) -> Iterator[tuple[Array, Array]]:
    top, bottom = _middle_rows(stack)
    shape = tuple(-(-size // _NOISE_BLOCK) for size in (bottom - top, stack.shape[2]))
    for plane in range(0, stack.shape[0] - 1, -(-stack.shape[0] // _COMPARED_PAIRS)):
        upper, other = (block_means(_grey(stack, top, bottom, plane + n), shape) for n in (0, 1))
        yield upper, other


def _middle_rows(pages: Pages) -> tuple[int, int]:
    top = max(pages.shape[1] - _COMPARED_ROWS, 0) // 2
    return top, min(top + _COMPARED_ROWS, pages.shape[1])


def _grey(pages: Pages, top: int, bottom: int, plane: int) -> Array:
    bands = (pages.read(top, bottom, n, slice(plane, plane + 1))[0] for n in range(pages.channels))
    return np.asarray(sum(block_means(band, band.shape) for band in bands))


def _are_alike(pairs: list[tuple[Array, Array]]) -> bool:
    """Tell whether the pairs of images show the same scene.

    The edges decide, since the fields of one microscope share its uneven light.
    """
    edges, other = (
        np.concatenate([np.diff(image, axis=axis).ravel() for image in side for axis in (0, 1)])
        for side in zip(*pairs, strict=True)
    )
    return bool(edges @ other > _ALIKE * np.linalg.norm(edges) * np.linalg.norm(other))


def _reinterpretations(pages: Pages, images: list[Any], has_plane_step: bool) -> Iterator[Finding]:
    planes, key = pages.shape[0], pages.key
    if len(images) > 1 or pages.axis == "T":
        stored_as = "frames in time" if pages.axis == "T" else "separate images"
        yield READ_AS_STACK.finding(planes=planes, stored_as=stored_as)
    # Unless it is told otherwise, tifffile stores three or four planes as the colours of one.
    is_default_rgb = images[0].kind == "shaped" and key.shaped[0] > 1
    if has_plane_step and planes == 1 and (pages.channels > _FEW or is_default_rgb):
        yield PLANES_AS_CHANNELS.finding(channels=pages.channels)


def _in_bytes(colormap: Array) -> Array:
    """Convert a palette to bytes (N, 3).

    The format asks for 16 bits, but some writers fill only the lower 8.
    """
    return np.asarray(colormap.T >> (8 if colormap.max() > 255 else 0), np.uint8)
