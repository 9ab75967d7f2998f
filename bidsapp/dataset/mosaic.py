"""One section as a single image, whatever its chunks, with its exclusions masked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from bidsapp.dataset.micrograph import MOST_PIXELS, Micrograph
from bidsapp.dataset.microscopy_keys import Sidecar, read_anatomy
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.volume.arrays import Array, Mask

_COLOURS = ("red", "green", "blue")
_SAMPLE_ROWS = 256


@dataclass(frozen=True, eq=False)
class _Chunk:
    """`to_own` (2, 3) takes the mosaic's row and column to the chunk's; `box` is what it covers."""

    image: Micrograph
    exclusion: Micrograph | None
    to_own: Array
    box: Array
    first_plane: int


class Mosaic:
    """Gives masked bands as ``mosaic[:, top:bottom]``. Where chunks overlap, the first counts.

    `pixel_um` is height and width, and `origin_um` the corner's x and y in the sample's frame.
    """

    def __init__(self, scan: Scan, channel: str | int, is_bright_field: bool) -> None:
        sidecars = [Sidecar(file) for file in scan.files]
        images = [Micrograph(file.path, str(file.relative)) for file in scan.files]
        sizes = [one.pixel_um(image.ome_um) for one, image in zip(sidecars, images, strict=True)]
        for sidecar, size, image in zip(sidecars, sizes, images, strict=True):
            if size.shape != sizes[0].shape or not np.allclose(size, sizes[0], rtol=1e-3):
                raise sidecar.fault(f"PixelSize differs from that of {images[0].shown}")
            if image.channels != images[0].channels:
                message = f"{image.shown} and {images[0].shown} differ in their channels."
                raise UserError(message, ExitCode.BAD_DATA)
        self.pixel_um = float(sizes[0][1]), float(sizes[0][0])
        self.plane_step_um = float(sizes[0][2:].sum()) or None
        self._place(sidecars, images, sizes[0])
        size_um = np.array(self.shape[:0:-1]) * sizes[0][:2]
        self.anatomy = read_anatomy(sidecars[0], self.origin_um, size_um)
        self._channel = _choose_channel(images, channel, is_bright_field)
        self.channel = _COLOURS[self._channel] if images[0].is_rgb else self._channel

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        top, bottom = index[1].start, index[1].stop
        missing, values = np.ones((bottom - top, self.shape[2]), bool), None
        excluded = self._drawn_exclusions(top, bottom)
        for chunk in self._chunks:
            low, high = max(chunk.box[0, 0], top), min(chunk.box[1, 0], bottom)
            if low >= high:
                chunk.image.release()
                continue
            part, inside = _warp(chunk, chunk.image, self._channel, low, high)
            if values is None:
                values = np.zeros((self.shape[0], *missing.shape), part.dtype)
            if part.dtype != values.dtype:
                message = f"{chunk.image.shown} has another bit depth than the other chunks."
                raise UserError(message, ExitCode.BAD_DATA)
            place = slice(low - top, high - top), slice(*chunk.box[:, 1])
            # Beyond a short stack's ends, its last plane stands in.
            planes = np.clip(np.arange(self.shape[0]) - chunk.first_plane, 0, len(part) - 1)
            for target, plane in zip(values, planes, strict=True):
                np.copyto(target[place], part[plane], where=inside & missing[place])
            missing[place] &= ~inside
            if chunk.exclusion:
                excluded[place] |= inside & (_warp(chunk, chunk.exclusion, 0, low, high)[0][0] != 0)
        if values is None:
            values = np.zeros((self.shape[0], *missing.shape), np.uint8)
        return np.ma.MaskedArray(values, np.broadcast_to(missing | excluded, values.shape))

    def _place(self, sidecars: list[Sidecar], images: list[Micrograph], size_um: Array) -> None:
        matrices = [one.placement(size_um) if len(images) > 1 else np.eye(4) for one in sidecars]
        corners_um = [
            np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
            * image.shape[:0:-1]
            * size_um[:2]
            @ m[:2, :2].T
            + m[:2, 3]
            for image, m in zip(images, matrices, strict=True)
        ]
        self.origin_um = np.min(corners_um, axis=(0, 1))
        lowest_um, self._chunks = min(matrix[2, 3] for matrix in matrices), []
        for sidecar, image, matrix, corners in zip(
            sidecars, images, matrices, corners_um, strict=True
        ):
            pixels = ((corners - self.origin_um) / size_um[:2])[:, ::-1]
            box = np.floor([pixels.min(axis=0) + 0.5, pixels.max(axis=0) + 0.5])
            if box[1].prod() > MOST_PIXELS:
                raise sidecar.fault("the chunk lies too far from the others. Check its matrix")
            linear = (np.linalg.inv(matrix[:2, :2]) * size_um[:2] / size_um[:2, None])[::-1, ::-1]
            to_own = np.column_stack([linear, linear @ (0.5 - pixels[0]) - 0.5])
            path = sidecar.exclusion_mask()
            exclusion = Micrograph(path, sidecar.scan.shown(path)) if path else None
            if exclusion and exclusion.shape[1:] != image.shape[1:]:
                raise sidecar.fault(f"the ExclusionMask has another size than {image.shown}")
            plane = round((matrix[2, 3] - lowest_um) / (self.plane_step_um or np.inf))
            self._chunks.append(_Chunk(image, exclusion, to_own, box.astype(int), plane))
        rows, columns = np.max([chunk.box[1] for chunk in self._chunks], axis=0)
        planes = max(chunk.first_plane + chunk.image.shape[0] for chunk in self._chunks)
        self.shape = planes, int(rows), int(columns)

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


def _warp(
    chunk: _Chunk, image: Micrograph, channel: int, top: int, bottom: int
) -> tuple[Array, Any]:
    """The chunk's part of the mosaic's rows, and where it has one."""
    linear, (left, right) = chunk.to_own[:, :2], chunk.box[:, 1]
    if np.allclose(linear, np.eye(2), atol=1e-7):
        # A shift is rounded to whole pixels, since interpolation would smooth the noise.
        first = top - chunk.box[0, 0]
        return image.rows(first, first + bottom - top, channel), np.True_
    reached = chunk.to_own[0] @ [(top, top, bottom, bottom), (left, right, left, right), (1,) * 4]
    first, last = np.clip([reached.min() - 1, reached.max() + 2], 0, image.shape[1]).astype(int)
    first = min(first, image.shape[1] - 1)
    band = image.rows(first, max(last, first + 1), channel)
    rows, columns = np.ogrid[top:bottom, left:right]
    at = np.array([m[0] * rows + m[1] * columns + m[2] for m in chunk.to_own])
    limits = np.array(image.shape[1:])[:, None, None] - 0.5
    inside = ((at >= -0.5) & (at <= limits)).all(axis=0)
    at[0] -= first
    return np.array(
        [ndimage.map_coordinates(one, at, order=1, mode="nearest") for one in band]
    ), inside


def _choose_channel(images: list[Micrograph], wanted: str | int, is_bright_field: bool) -> int:
    first = images[0]
    if first.channels == 1:
        return 0
    if wanted != "auto":
        number = _COLOURS.index(wanted) if isinstance(wanted, str) else wanted
        if number >= first.channels or (isinstance(wanted, str) and not first.is_rgb):
            message = f"{first.shown} has no channel {wanted!r}, but 0 to {first.channels - 1}."
            raise UserError(message, ExitCode.BAD_DATA)
        return number
    if is_bright_field and first.is_rgb:
        return 1  # as in the thesis: the stain absorbs green most
    # Otherwise the channel with the strongest fine detail.
    image, detail = images[len(images) // 2], np.zeros(first.channels)
    for share in (0.2, 0.5, 0.8):
        top = int(share * max(image.shape[1] - _SAMPLE_ROWS, 0))
        for channel in range(first.channels):
            band = image.rows(top, min(top + _SAMPLE_ROWS, image.shape[1]), channel).max(axis=0)
            detail[channel] += np.square(np.diff(band[::2, ::2].astype(np.float32), 2)).sum()
    return int(detail.argmax())
