"""Scale bars that were drawn into a micrograph.

A bar is a level or upright rectangle of one exact value, with square ends and edges that fall to
the background within a pixel. A saturated axon has one value too, but the optics blur its edges.
Sizes are in pixels, because drawing programs know no others.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.compute.arrays import Array, Mask, serial_kernel
from bidsapp.volume.histogram import SD_PER_MAD

_SHORTEST = 20
_LEAST_ASPECT = 3.0
# Every run of `_SHORTEST` pixels holds two neighbouring multiples of this.
_STRIDE = 8
# Of a bar's outline, this share must be free. Axons may cross the rest.
_FREE_SHARE = 0.75
# A bar stands out by this share of the image's range.
_LEAST_CONTRAST = 0.05
# It also stands out by this many times the noise beside it.
_ABOVE_NOISE = 5.0
# Beside a drawn edge, less than this share of the contrast is left. Blur leaves more.
_SHOULDER = 0.015
# So many pixels are looked at on each side.
_AROUND = 5
# The least thickness of a bar with smoothed edges.
_THINNEST_SMOOTHED = 3
_LONGEST_TICK = 30


class Bar(NamedTuple):
    """A scale bar's box and ink.

    The box includes any ticks. `is_certain` is False if the edges are smoothed by a pixel.
    """

    top: int
    left: int
    bottom: int
    right: int
    ink: float
    is_certain: bool


def level_bars(image: Array, span: float, is_drawing: bool) -> list[Bar]:
    """Find the bars along the rows of `image`, whose values have the range `span`.

    In a drawing, such as a thresholded image, every edge is hard, so only a free-standing
    rectangle counts.
    """
    tops = np.flatnonzero(_has_run(image))
    boxes = _rectangles(image, tops, _LEAST_CONTRAST * span) if tops.size else []
    return [bar for box in boxes if (bar := _judged(image, *box, span, is_drawing))]


@serial_kernel
def _has_run(image: Array) -> Mask:
    """The rows that may hold `_SHORTEST` equal pixels in a run. With noise, hardly any do."""
    rows, columns = image.shape
    has_run = np.zeros(rows, np.bool_)
    # Both loops follow the memory, since `image` may be transposed.
    if image.strides[0] > image.strides[1]:
        for row in range(rows):
            line = image[row]
            for start in range(0, columns - _STRIDE, _STRIDE):
                ink = line[start]
                if (line[start + _STRIDE // 2] == ink) & (line[start + _STRIDE] == ink):
                    has_run[row] |= _count(line[start : start + _STRIDE], ink) == _STRIDE
    else:
        for start in range(0, columns - _STRIDE, _STRIDE):
            first, middle = image[:, start], image[:, start + _STRIDE // 2]
            last = image[:, start + _STRIDE]
            for row in range(rows):
                ink = first[row]
                if (middle[row] == ink) & (last[row] == ink):
                    has_run[row] |= _count(image[row, start : start + _STRIDE], ink) == _STRIDE
    return has_run


@serial_kernel
def _rectangles(image: Array, tops: Array, step: float) -> list[tuple[int, int, int, int]]:
    """Long boxes of one value with a step at the top, which is one of `tops`, and an end below."""
    rows, columns = image.shape
    boxes = [(0, 0, 0, 0)][:0]
    done = np.zeros(rows, np.int64)
    for column in range(0, columns - _STRIDE, _STRIDE):
        for top in tops:
            ink = image[top, column]
            if image[top, column + _STRIDE] != ink or image[top, column + _STRIDE // 2] != ink:
                continue
            if column < done[top] or (top > 0 and image[top - 1, column] == ink):
                continue
            near, far = image[max(top - 1, 0), column], image[max(top - 2, 0), column]
            if top > 0 and abs(near - ink) < step and abs(far - ink) < step:
                continue
            left, right = column, column
            while left > 0 and image[top, left - 1] == ink:
                left -= 1
            while right < columns and image[top, right] == ink:
                right += 1
            done[top], length = right, right - left
            if length < _SHORTEST:
                continue
            bottom = top + 1
            while bottom < rows and (bottom - top) * _LEAST_ASPECT <= length:
                if _count(image[bottom, left:right], ink) < _FREE_SHARE * length:
                    break
                bottom += 1
            # An axon of the same value may lengthen the first row.
            while left < right and _count(image[top:bottom, left], ink) < bottom - top:
                left += 1
            while left < right and _count(image[top:bottom, right - 1], ink) < bottom - top:
                right -= 1
            length = right - left
            if length < _SHORTEST or not (image[top:bottom, left:right] == ink).all():
                continue
            above = _count(image[top - 1, left:right], ink) if top else 0
            below = _count(image[bottom, left:right], ink) if bottom < rows else 0
            is_long = (bottom - top) * _LEAST_ASPECT <= length
            if is_long and max(above, below) <= (1 - _FREE_SHARE) * length:
                boxes.append((top, left, bottom, right))
    return boxes


@serial_kernel
def _count(values: Array, wanted: float) -> int:
    count = 0
    for value in values:
        count += value == wanted
    return count


def _judged(
    image: Array, top: int, left: int, bottom: int, right: int, span: float, is_drawing: bool
) -> Bar | None:
    ink, thickness = float(image[top, left]), bottom - top
    sides = [image[:top, left:right][::-1][:_AROUND], image[bottom:, left:right][:_AROUND]]
    sides = [side for side in sides if len(side) == _AROUND and np.isfinite(side).mean() > 0.5]
    if not sides:
        return None
    levels = [float(np.nanmedian(side[2:])) for side in sides]
    noise = max(
        SD_PER_MAD * float(np.nanmedian(np.abs(np.diff(side[2:], axis=0)))) / 2**0.5
        for side in sides
    )
    background = min(levels, key=lambda level: abs(level - ink))
    least = max(_LEAST_CONTRAST * span, _ABOVE_NOISE * noise)
    if not abs(ink - background) >= least or min(levels) < ink < max(levels):
        return None

    def blur(side: Array) -> int:
        """In how many pixels beside the bar some of its contrast is left."""
        rises = (side[:2] - side[3]) / (ink - background)
        chance = 4 * noise / abs(ink - background) / np.sqrt(side.shape[1])
        is_raised = np.median(np.nan_to_num(rises), axis=1) > _SHOULDER + chance
        return 2 if is_raised[1] else int(bool(is_raised[0]))

    ends = [image[top:bottom, :left].T[::-1][:_AROUND], image[top:bottom, right:].T[:_AROUND]]
    ends = [end for end in ends if len(end) == _AROUND]
    # Optics blur both sides, and an axon that runs beside a bar only one.
    blurred = min(map(blur, sides))
    square = [not (end[0] == ink).any() and (not blurred or blur(end) < 2) for end in ends]
    ticks = [_tick(image, top, bottom, column, ink) for column in (left, right - 1)]
    up, down = np.min(ticks, axis=0).tolist()
    if is_drawing:
        is_even = ticks[0] == ticks[1] and max(up, down) < _LONGEST_TICK
        corners = image[
            max(top - up - 1, 0) : bottom + down + 1, [left - 1, right % image.shape[1]]
        ]
        is_bar = thickness > 1 and square == [True] * 2 and is_even and not (corners == ink).any()
    elif blurred:
        is_bar = blurred == 1 and thickness >= _THINNEST_SMOOTHED and square == [True] * 2
    else:
        is_bar = any(square)
    return Bar(top - up, left, bottom + down, right, ink, not blurred) if is_bar else None


def _tick(image: Array, top: int, bottom: int, column: int, ink: float) -> tuple[int, int]:
    """How far the ink goes on above and below the bar."""
    up, down = (
        int(np.append(line[:_LONGEST_TICK] == ink, False).argmin())
        for line in (image[:top, column][::-1], image[bottom:, column])
    )
    return up, down
