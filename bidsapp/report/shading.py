"""Shaded views of surfaces, drawn without a display."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bidsapp.compute.arrays import Array
from bidsapp.report.slices import as_webp
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import front_view

# Rows: the directions that point right, up and at the viewer.
_FROM_SIDE = {
    "left": np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]),
    "right": np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "above": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
}
_LIGHT = np.array([-0.25, 0.35, 0.9])
_WIDTH_PX, _DPI = 1800, 100


class Mark(NamedTuple):
    """A dot on a mesh, which shows unless the mesh's `normal` there faces away."""

    place: Array
    normal: Array
    colour: str
    size_px: int
    label: str


@dataclass(frozen=True, eq=False)
class Panel:
    """An upright mesh seen from "left", "right" or "above". `colours` are (V, 3) or (1, 3)."""

    mesh: Mesh
    colours: Array
    seen_from: str
    title: str
    marks: Sequence[Mark] = ()


def draw_surfaces(
    panels: Sequence[Panel], columns: int, scale: tuple[ScalarMappable, str] | None = None
) -> bytes:
    """Draw a sheet of views at one size, as WebP. `scale` is a colour bar and its label."""
    extent = np.max(
        [
            np.ptp(panel.mesh.vertices[::8] @ _FROM_SIDE[panel.seen_from].T, axis=0)
            for panel in panels
        ],
        axis=0,
    )
    width = _WIDTH_PX // columns
    pixels_per_mm = 0.94 * width / extent[0]
    shape = width, int(1.04 * extent[1] * pixels_per_mm)
    row_px = shape[1] + 40
    height_px = -(-len(panels) // columns) * row_px + (90 if scale else 0)
    figure = Figure((_WIDTH_PX / _DPI, height_px / _DPI), _DPI)
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        left, low = column * width, height_px - (row + 1) * row_px
        figure.figimage(_render(panel, shape, pixels_per_mm), left, low, origin="lower")
        above = (left + width / 2) / _WIDTH_PX, (low + shape[1] + 8) / height_px
        figure.text(*above, panel.title, size=15, ha="center")
        _draw_marks(figure, panel, np.add((left, low), np.divide(shape, 2)), pixels_per_mm)
    if scale:
        bar = figure.add_axes((0.35, 63 / height_px, 0.3, 18 / height_px))
        figure.colorbar(scale[0], bar, orientation="horizontal").set_label(scale[1], size=14)
        bar.tick_params(labelsize=13)
    return as_webp(figure)


def _draw_marks(figure: Figure, panel: Panel, middle_px: Array, pixels_per_mm: float) -> None:
    if not panel.marks:
        return
    turn = _FROM_SIDE[panel.seen_from]
    seen_mm = panel.mesh.vertices[::8] @ turn.T
    middle_mm = (seen_mm.min(axis=0) + seen_mm.max(axis=0)) / 2
    for mark in (mark for mark in panel.marks if mark.normal @ turn[2] > -0.1):
        place_px = middle_px + (turn @ mark.place - middle_mm)[:2] * pixels_per_mm
        x, y = place_px / figure.bbox.size
        size_pt = mark.size_px * 72 / _DPI
        figure.add_artist(Line2D([x], [y], marker="o", ms=size_pt, color=mark.colour, mew=0))
        # At the outline, labels would lie on top of each other.
        if mark.label and mark.normal @ turn[2] > 0.25:
            above = y + 0.7 * mark.size_px / figure.bbox.height
            figure.text(x, above, mark.label, size=12, weight="bold", ha="center")


def _render(panel: Panel, shape: tuple[int, int], pixels_per_mm: float) -> Array:
    # Twice the size, averaged down, smooths the outlines.
    points = panel.mesh.vertices @ (_FROM_SIDE[panel.seen_from].T * 2 * pixels_per_mm)
    points += (*shape, 0) - (points[::8].min(axis=0) + points[::8].max(axis=0)) / 2
    mesh = panel.mesh.moved_to(points)
    lit = panel.colours * (0.3 + 0.7 * np.clip(mesh.normals() @ _LIGHT, 0, 1))[:, None]
    picture = front_view(mesh, lit, (2 * shape[0], 2 * shape[1]), 1.0)
    rows = picture[::2] + picture[1::2]
    return np.asarray(255 / 4 * (rows[:, ::2] + rows[:, 1::2]).transpose(1, 0, 2), np.uint8)
