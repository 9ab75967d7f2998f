"""Choose a micrograph's channel, and read its rows at their own depth without loading the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from bidsapp.checks.micrographs import CHANNEL_GUESSED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.dataset.reading.microscopy.png_image import open_png
from bidsapp.dataset.reading.microscopy.stored_image import (
    RefusedImageError,
    StoredImage,
    block_means,
    size_problem,
)
from bidsapp.dataset.reading.microscopy.tiff_image import open_tiff
from bidsapp.dataset.reading.microscopy.zarr_image import open_zarr
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding

_SAMPLE_ROWS = 256
_MOST_CHANNELS = 2000
# In a look-up table, no colour is further than this from the next, in bytes.
_RAMP_STEP = 32
# Opacity is all or nothing in at least this share of a picture.
_PURE_SHARE = 0.9
# At least this share of a picture is visible.
_VISIBLE_SHARE = 0.05
_COLOURS = ("red", "green", "blue")
# Noise stays below this many times its median size.
_ABOVE_NOISE = 10.0
# Detail below this share of the strongest channel's is taken for light that bled through.
_FAINT_SHARE = 0.15
# Fewer places than this are hot pixels or dust.
_LEAST_PLACES = 30


class Micrograph:
    """One image file, of which rows are read on demand.

    `shape` is (planes, rows, columns). `channels` leaves out the opacity.

    `is_negative` says that the file asks to be shown with its lowest value white. Programs
    disagree about that, so nothing can then be expected of the axons' polarity.
    """

    def __init__(self, path: Path, shown: str, has_plane_step: bool = False) -> None:
        self.shown, is_png = shown, path.suffix.lower() == ".png"
        with self._reading():
            open_stack = open_zarr if path.suffix.lower() == ".zarr" else open_tiff
            self._stored = stored = open_png(path) if is_png else open_stack(path, has_plane_step)
            if problem := size_problem(*stored.shape):
                raise RefusedImageError(f"has {problem}")
            if not 0 < stored.channels <= _MOST_CHANNELS:
                raise ValueError(f"it claims {stored.channels} channels")
            self.shape, self.calibration = stored.shape, stored.calibration
            self.has_alpha = stored.alpha is not None and (is_png or self._looks_like_opacity())
            self._colours, self.is_negative = _interpret_palette(stored)
        self._stored_channels = stored.channels - self.has_alpha
        self.channels = self._stored_channels if self._colours is None else self._colours.shape[1]
        self.is_rgb = stored.is_rgb or (self._colours is not None and self.channels == 3)
        self.is_turned, self.release = stored.is_turned, stored.release
        self.is_unwritten, self.offset_pixels = stored.is_unwritten, stored.offset_pixels
        self.findings = [
            replace(finding, message=f"{shown} {finding.message}") for finding in stored.findings
        ]

    @property
    def has_unclear_zero(self) -> bool:
        """Whether the stored 0 stands for some colour of a palette that is not black."""
        return self._colours is not None and bool(self._colours[0].any())

    def rows(self, top: int, bottom: int, channel: int) -> Array:
        """Read values (planes, rows, columns) that rise with the brightness that is shown."""
        with self._reading():
            if self._colours is not None:
                return self._colours[:, channel].take(
                    self._stored.read(top, bottom, 0), mode="clip"
                )
            band = self._stored.read(top, bottom, channel)
        if self.is_negative:
            band = 1 - band if band.dtype.kind == "f" else ~band
        return band.astype(np.uint8) * np.uint8(255) if band.dtype == bool else band

    def visible(self, top: int, bottom: int) -> Mask:
        """Mark where no plane is transparent."""
        with self._reading():
            alpha = self._stored.read(top, bottom, self._stored_channels)
        return np.asarray((alpha > 0).all(axis=0))

    def marked(self, top: int, bottom: int) -> Mask:
        """Read as a mask: where the stored value is not 0 in some plane or channel, and is seen."""
        is_marked = np.zeros((bottom - top, self.shape[2]), bool)
        with self._reading():
            for channel in range(self._stored_channels):
                is_marked |= (self._stored.read(top, bottom, channel) != 0).any(axis=0)
        return is_marked & self.visible(top, bottom) if self.has_alpha else is_marked

    def sample_bands(self) -> list[tuple[int, int]]:
        """The first row and the end of up to three bands that stand for the image."""
        rows = self.shape[1]
        if rows <= 3 * _SAMPLE_ROWS:
            return [(top, min(top + _SAMPLE_ROWS, rows)) for top in range(0, rows, _SAMPLE_ROWS)]
        tops = (int(share * (rows - _SAMPLE_ROWS)) for share in (0.2, 0.5, 0.8))
        return [(top, top + _SAMPLE_ROWS) for top in tops]

    def _looks_like_opacity(self) -> bool:
        """Tell whether the last channel is opacity.

        Writers of TIFF also call a fourth stain opacity.
        """
        last = self._stored.channels - 1
        values = np.concatenate([self._stored.read(*band, last)[0] for band in self.sample_bands()])
        opaque = np.mean(values == values.max())
        is_pure = opaque + np.mean(values == 0) >= _PURE_SHARE
        return bool(values.max() > 0 and opaque >= _VISIBLE_SHARE and is_pure)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except RefusedImageError as problem:
            raise UserError(f"{self.shown} {problem}.", ExitCode.BAD_DATA) from problem
        except MemoryError:
            raise
        except Exception as error:  # the decoders raise many kinds
            raise UserError(
                f"{self.shown} is not a readable image ({error!s:.200}). It may be damaged or "
                "incomplete; copy or export it again.",
                ExitCode.UNREADABLE_INPUT,
            ) from error


def _interpret_palette(stored: StoredImage) -> tuple[Array | None, bool]:
    """The colours (N, 1 or 3) that stand in for the stored values, and whether 0 is white.

    Under a look-up table, which runs smoothly, the stored values are the intensities.
    """
    palette = stored.palette
    if palette is None:
        return None, stored.is_white_zero
    steps = np.diff(palette.astype(int), axis=0)
    if len(palette) >= 256 and np.abs(steps).max() <= _RAMP_STEP:
        return None, bool(steps.sum() < 0)
    return (palette[:, :1] if (palette == palette[:, :1]).all() else palette), False


def channel_name(image: Micrograph, number: int) -> str | int:
    return _COLOURS[number] if image.is_rgb and number < len(_COLOURS) else number


def given_channel(image: Micrograph, wanted: str | int, is_bright_field: bool) -> int | None:
    """Give the channel, if the settings or the kind of image settle it."""
    if image.channels == 1:
        return 0
    if wanted == "auto":
        # As in the thesis: the stain absorbs green most.
        return 1 if is_bright_field and image.is_rgb else None
    number = _COLOURS.index(wanted) if isinstance(wanted, str) else wanted
    if number >= image.channels or (isinstance(wanted, str) and not image.is_rgb):
        message = f"{image.shown} has no channel {wanted!r}, but 0 to {image.channels - 1}."
        raise UserError(message, ExitCode.BAD_DATA)
    return number


def guess_channel(image: Micrograph) -> tuple[int, list[Finding]]:
    """Choose the channel with the strongest fine detail, and warn if another shows other things."""
    details = [_detail(image, channel) for channel in range(image.channels)]
    floors = [_ABOVE_NOISE * np.median(detail) for detail in details]
    # A channel that holds only noise loses to any that shows something.
    strengths = [
        (bool((detail > floor).sum() >= _LEAST_PLACES), float(np.square(detail, dtype=float).sum()))
        for detail, floor in zip(details, floors, strict=True)
    ]
    best = strengths.index(max(strengths))
    least = _FAINT_SHARE * np.sort(details[best], axis=None)[-_LEAST_PLACES:][0]
    is_shared = ndimage.maximum_filter(details[best] > max(floors[best] / 2, least / 2), 3)
    rivals = []
    for channel, (detail, floor) in enumerate(zip(details, floors, strict=True)):
        shows = detail > max(floor, least)
        if channel != best and (shows & ~is_shared).sum() >= max(_LEAST_PLACES, shows.sum() / 2):
            rivals.append(str(channel_name(image, channel)))
    if not rivals:
        return best, []
    name, others = channel_name(image, best), " and ".join(rivals)
    return best, [CHANNEL_GUESSED.finding(channel=name, image=image.shown, rivals=others)]


def _detail(image: Micrograph, channel: int) -> Array:
    """How far each block of two by two pixels stands out from those around it."""
    bands = []
    for top, bottom in image.sample_bands():
        band = image.rows(top, bottom, channel).max(axis=0)
        band = block_means(band, tuple(-(-size // 2) for size in band.shape))
        bands.append(np.abs(ndimage.laplace(band)))
    return np.concatenate(bands)
