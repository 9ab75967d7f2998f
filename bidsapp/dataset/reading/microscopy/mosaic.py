"""One section as a single image, whatever its chunks, with its exclusions masked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from bidsapp.checks.micrographs import ORIENTATION_TAG, UNCLEAR_MASK
from bidsapp.compute.arrays import Array, Mask
from bidsapp.dataset.finding.companions import exclusion_mask
from bidsapp.dataset.reading.microscopy.chunks import ChunkPlace, lay_out
from bidsapp.dataset.reading.microscopy.micrograph import (
    Micrograph,
    channel_name,
    given_channel,
    guess_channel,
)
from bidsapp.dataset.reading.microscopy.microscopy_keys import Sidecar
from bidsapp.dataset.reading.microscopy.section_anatomy import read_anatomy
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding

_MASK_ROWS = 1024


@dataclass(frozen=True, eq=False)
class _Chunk:
    image: Micrograph
    exclusion: Micrograph | None
    place: ChunkPlace

    def release(self) -> None:
        for image in filter(None, (self.image, self.exclusion)):
            image.release()


class Mosaic:
    """A section whose chunks are read on demand, as masked bands ``mosaic[:, top:bottom]``.

    Where chunks overlap, the first counts.

    `pixel_um` is height and width. `origin_um` is the corner's x and y in the sample's frame, and
    `depth_um` the first plane's z. Making one checks the sidecars and the images' headers.
    """

    def __init__(self, scan: Scan, channel: str | int, is_bright_field: bool) -> None:
        sidecars = [Sidecar(file) for file in scan.files]
        sizes = [sidecar.pixel_um() for sidecar in sidecars]
        images = [
            Micrograph(file.path, str(file.relative), has_plane_step=size[2] > 0)
            for file, size in zip(scan.files, sizes, strict=True)
        ]
        if all(image.is_unwritten for image in images):
            message = f"{images[0].shown} has a header, but no chunk. Copy or export it again."
            raise UserError(message, ExitCode.BAD_DATA)
        self._findings = []
        for sidecar, size, image in zip(sidecars, sizes, images, strict=True):
            self._findings += [*image.findings, *sidecar.compare_with(image), *sidecar.remarks()]
            if not np.allclose(size, sizes[0], rtol=1e-3):
                raise sidecar.fault(f"PixelSize differs from that of {images[0].shown}")
            if image.channels != images[0].channels:
                message = f"{image.shown} and {images[0].shown} differ in their channels."
                raise UserError(message, ExitCode.BAD_DATA)
        grid = lay_out(sidecars, images, sizes[0])
        self.shape, self.plane_step_um = grid.shape, grid.plane_step_um
        self.pixel_um = float(grid.size_um[1]), float(grid.size_um[0])
        corner_um, extent_um = grid.origin_um + grid.offset_um, grid.size_um * self.shape[:0:-1]
        self.origin_um, self.depth_um = corner_um[:2], float(corner_um[2])
        self.anatomy = read_anatomy(sidecars, grid.origin_um[:2], extent_um)
        self._findings += grid.findings + self.anatomy.findings
        self._chunks = [
            _Chunk(image, _exclusion(sidecar, image), place)
            for sidecar, image, place in zip(sidecars, images, grid.places, strict=True)
        ]
        self.is_negative = any(image.is_negative for image in images)
        self._given_channel = given_channel(images[0], channel, is_bright_field)

    @property
    def channel(self) -> str | int:
        return channel_name(self._chunks[0].image, self._choice[0])

    @property
    def channels(self) -> int:
        return self._chunks[0].image.channels

    @property
    def has_exclusions(self) -> bool:
        is_drawn = self.anatomy.polygons_um or self.anatomy.core_um
        return bool(is_drawn) or any(chunk.exclusion for chunk in self._chunks)

    def findings(self) -> list[Finding]:
        """List what the reading assumed or doubts, each from the first chunk that raises it."""
        first: dict[tuple[str, bool], Finding] = {}
        for finding in (*self._findings, *self._choice[1], *self._judge_files()):
            first.setdefault((finding.code, finding.is_warning), finding)
        return list(first.values())

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        top, bottom = index[1].start, index[1].stop
        shape = self.shape[0], bottom - top, self.shape[2]
        excluded, values = self._drawn_exclusions(top, bottom), None
        is_layered = any((chunk.place.planes < 0).any() for chunk in self._chunks)
        missing = np.ones(shape if is_layered else (1, *shape[1:]), bool)
        unseen = np.ones(shape[1:], bool) if is_layered else missing[0]
        for chunk in self._chunks:
            box, planes = chunk.place.box, chunk.place.planes
            low, high = max(box[0, 0], top), min(box[1, 0], bottom)
            if low >= high or box[0, 1] >= box[1, 1]:
                chunk.release()
                continue
            part, inside, marked = self._part(chunk, low, high)
            if values is None:
                values = np.zeros(shape, part.dtype)
            if part.dtype != values.dtype:
                message = f"{chunk.image.shown} has another bit depth than the other chunks."
                raise UserError(message, ExitCode.BAD_DATA)
            place = slice(low - top, high - top), slice(*box[:, 1])
            if marked is not None:
                excluded[place] |= inside & marked
            is_new = inside & unseen[place]
            # Beyond a short stack's ends stands its background, which adds no axon.
            background = np.sort(part, axis=0)[len(part) // 2] if planes.min() < 0 else part[0]
            for number, (target, plane) in enumerate(zip(values, planes, strict=True)):
                if is_layered and plane >= 0:
                    np.copyto(target[place], part[plane], where=inside & missing[number][place])
                    missing[number][place] &= ~inside
                else:
                    np.copyto(
                        target[place], part[plane] if plane >= 0 else background, where=is_new
                    )
            unseen[place] &= ~inside
        if values is None:
            values = np.zeros(shape, np.uint8)
        return np.ma.MaskedArray(values, np.broadcast_to(unseen | excluded, shape))

    @cached_property
    def _choice(self) -> tuple[int, list[Finding]]:
        if self._given_channel is not None:
            return self._given_channel, []
        return guess_channel(self._chunks[len(self._chunks) // 2].image)

    def _part(self, chunk: _Chunk, top: int, bottom: int) -> tuple[Array, Any, Mask | None]:
        """A chunk's values in these rows, where it has any, and what its mask excludes."""
        image, warp = chunk.image, partial(_warp, chunk, top, bottom)

        def anywhere(read: Callable[[int, int], Mask]) -> Mask:
            return np.asarray(warp(lambda *rows: read(*rows)[None].astype(np.float32))[0][0] > 0)

        part, inside = warp(partial(image.rows, channel=self._choice[0]))
        if image.has_alpha:
            inside = inside & ~anywhere(lambda *rows: ~image.visible(*rows))
        return part, inside, anywhere(chunk.exclusion.marked) if chunk.exclusion else None

    def _judge_files(self) -> Iterator[Finding]:
        is_placed = len(self._chunks) > 1 or self.anatomy.is_placed or self.has_exclusions
        for chunk in self._chunks:
            for image in filter(None, (chunk.image, chunk.exclusion)):
                if image.is_turned:
                    yield ORIENTATION_TAG.finding(image=image.shown, is_warning=is_placed)
            if chunk.exclusion and (doubt := _doubt_about_mask(chunk.exclusion)):
                yield UNCLEAR_MASK.finding(mask=chunk.exclusion.shown, doubt=doubt)
            chunk.release()

    def _drawn_exclusions(self, top: int, bottom: int) -> Mask:
        anatomy, shapes_um = self.anatomy, list(self.anatomy.polygons_um)
        if anatomy.core_um > 0:
            angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
            circle = np.column_stack([np.cos(angles), np.sin(angles)])
            shapes_um.append(np.array(anatomy.layout.centre_um) + anatomy.core_um * circle)
        if not shapes_um:
            return np.zeros((bottom - top, self.shape[2]), bool)
        canvas = Image.new("1", (self.shape[2], bottom - top))
        for points_um in shapes_um:
            pixels = np.floor(points_um / self.pixel_um[::-1]) - (0, top)
            ImageDraw.Draw(canvas).polygon(pixels.clip(-1e8, 1e8).ravel().tolist(), fill=1)
        return np.array(canvas)


def _exclusion(sidecar: Sidecar, image: Micrograph) -> Micrograph | None:
    path = exclusion_mask(sidecar.scan)
    if path is None:
        return None
    mask = Micrograph(path, sidecar.scan.shown(path), has_plane_step=image.shape[0] > 1)
    if mask.shape[1:] != image.shape[1:]:
        raise sidecar.fault(f"the ExclusionMask has another size than {image.shown}")
    return mask


def _doubt_about_mask(mask: Micrograph) -> str | None:
    if mask.has_unclear_zero:
        return "has a palette whose first colour is not black. All other colours were excluded"
    rows = mask.shape[1]
    bands = [(top, min(top + _MASK_ROWS, rows)) for top in range(0, rows, _MASK_ROWS)]
    if (
        mask.has_alpha
        and not any(mask.marked(*band).any() for band in bands)
        and len({bool(is_seen) for band in bands for is_seen in np.unique(mask.visible(*band))}) > 1
    ):
        return "is drawn in black on a transparent ground, so it excludes nothing"
    return None


def _warp(
    chunk: _Chunk, top: int, bottom: int, read: Callable[[int, int], Array]
) -> tuple[Array, Any]:
    """The chunk's part of the mosaic's rows, and where it has one. `read` gives its own rows."""
    to_chunk, box, shape = chunk.place.to_chunk, chunk.place.box, chunk.image.shape
    left, right = box[:, 1]
    if np.allclose(to_chunk[:, :2], np.eye(2), rtol=0, atol=1e-7):
        # A shift is rounded to whole pixels, since interpolation would smooth the noise.
        first = top - box[0, 0]
        return read(first, first + bottom - top), np.True_
    reached = to_chunk[0] @ [(top, top, bottom, bottom), (left, right, left, right), (1,) * 4]
    first, last = np.clip([reached.min() - 1, reached.max() + 2], 0, shape[1]).astype(int)
    first = min(first, shape[1] - 1)
    band = read(first, max(last, first + 1))
    rows, columns = np.ogrid[top:bottom, left:right]
    at = np.array([m[0] * rows + m[1] * columns + m[2] for m in to_chunk]).round(6)
    limits = np.array(shape[1:])[:, None, None] - 0.5
    inside = ((at >= -0.5) & (at <= limits)).all(axis=0)
    at[0] -= first
    # SciPy does not interpolate floats of 16 bits.
    planes = band.astype(np.float32) if band.dtype == np.float16 else band
    warped = [ndimage.map_coordinates(plane, at, order=1, mode="nearest") for plane in planes]
    return np.array(warped, band.dtype), inside
