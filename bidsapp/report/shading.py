"""Shaded views of surfaces, drawn without a display."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from bidsapp.report.slices import as_webp
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import front_view
from bidsapp.volume.arrays import Array
from bidsapp.volume.threads import side_by_side

# Rows: the directions that point right, up and at the viewer.
_FROM_SIDE = {
    "left": np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]),
    "right": np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
}
_LIGHT = np.array([-0.25, 0.35, 0.9])
_WIDTH_PX, _DPI = 1800, 100


@dataclass(frozen=True, eq=False)
class Panel:
    """An upright mesh seen from the "left" or "right". `colours` are RGB, (V, 3) or (1, 3)."""

    mesh: Mesh
    colours: Array
    seen_from: str
    title: str


def draw_surfaces(
    panels: Sequence[Panel], columns: int, scale: tuple[ScalarMappable, str] | None = None
) -> bytes:
    """A sheet of views at one size, as WebP. `scale` is a colour bar and its label."""
    extent = np.max([np.ptp(panel.mesh.vertices[::8], axis=0) for panel in panels], axis=0)
    width = _WIDTH_PX // columns
    pixels_per_mm = 0.94 * width / extent[1]
    shape = width, int(1.04 * extent[2] * pixels_per_mm)
    rows = -(-len(panels) // columns)
    height_px = rows * (shape[1] + 40) + (90 if scale else 0)
    figure = Figure((_WIDTH_PX / _DPI, height_px / _DPI), _DPI)
    bottom = 90 / height_px if scale else 0
    row_height = (1 - bottom) / rows
    middle = len(panels) // 2
    first, second = side_by_side(
        lambda half: [_render(panel, shape, pixels_per_mm) for panel in half],
        [panels[:middle], panels[middle:]],
    )
    for number, (panel, picture) in enumerate(zip(panels, first + second, strict=True)):
        row, column = divmod(number, columns)
        corner = column / columns, 1 - (row + 1) * row_height
        axes = figure.add_axes((*corner, 1 / columns, shape[1] / height_px))
        axes.imshow(picture, origin="lower", interpolation="nearest")
        axes.set_title(panel.title, size=15)
        axes.set_axis_off()
    if scale:
        bar = figure.add_axes((0.35, 0.7 * bottom, 0.3, 0.2 * bottom))
        figure.colorbar(scale[0], bar, orientation="horizontal").set_label(scale[1], size=14)
        bar.tick_params(labelsize=13)
    return as_webp(figure)


def _render(panel: Panel, shape: tuple[int, int], pixels_per_mm: float) -> Array:
    # Twice the size, averaged down, smooths the outlines.
    points = panel.mesh.vertices @ _FROM_SIDE[panel.seen_from].T * 2 * pixels_per_mm
    points += (*shape, 0) - (points.min(axis=0) + points.max(axis=0)) / 2
    mesh = panel.mesh.moved_to(points)
    seen, weights = front_view(mesh, (2 * shape[0], 2 * shape[1]))
    lit = panel.colours * (0.3 + 0.72 * np.clip(mesh.normals() @ _LIGHT, 0, 1))[:, None]
    picture, covered = np.ones((*seen.shape, 3), np.float32), seen >= 0
    picture[covered] = np.einsum("nk,nkc->nc", weights[covered], lit[mesh.faces[seen[covered]]])
    small = (picture[::2, ::2] + picture[1::2, ::2] + picture[::2, 1::2] + picture[1::2, 1::2]) / 4
    return np.asarray(255 * small.clip(0, 1).transpose(1, 0, 2), np.uint8)
