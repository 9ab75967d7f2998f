"""The fibres stage's pictures."""

import io

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres import FibreResult, Regions, Slab
from bidsapp.report import palette
from bidsapp.report.face import Face
from bidsapp.report.slices import (
    EDGE_LETTERS,
    Contour,
    Cut,
    View,
    as_webp,
    draw_slices,
    region_colours,
)
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.histogram import isodata
from bidsapp.volume.orientation import to_ras_order
from bidsapp.volume.resample import Sampler

_CUTS = [Cut("axial", 0.4), Cut("axial", 0.62), Cut("coronal", 0.45), Cut("sagittal", 0.42)]
# Through the temporal poles and the orbital cortex, which the field moves most.
_DISTORTED_CUTS = [
    Cut("axial", 0.3),
    Cut("axial", 0.45),
    Cut("sagittal", 0.46),
    Cut("sagittal", 0.75),
]
_PROFILE_MM = 20.0
_WHITE_FA = 0.75
_OUTLINED_FA = 0.3
_BAR_MM = 10


def on_slab(slab: Slab, stack: Array, grid: Grid, step: int = 1) -> Array:
    """Images (C, X, Y, Z) in the slab's pixels or `step` times as large, as (rows, columns, C)."""
    rows, columns = slab.brightness.shape
    target = Grid((1, rows, columns), slab.pixel_to_world).with_shape(
        (1, rows // step, columns // step)
    )
    return np.moveaxis(Sampler(target).channels(stack, grid, 0.0)[:, 0], 0, -1)


def colour_fa(fibres: FibreResult) -> Array:
    """Red, green and blue (3, X, Y, Z) from 0 to 255."""
    colours = np.abs(fibres.principal) * np.minimum(fibres.fa / _WHITE_FA, 1)[..., None]
    return np.ascontiguousarray(255 * np.moveaxis(colours, -1, 0))


def labelled(picture: Array, slab: Slab, plane: str, kind: str) -> bytes:
    """A "png" or "webp" file with the sides and a scale bar in the corners."""
    image = Image.fromarray(picture.astype(np.uint8))
    draw, size = ImageDraw.Draw(image), max(10, round(max(image.size) / 45))
    font, grey = ImageFont.load_default(size), (200, 200, 200)
    draw.text((size / 2, size / 3), EDGE_LETTERS[plane][0], grey, font)
    draw.text((image.width - size / 2, size / 3), EDGE_LETTERS[plane][1], grey, font, anchor="ra")
    width_mm = slab.brightness.shape[1] * float(np.linalg.norm(slab.pixel_to_world[:3, 2]))
    bar = image.width * _BAR_MM / width_mm
    bottom = image.height - size / 2
    draw.line((size / 2, bottom, size / 2 + bar, bottom), grey, 2)
    small = ImageFont.load_default(0.7 * size)
    draw.text((size / 2, bottom - 4), f"{_BAR_MM} mm", grey, small, anchor="ls")
    buffer = io.BytesIO()
    image.save(buffer, kind, quality=82, method=0, compress_level=3)
    return buffer.getvalue()


def draw_checks(
    fibres: FibreResult, t1w: Volume | None, regions: Regions | None
) -> dict[str, bytes]:
    """Draw the report's checks. `t1w` runs from 0 to 1, and is registered to the series."""
    grid = Grid(fibres.fa.shape, fibres.voxel_to_world)
    brain = to_ras_order(Volume(fibres.mask, grid))
    view = View.upright(grid.points_mm(fibres.mask), np.eye(4), 12.0)
    b0, fa = Volume(np.sqrt(np.maximum(fibres.b0, 0)), grid), Volume(fibres.fa, grid)
    window = 0.0, float(np.quantile(b0.data[fibres.mask], 0.99))
    mask = Contour(Volume(fibres.mask, grid), palette.LINES["mask"])
    face = Face.before(mask.volume, np.eye(3))
    b0 = face.hidden_in(b0)
    figures = {"dwimask": draw_slices(b0, window, view, _CUTS, contours=[mask])}
    if t1w:
        outline = Contour(fa, palette.LINES["pial"], _OUTLINED_FA)
        figures["dwiregistration"] = draw_slices(t1w, (0.0, 1.0), view, _CUTS, contours=[outline])
    if fibres.distorted_b0 is not None:
        lines = _t1w_contours(t1w, brain) if t1w else [mask]
        before = face.hidden_in(
            to_ras_order(Volume(np.sqrt(np.maximum(fibres.distorted_b0, 0)), grid))
        )
        for name, image in (("dwibefore", before), ("dwiafter", b0)):
            figures[name] = draw_slices(image, window, view, _DISTORTED_CUTS, contours=lines)
    if regions:
        labels = Volume(regions.labels, brain.grid), region_colours()
        figures["dwiregions"] = draw_slices(fa, (0.0, _WHITE_FA), view, _CUTS, labels=labels)
    if fibres.motion_mm is not None:
        curves = {"Head": fibres.motion_mm}
        if fibres.eddy_mm is not None:
            curves["Eddy currents"] = fibres.eddy_mm
        top_mm = max(2.0, 1.1 * float(np.nanmax(list(curves.values()))))
        mended = sorted({volume for volume, _ in fibres.replaced_slices})
        figures["dwimotion"] = _by_volume(curves, "Displacement, mm", (0, top_mm), mended)
    if fibres.gain_changes:
        figures["dwigain"] = _by_volume({"Gain": fibres.gain}, "Gain", None, [])
    return figures


def _t1w_contours(t1w: Volume, mask: Volume) -> list[Contour]:
    """Where the T1w passes from CSF to grey matter, and from that to white."""
    brain = Sampler(t1w.grid).linear(mask) > 0.5
    level = weighted_gaussian(t1w.data, brain, _PROFILE_MM, t1w.grid.spacing_mm)
    flat = gaussian(t1w.data / np.maximum(level, 0.1), 0.8, t1w.grid.spacing_mm)
    csf, gm, wm = isodata(flat[brain], 3)
    return [
        Contour(Volume(flat, t1w.grid), palette.LINES[name], float(height))
        for name, height in (("pial", (csf + gm) / 2), ("white", (gm + wm) / 2))
    ]


def _by_volume(
    curves: dict[str, Array], label: str, limits: tuple[float, float] | None, marked: list[int]
) -> bytes:
    figure = Figure((12, 2.4), 100)
    axes = figure.add_axes((0.06, 0.2, 0.93, 0.66))
    for name, values in curves.items():
        axes.plot(np.arange(len(values)), values, ".-", label=name)
    if marked:
        axes.plot(marked, np.zeros(len(marked)), "k^", clip_on=False, label="Slices replaced")
    if len(curves) > 1 or marked:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
    axes.set(xlabel="Volume", ylabel=label, ylim=limits)
    axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    return as_webp(figure)
