"""Lettering that was drawn into a micrograph.

A letter is a small, free-standing stroke of one ink, with no blur beyond the pixel that smooths
its edge. Since a bit of axon can look so, it must also stand beside a scale bar, or have ruled
edges and stand in a row of letters or in a corner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bidsapp.compute.arrays import Array, serial_kernel

Box = tuple[int, int, int, int]

TALLEST = 200
_LOWEST = 5
# Letters that touch make one shape, which is up to this many times as wide as high.
_WIDEST = 8
# Ink stands out by this share of the image's range, and does so within two pixels.
_LEAST_CONTRAST = 0.15
# Two pixels from a drawn edge, less than this share of the contrast is left. Blur leaves more.
_SHOULDER = 0.02
# Strokes of a pixel's width are smoothed to this share of the ink, and still hang together.
_STROKE_LEVEL = 0.3
# Somewhere a stroke reaches this share of the ink.
_PALEST = 0.6
# The noise around it stays under this share.
_NOISIEST = 0.025
# A smoothed letter comes this near to its ink, as a share of the image's range.
_NEAR_INK = 0.2
# It gets there with a step of this share.
_STEP = 0.4
# The background is the median within so many pixels, of which it takes a sample.
_BACKGROUND_REACH = 30
_BACKGROUND_STRIDE = 4
# A letter is so many times as high as its strokes are wide. A bead is less, and an arbor more.
_STROKES_HIGH = 2.2, 18.0
# A ruled edge keeps its values to this share of the contrast.
_STEADY = 0.02
# It does so over this share of the letter's height, and over at least so many pixels.
_RULED_SHARE = 0.25
_SHORTEST_RULED = 5
# The widest gap in a line of text, in heights of a letter.
_WORD_GAP = 1.2
# How far a caption may be from its bar, in the same unit.
_CAPTION_GAP = 2.5
# So many written shapes and ruled strokes together make a word.
_WORD_SIGNS = 3
# From this width in pixels, a stroke must be evenly inked.
_THICK = 5
# This share of its inside may be paler.
_UNEVEN_SHARE = 0.02
# Up to this height, the strokes of a line may be too short to show a ruled edge.
_TOO_SMALL_TO_RULE = 14
# No stroke of a letter is more slender than this.
_STEM_ASPECT = 12
_CORNER_SHARE = 0.25


class _Shape(NamedTuple):
    """A shape that may be a letter.

    `is_written` is for strokes that bend or branch, and `ruled` counts stems and crossbars.
    """

    box: Box
    is_written: bool
    ruled: int


def find_lettering(
    image: Array, ink: float, span: float, bars: Sequence[Box], frame: Box, is_drawing: bool
) -> list[Box]:
    """Find the lines of text in this `ink`. `image` is a part of the whole picture's `frame`."""
    seeds = [(int(row), int(column), level) for row, column, level in _shapes(image, ink, span)]
    shapes = [shape for seed in seeds if (shape := _judged(image, ink, *seed))]
    # A bar, alone or with an axon across it, is no letter.
    shapes = [shape for shape in shapes if not any(_holds_long(shape.box, bar) for bar in bars)]
    for bar in bars:
        shapes += _shapes_beside(image, ink, bar)
    lines = []
    for line in _lines(sorted({shape.box: shape for shape in shapes}.values())):
        box = united([shape.box for shape in line])
        written = sum(shape.is_written for shape in line)
        ruled = sum(shape.ruled for shape in line)
        is_small = box[2] - box[0] <= _TOO_SMALL_TO_RULE
        is_caption = (ruled or (is_small and written >= 2)) and any(
            _is_beside(box, bar) for bar in bars
        )
        is_word = ruled + written >= _WORD_SIGNS and ruled
        is_label = ruled and _is_in_corner(box, frame)
        if is_caption or (not is_drawing and (is_word or is_label)):
            lines.append(box)
    return lines


def united(boxes: Sequence[Box]) -> Box:
    tops, lefts, bottoms, rights = zip(*boxes, strict=True)
    return min(tops), min(lefts), max(bottoms), max(rights)


@serial_kernel
def _shapes(image: Array, ink: float, span: float) -> list[tuple[float, float, float]]:
    """A pixel near `ink` in each sharp shape of a letter's size, and the background there."""
    (rows, columns), least = image.shape, _LEAST_CONTRAST * span
    seeds = [(0.0, 0.0, 0.0)][:0]
    seen = np.zeros(image.shape, np.bool_)
    for row in range(2, rows - 2):
        if not _may_step_to_ink(image[row], ink, span):
            continue
        for column in range(2, columns - 2):
            value = image[row, column]
            if value == ink:
                if not abs(image[row, column - 2] - ink) > least:
                    continue
            elif not abs(image[row, column - 1] - value) > _STEP * span:
                continue
            if abs(value - ink) > _NEAR_INK * span or seen[row, column]:
                continue
            top, left = max(row - _BACKGROUND_REACH, 0), max(column - _BACKGROUND_REACH, 0)
            near = image[
                top : row + _BACKGROUND_REACH : _BACKGROUND_STRIDE,
                left : column + _BACKGROUND_REACH : _BACKGROUND_STRIDE,
            ]
            background = np.nanmedian(near)
            if abs(ink - background) > max(least, 2 * abs(ink - value)):
                height, width, edge = _flood(image, row, column, ink, background, seen)
                if _LOWEST <= height <= TALLEST and width <= _WIDEST * height and edge > _STEP:
                    seeds.append((float(row), float(column), float(background)))
    return seeds


@serial_kernel
def _may_step_to_ink(line: Array, ink: float, span: float) -> bool:
    """Tell whether `_shapes` must look at this line. It can pass over most.

    Without branches and in single precision, it vectorises. Ties count, so rounding loses nothing.
    """
    level, least = np.float32(ink), np.float32(_LEAST_CONTRAST * span)
    near, step = np.float32(_NEAR_INK * span), np.float32(_STEP * span)
    steps = np.int32(0)
    for n in range(line.size - 2):
        value = line[n + 2]
        is_full = (value == level) & (abs(line[n] - level) >= least)
        is_smoothed = (abs(value - level) <= near) & (abs(line[n + 1] - value) >= step)
        steps = np.int32(steps + (is_full | is_smoothed))
    return bool(steps)


@serial_kernel
def _flood(
    image: Array, row: int, column: int, ink: float, background: float, seen: Array
) -> tuple[int, int, float]:
    """Mark the shape at this pixel. Return its height, its width and the mean step at its edge."""
    # Each shape has its own threshold. With `skimage.measure.label` and `regionprops` for each, a
    # bright-field section took a fifth longer to trace.
    top, left, bottom, right = row, column, row, column
    waiting, fall, steps = [(row, column)], 0.0, 0
    seen[row, column] = True
    while waiting:
        row, column = waiting.pop()
        top, bottom = min(top, row), max(bottom, row)
        left, right = min(left, column), max(right, column)
        for y in range(max(row - 1, 0), min(row + 2, image.shape[0])):
            for x in range(max(column - 1, 0), min(column + 2, image.shape[1])):
                if (
                    not seen[y, x]
                    and (image[y, x] - background) / (ink - background) > _STROKE_LEVEL
                ):
                    seen[y, x] = True
                    waiting.append((y, x))
                elif not seen[y, x] and (y == row or x == column) and np.isfinite(image[y, x]):
                    fall += (image[row, column] - image[y, x]) / (ink - background)
                    steps += 1
    return bottom - top + 1, right - left + 1, fall / max(steps, 1)


def _judged(image: Array, ink: float, row: int, column: int, background: float) -> _Shape | None:
    """Judge the shape at this pixel as a letter.

    Look in ever larger windows, since most shapes are small.
    """
    for reach in (20, 60, TALLEST + 10):
        top, left = max(row - reach, 0), max(column - 2 * reach, 0)
        window = image[top : row + reach, left : column + 2 * reach]
        inked = (window - background) / (ink - background)
        labels = ndimage.label(inked > _STROKE_LEVEL, np.ones((3, 3)))[0]
        in_shape = labels == labels[row - top, column - left]
        if not (in_shape[[0, -1]].any() or in_shape[:, [0, -1]].any()):
            return _letter(inked, in_shape, top, left)
    return None


def _shapes_beside(image: Array, ink: float, bar: Box) -> list[_Shape]:
    """Find the shapes around a scale bar.

    Small smoothed letters never reach the full ink, so a bar's surroundings are searched.
    """
    reach = min(max(bar[2] - bar[0], bar[3] - bar[1], 60), TALLEST)
    top, left = max(bar[0] - reach, 0), max(bar[1] - 2 * reach, 0)
    window = image[top : bar[2] + reach, left : bar[3] + 2 * reach]
    background = float(np.nanmedian(window))
    if background == ink:
        return []
    inked = (window - background) / (ink - background)
    inked[bar[0] - top : bar[2] - top, bar[1] - left : bar[3] - left] = np.nan
    labels = ndimage.label(inked > _STROKE_LEVEL, np.ones((3, 3)))[0]
    shapes = []
    for number, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        if rows.stop - rows.start >= _LOWEST:
            first_row, first_column = max(rows.start - 6, 0), max(columns.start - 6, 0)
            near = slice(first_row, rows.stop + 6), slice(first_column, columns.stop + 6)
            in_shape = labels[near] == number
            if not (in_shape[[0, -1]].any() or in_shape[:, [0, -1]].any()):
                shapes.append(_letter(inked[near], in_shape, top + first_row, left + first_column))
    return [shape for shape in shapes if shape]


def _letter(inked: Array, in_shape: Array, top: int, left: int) -> _Shape | None:
    """Describe a shape, if it has the size, the sharp edge and the even ink of a letter.

    `inked` is 0 on the background and 1 in the ink, and `in_shape` marks one shape in it.
    """
    ((rows, columns),) = ndimage.find_objects(in_shape.view(np.uint8))
    height, width = rows.stop - rows.start, columns.stop - columns.start
    if not (_LOWEST <= height <= TALLEST and width <= _WIDEST * height):
        return None
    if not _PALEST < inked[in_shape].max() < 1.001:
        return None
    near = tuple(slice(max(extent.start - 6, 0), extent.stop + 6) for extent in (rows, columns))
    inked, in_shape = inked[near], in_shape[near]
    away = ndimage.distance_transform_edt(~in_shape)
    # The smoothed edges of the neighbouring letters are not this one's blur.
    is_free = ~ndimage.binary_dilation((inked > _STROKE_LEVEL) & ~in_shape) & np.isfinite(inked)
    ring, beyond = (
        inked[is_free & (low < away) & (away < high)] for low, high in ((1.9, 2.3), (3, 6))
    )
    if not (ring.size and beyond.size):
        return None
    noise = float(np.median(np.abs(beyond - np.median(beyond))))
    blur = np.median(ring) - np.median(beyond)
    if noise > _NOISIEST or blur > _SHOULDER + 4 * noise / np.sqrt(ring.size):
        return None
    depth = ndimage.distance_transform_edt(in_shape)
    stroke = 2 * float(depth.max()) - 1
    # Within a thick stroke the ink is even. Where it is not, an axon hangs on it.
    if stroke >= _THICK and np.mean(inked[depth >= 2] < 1 - _STEADY) > _UNEVEN_SHARE:
        return None
    if height > _STROKES_HIGH[1] * max(stroke, 1.5):
        return None
    # Across its main direction, a straight stroke spreads by a third of its width or less.
    spread = np.sqrt(max(np.linalg.eigvalsh(np.cov(np.nonzero(in_shape)))[0], 0))
    is_written = max(height, width) >= _STROKES_HIGH[0] * stroke and spread > 0.3 * stroke + 0.4
    box = top + rows.start, left + columns.start, top + rows.stop, left + columns.stop
    length = max(_SHORTEST_RULED, round(_RULED_SHARE * height))
    ruled = sum(
        _ruled_strokes(*pair, length, _STEADY + 5 * noise)
        for pair in ((inked, in_shape), (inked.T, in_shape.T))
    )
    return _Shape(box, bool(is_written), ruled * bool(is_written))


def _ruled_strokes(inked: Array, in_shape: Array, length: int, steady: float) -> int:
    """Count the upright strokes that keep one sharp cross-section through `length` rows."""
    if len(in_shape) < length:
        return 0
    change = np.ptp(sliding_window_view(inked, length, axis=0), axis=2)
    is_ruled = np.zeros(inked.shape[1], bool)
    for row in np.flatnonzero(((change < steady) & in_shape[: len(change)]).any(axis=1)):
        is_clear = (inked[row] < steady) & (change[row] < steady)
        for (across,) in ndimage.find_objects(ndimage.label(in_shape[row])[0]):
            left, right = across.start - 1, across.stop
            is_ruled[across] |= (
                is_clear[max(left - 1, 0) : left + 1].any()
                and is_clear[right : right + 2].any()
                and change[row, max(left, 0) : right + 1].max() < steady
                and inked[row, across].max() > _PALEST
            )
    return int(ndimage.label(is_ruled)[1])


def _lines(shapes: list[_Shape]) -> list[list[_Shape]]:
    """Group the shapes of like height that follow each other on one level."""
    lines: list[list[_Shape]] = []
    for shape in sorted(shapes, key=lambda shape: shape.box[1]):
        top, left, bottom, _ = shape.box
        for line in reversed(lines):
            last_top, _, last_bottom, last_right = line[-1].box
            low, high = sorted((bottom - top, last_bottom - last_top))
            is_level = min(abs(top - last_top), abs(bottom - last_bottom)) <= 1 + high / 20
            # A letter with a descender shares neither its top nor its foot with a digit.
            shared = min(bottom, last_bottom) - max(top, last_top)
            is_level |= (shape.ruled > 0 or high <= _TOO_SMALL_TO_RULE) and shared >= 0.65 * low
            if is_level and high <= 2 * low and left - last_right <= _WORD_GAP * high:
                line.append(shape)
                break
        else:
            lines.append([shape])
    return lines


def _gaps(box: Box, other: Box) -> tuple[int, int]:
    """Measure the gaps between two boxes, down and across. Overlaps are negative."""
    down, across = (max(box[n] - other[n + 2], other[n] - box[n + 2]) for n in (0, 1))
    return down, across


def _holds_long(box: Box, bar: Box) -> bool:
    height, width = bar[2] - bar[0], bar[3] - bar[1]
    is_long = max(height, width) > _STEM_ASPECT * min(height, width)
    return max(_gaps(box, bar)) < 0 and (is_long or united([box, bar]) == bar)


def _is_beside(text: Box, bar: Box) -> bool:
    return max(_gaps(text, bar)) <= _CAPTION_GAP * (text[2] - text[0])


def _is_in_corner(box: Box, frame: Box) -> bool:
    return all(
        min(box[n + 2] - frame[n], frame[n + 2] - box[n])
        < _CORNER_SHARE * (frame[n + 2] - frame[n])
        for n in (0, 1)
    )
