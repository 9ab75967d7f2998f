"""Rows of slices with contours or colours on them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.report.palette import REGIONS
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.section import section
from bidsapp.volume.grid import Grid, Volume, rotation_of, transform_points
from bidsapp.volume.orientation import PLANES
from bidsapp.volume.resample import Sampler

_WIDTH_PX, _DPI = 1800, 100
_PIXEL_MM = 0.5
EDGE_LETTERS = {"axial": "LR", "coronal": "LR", "sagittal": "PA"}


@dataclass(frozen=True, eq=False)
class Contour:
    """A line where `volume` crosses `level`."""

    volume: Volume
    colour: str
    level: float = 0.5


@dataclass(frozen=True, eq=False)
class Outline:
    """A line where a mesh, in world coordinates, crosses the slice."""

    mesh: Mesh
    colour: str


@dataclass(frozen=True, eq=False)
class Cut:
    """A plane, and where along the view's box it lies, from 0 to 1.

    A sagittal cut names its side from its position, which needs a box around the whole brain.
    """

    plane: str
    position: float
    names_side: bool = True


@dataclass(frozen=True, eq=False)
class View:
    """A box in an upright frame, which `to_world` places in the image."""

    to_world: Array
    low_mm: Array
    high_mm: Array

    @classmethod
    def upright(cls, points_mm: Array, template_to_world: Array, margin_mm: float) -> "View":
        """Frame world points (N, 3), turned as the template is but not stretched."""
        to_world = np.eye(4)
        to_world[:3, :3] = rotation_of(template_to_world)
        turned_mm = points_mm @ to_world[:3, :3]
        return cls(to_world, turned_mm.min(axis=0) - margin_mm, turned_mm.max(axis=0) + margin_mm)

    def sampler(self, cut: Cut) -> Sampler:
        through, across, up = PLANES[cut.plane]
        size_mm = self.high_mm - self.low_mm
        matrix = np.zeros((4, 4))
        matrix[through, 0], matrix[up, 1], matrix[across, 2] = 1, _PIXEL_MM, _PIXEL_MM
        matrix[:, 3] = *self.low_mm, 1
        matrix[through, 3] += cut.position * size_mm[through]
        shape = (1, int(size_mm[up] / _PIXEL_MM), int(size_mm[across] / _PIXEL_MM))
        return Sampler(Grid(shape, matrix), self.to_world)


def grey_window(anatomy: Array, wm_values: Array) -> tuple[float, float]:
    """The intensities to draw black and white."""
    black, wm = float(np.quantile(anatomy[::2, ::2, ::2], 0.01)), float(np.median(wm_values))
    return black, wm + 0.25 * (wm - black)


def region_colours() -> Array:
    """The table of RGBA colours for FreeSurfer's label numbers."""
    table = np.zeros((max(aseg.NAMES) + 1, 4), np.float32)
    for numbers, colour in REGIONS.values():
        table[list(numbers)] = to_rgba(colour, 0.55)
    return table


def draw_slices(
    anatomy: Volume,
    window: tuple[float, float],
    view: View,
    cuts: Sequence[Cut],
    *,
    contours: Sequence[Contour] = (),
    outlines: Sequence[Outline] = (),
    labels: tuple[Volume, Array] | None = None,
    width_px: int = _WIDTH_PX,
) -> bytes:
    """Draw one row of slices as WebP. `labels` is a label image and its table of RGBA colours."""
    samplers = [view.sampler(cut) for cut in cuts]
    widths = [sampler.target.shape[2] for sampler in samplers]
    height = max(sampler.target.shape[1] for sampler in samplers)
    figure = Figure((width_px / _DPI, width_px / _DPI * height / sum(widths)), _DPI, facecolor="k")
    layout = {"wspace": 0, "left": 0, "right": 1, "bottom": 0, "top": 1}
    panels = figure.subplots(1, len(cuts), squeeze=False, width_ratios=widths, gridspec_kw=layout)[
        0
    ]
    for axes, cut, sampler in zip(panels, cuts, samplers, strict=True):
        grey = (sampler.linear(anatomy, window[0])[0] - window[0]) / (window[1] - window[0])
        picture = np.repeat(np.clip(grey, 0, 1)[..., None], 3, axis=2)
        if labels:
            colours = labels[1][sampler.labels(labels[0])[0]]
            picture += colours[..., 3:] * (colours[..., :3] - picture)
        axes.imshow((255 * picture).astype(np.uint8), origin="lower", interpolation="bilinear")
        for contour in contours:
            values = sampler.linear(contour.volume)[0]
            if values.min() < contour.level < values.max():
                axes.contour(values, [contour.level], colors=contour.colour, linewidths=0.95)
        to_pixels = np.linalg.inv(sampler.affine @ sampler.target.voxel_to_world)
        for outline in outlines:
            heights = outline.mesh.vertices @ to_pixels[0, :3] + to_pixels[0, 3]
            lines = transform_points(to_pixels, section(outline.mesh, heights))[..., :0:-1]
            axes.add_collection(LineCollection(list(lines), colors=outline.colour, lw=1.15), False)
        style = {
            "color": "w",
            "size": min(15, width_px / 40),
            "ha": "center",
            "va": "top",
            "transform": axes.transAxes,
        }
        style["path_effects"] = [withStroke(linewidth=3, foreground="k")]
        for x, letter in zip((0.05, 0.95), EDGE_LETTERS[cut.plane], strict=True):
            axes.text(x, 0.97, letter, **style)
        if cut.plane == "sagittal" and cut.names_side:
            axes.text(0.86, 0.09, "left" if cut.position < 0.5 else "right", **style)
        axes.set_axis_off()
    return as_webp(figure)


def as_webp(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", pil_kwargs={"quality": 90, "method": 1})
    return buffer.getvalue()
