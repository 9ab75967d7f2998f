"""Find what was drawn into a micrograph, in its own pixels and band by band, and hide it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.axons import ANNOTATIONS_LEFT_OUT, POSSIBLE_SCALE_BAR
from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map, shares
from bidsapp.methods.axons._annotations.lettering import TALLEST, Box, find_lettering, united
from bidsapp.methods.axons._annotations.scale_bars import level_bars
from bidsapp.methods.axons._result import Annotation

BAR, LETTERING, POSSIBLE_BAR = "scale bar", "lettering", "possible scale bar"
# The values in one band of a projection.
_BAND_VALUES = 2e7
# The most values that are read at once, through all planes.
_READ_VALUES = 1e8
# A bar and its caption fit whole into some band.
_OVERLAP = 2 * TALLEST
# An image with fewer values than this is thresholded or drawn, and all its edges are hard.
_DRAWING_VALUES = 6
# Around a box, this takes in smoothed edges and outlines.
_MARGIN = 2
# No stroke of a letter is longer than this many times the letter's height.
_STEM = 1.5
# For the report's pictures of annotations. Sizes are in pixels.
_PICTURE_MARGIN = 24
_PICTURE_EDGE = 600
_MOST_PICTURES = 6


def find_annotations(image: Any, pixel_um: tuple[float, float]) -> list[Annotation]:
    """Find the scale bars and the lettering in an image.

    `image` has the shape (planes, rows, columns), and gives bands as ``image[:, a:b]``.
    """
    drawings: list[tuple[str, Box]] = []
    for top, views in _bands(image):
        for view in views:
            frame = -top, 0, image.shape[1] - top, image.shape[2]
            for kind, (first, left, last, right) in _in_view(view, frame):
                _add(drawings, kind, (first + top, left, last + top, right))
    return [
        Annotation(kind, box, pixel_um, _picture(image, box) if number < _MOST_PICTURES else None)
        for number, (kind, box) in enumerate(drawings)
    ]


class Unannotated:
    """The bands of `image`, with its certain annotations masked."""

    def __init__(self, image: Any, annotations: Sequence[Annotation]) -> None:
        self._image, self.shape = image, image.shape
        self._boxes = [
            _widened(drawing.box, _MARGIN) for drawing in annotations if drawing.is_left_out
        ]

    def __getitem__(self, index: tuple[slice, slice]) -> Any:
        band, first, last = self._image[index], index[1].start, index[1].stop
        boxes = [box for box in self._boxes if box[0] < last and box[2] > first]
        if not boxes:
            return band
        mask = np.ma.getmaskarray(band).copy()
        for top, left, bottom, right in boxes:
            mask[:, max(top - first, 0) : bottom - first, left:right] = True
        return np.ma.MaskedArray(np.ma.getdata(band), mask)


def describe(annotations: Sequence[Annotation]) -> Iterator[Finding]:
    """Give the findings that list the annotations."""

    def listed(some: list[Annotation]) -> str:
        parts = [
            f"{drawing.kind} of {max(drawing.size_um):.1f} µm at x = {drawing.corner_um[0]:.0f}, "
            f"y = {drawing.corner_um[1]:.0f} µm"
            for drawing in some[:_MOST_PICTURES]
        ]
        return "; ".join(parts) + (f"; {len(some)} in all" if len(some) > len(parts) else "")

    if left_out := [drawing for drawing in annotations if drawing.is_left_out]:
        yield ANNOTATIONS_LEFT_OUT.finding(annotations=listed(left_out))
    if doubtful := [drawing for drawing in annotations if not drawing.is_left_out]:
        yield POSSIBLE_SCALE_BAR.finding(bars=listed(doubtful))


def _bands(image: Any) -> Iterator[tuple[int, list[Array]]]:
    """Overlapping bands after their first row. Of a stack, the maximum and the minimum.

    Each band overwrites the one before.
    """
    planes, rows, columns = image.shape
    height = max(2 * _OVERLAP, int(_BAND_VALUES / columns))
    step = int(np.clip(_READ_VALUES / (planes * columns), 1, height))
    # One array serves all bands, because fresh memory costs as much as filling it.
    store = np.empty((min(planes, 2), min(height + _OVERLAP, rows), columns), np.float32)
    kept = store[:, :0]
    for top in range(0, rows, height):
        end, first = min(top + height, rows), top - kept.shape[1]
        views = store[:, : end - first]
        views[:, : top - first] = kept
        for start in range(top, end, step):
            stop = min(start + step, end)
            _project(image[:, start:stop], views[:, start - first : stop - first])
        yield first, list(views)
        kept = views[:, -_OVERLAP:].copy()


def _project(band: Any, result: Array) -> None:
    parts = [slice(rows.start, rows.stop) for rows in shares(range(band.shape[1]))]
    parallel_map(lambda rows: _project_part(band[:, rows], result[:, rows]), parts)


def _project_part(band: Any, result: Array) -> None:
    values = np.ma.getdata(band)
    with np.errstate(over="ignore"):
        result[:] = values if len(values) == 1 else (values.max(axis=0), values.min(axis=0))
    if values.dtype.kind == "f":
        result[~(np.abs(result) < 1e30)] = np.nan
    if np.ma.is_masked(band):
        result[:, band.mask.any(axis=0)] = np.nan


def _in_view(view: Array, frame: Box) -> Iterator[tuple[str, Box]]:
    low, high = parallel_map(lambda end: float(end.reduce(view, None)), [np.fmin, np.fmax])
    if not high > low:
        return
    span, is_drawing = high - low, _is_drawing(view)
    level, upright = parallel_map(
        lambda turned: level_bars(turned, span, is_drawing), [view, view.T]
    )
    bars = [(bar, (bar.top, bar.left, bar.bottom, bar.right)) for bar in level]
    bars += [(bar, (bar.left, bar.top, bar.right, bar.bottom)) for bar in upright]

    def written_in(ink: float) -> list[Box]:
        in_ink = [box for bar, box in bars if bar.ink == ink]
        return find_lettering(view, ink, span, in_ink, frame, is_drawing)

    inks = sorted({low, high, *(bar.ink for bar, _ in bars)})
    lines = [line for some in parallel_map(written_in, inks) for line in some]
    for bar, box in bars:
        # The stem of a large letter is a rectangle too.
        length = max(box[2] - box[0], box[3] - box[1])
        if not any(_overlap(box, line) and length <= _STEM * (line[2] - line[0]) for line in lines):
            reach = [_widened(line, 3 * (line[2] - line[0])) for line in lines]
            is_certain = bar.is_certain or any(_overlap(box, around) for around in reach)
            yield (BAR if is_certain else POSSIBLE_BAR), box
    yield from ((LETTERING, line) for line in lines)


def _is_drawing(view: Array) -> bool:
    for stride in (16, 1):
        values = view[::stride, ::stride].ravel()
        values = values[np.isfinite(values)]
        for _ in range(_DRAWING_VALUES - 1):
            values = values[values != values[0]] if values.size else values
        if values.size:
            return False
    return True


def _add(drawings: list[tuple[str, Box]], kind: str, box: Box) -> None:
    """Add a drawing, and merge it with those of its kind that it overlaps.

    The same thing turns up in both projections, and in two bands.
    """
    for other_kind, other in drawings.copy():
        if (kind == LETTERING) == (other_kind == LETTERING) and _overlap(box, other):
            drawings.remove((other_kind, other))
            kind, box = BAR if BAR in (kind, other_kind) else kind, united([box, other])
    drawings.append((kind, box))


def _overlap(box: Box, other: Box) -> bool:
    return all(box[n] < other[n + 2] and other[n] < box[n + 2] for n in (0, 1))


def _widened(box: Box, by: int) -> Box:
    return max(box[0] - by, 0), max(box[1] - by, 0), box[2] + by, box[3] + by


def _picture(image: Any, box: Box) -> tuple[Box, Array]:
    top, left, bottom, right = _widened(box, _PICTURE_MARGIN)
    bottom, right = min(bottom, image.shape[1], top + _PICTURE_EDGE), min(right, image.shape[2])
    band = image[:, top:bottom][:, :, left:right]
    views = np.empty((min(len(band), 2), *band.shape[1:]), np.float32)
    _project(band, views)
    # Of the two projections, the one in which the drawing stands out more.
    view = max(views, key=lambda projection: np.ma.masked_invalid(projection).std(dtype=float) or 0)
    stride = -(-view.shape[1] // _PICTURE_EDGE)
    return (top, left, bottom, right), view[::stride, ::stride]
