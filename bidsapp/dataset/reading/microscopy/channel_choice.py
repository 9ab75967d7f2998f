"""Which channel of a micrograph shows the axons."""

import numpy as np
from scipy import ndimage

from bidsapp.checks.micrographs import CHANNEL_GUESSED
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.micrograph import Micrograph
from bidsapp.dataset.reading.microscopy.stored_image import block_means
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding

_COLOURS = ("red", "green", "blue")
# Noise stays below this many times its median size.
_ABOVE_NOISE = 10.0
# Detail below this share of the strongest channel's is taken for light that bled through.
_FAINT_SHARE = 0.15
# Fewer places than this are hot pixels or dust.
_LEAST_PLACES = 30


def channel_name(image: Micrograph, number: int) -> str | int:
    return _COLOURS[number] if image.is_rgb and number < len(_COLOURS) else number


def given_channel(image: Micrograph, wanted: str | int, is_bright_field: bool) -> int | None:
    """The channel, if the settings or the kind of image settle it."""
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
    """The channel with the strongest fine detail, and a warning if another shows other things."""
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
    return best, [CHANNEL_GUESSED.found(channel=name, image=image.shown, rivals=others)]


def _detail(image: Micrograph, channel: int) -> Array:
    """How far each block of two by two pixels stands out from those around it."""
    bands = []
    for top, bottom in image.sample_bands():
        band = image.rows(top, bottom, channel).max(axis=0)
        band = block_means(band, tuple(-(-size // 2) for size in band.shape))
        bands.append(np.abs(ndimage.laplace(band)))
    return np.concatenate(bands)
