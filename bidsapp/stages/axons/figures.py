"""The axons stage's pictures: of one section, of an animal's stack and of groups of animals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.patheffects import withStroke

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons import AxonResult, Layout, PinWheel, Sholl, Traces
from bidsapp.report.palette import AXON_LINES
from bidsapp.report.slices import as_webp

_MOST_LINES = 30_000
_SMOOTH_ORDER = 3
# More marks than these would hide the traces.
_MOST_MARKS = 600
_BODY, _BRANCH_POINT, _TIP = "#00d060", "#ffe14d", "#c060ff"
_COLOUR = "#1e78d2"
_DIRECTIONS = 12
_SHOLL_LABELS: dict[str, Any] = {"xlabel": "Radius, µm", "ylabel": "Crossings"}


def draw_axon_figures(axons: AxonResult, layout: Layout, wheel: PinWheel) -> dict[str, bytes]:
    """Draw a section's traces and PinWheel, and any depth and annotations, by name."""
    height_um, width_um = np.array(axons.shape) * axons.pixel_um
    figure = Figure((14, float(np.clip(14 * height_um / width_um, 3, 14))), 110, facecolor="k")
    axes = figure.add_axes((0, 0, 1, 1))
    _show(axes, axons, axons.overview, (0.0, 0.0), axons.overview_um, axons.traces)
    _mark_layout(axes, layout)
    figures = {"traces": as_webp(figure), "pinwheel": _draw_wheel(wheel, layout)}
    crops = axons.crops or ((0.0, 0.0, axons.overview),)
    figure = Figure((14, 14 * (2 / 3 if axons.crops else 0.5)), 110, facecolor="k")
    margins = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0.01, "hspace": 0.01}
    grid = figure.subplots(*((2, 3) if axons.crops else (1, 2)), gridspec_kw=margins).reshape(2, -1)
    for panel in grid.flat:
        panel.set_axis_off()
    for (x_um, y_um, image), pair in zip(crops, grid.T, strict=False):
        for panel, traces in zip(pair, (None, axons.traces), strict=True):
            _show(panel, axons, image, (x_um, y_um), axons.pixel_um, traces)
    figures["crops"] = as_webp(figure)
    if axons.traces_3d:
        figures["depth"] = _draw_depth(axons.traces_3d)
    if axons.annotations:
        figures["annotations"] = _draw_annotations(axons)
    return figures


def draw_polar(axes: Any, values: Array, ring_um: float, **style: Any) -> Any:
    """Draw cells (rings, 24) on polar axes. NaN stays grey."""
    fine = np.ma.masked_invalid(np.repeat(values, 4, axis=1))
    angles, radii = np.linspace(0, 2 * np.pi, 97), np.arange(len(values) + 1) * ring_um
    axes.set(facecolor="0.88", ylim=(0, radii[-1]))
    axes.tick_params(labelsize=8)
    mesh = axes.pcolormesh(angles, radii, fine, **style)
    axes.grid(alpha=0.3)
    return mesh


def draw_barrels(axes: Any, outlines_um: Mapping[str, Array]) -> None:
    """Draw complex outlines on polar axes."""
    for name, outline in outlines_um.items():
        closed = np.append(outline, outline[0])
        axes.plot(np.angle(closed), np.abs(closed), color="0.35", lw=0.8, scaley=False)
        middle = outline.mean()
        style = {"size": 8, "ha": "center", "va": "center", "clip_on": True, "parse_math": False}
        axes.text(np.angle(middle), abs(middle), name, **style)


def draw_stack(depths: list[float], contours_um: Array, unit: str) -> bytes:
    """Draw the contours' surface through one animal's sections."""
    figure = Figure((9, 5.5), 130)
    axes: Any = figure.add_subplot(projection="3d")
    angles = np.radians(np.arange(25) * 15 + 7.5)
    radii = np.column_stack([contours_um, contours_um[:, 0]])
    heights = np.broadcast_to(np.array(depths)[:, None], radii.shape)
    axes.plot_surface(radii * np.cos(angles), radii * np.sin(angles), heights, cmap="viridis")
    axes.set(xlabel="Towards 0°, µm", ylabel="Towards 90°, µm", zlabel=unit)
    axes.invert_zaxis()
    return as_webp(figure)


def _show(
    axes: Axes,
    axons: AxonResult,
    image: Array,
    corner_um: tuple[float, float],
    pixel_um: float,
    traces: Traces | None,
) -> None:
    left, top = corner_um
    width_um, height_um = image.shape[1] * pixel_um, image.shape[0] * pixel_um
    seen = image[np.isfinite(image)][:: image.size // 200_000 + 1]
    low, high = np.quantile(seen, (0.005, 0.998)) if seen.size else (0, 1)
    greys = colormaps["gray_r" if axons.polarity == "dark" else "gray"]
    picture = greys.with_extremes(bad=AXON_LINES["Not analysed"])(
        np.clip((image - low) / max(high - low, 1e-12), 0, 1), bytes=True
    )
    if traces:
        inside = (traces.points_um[:, :2] - np.array(corner_um, np.float32)) / np.float32(pixel_um)
        is_inside = ((inside >= 0) & (inside < image.shape[::-1])).all(axis=1)
        steps = traces.steps[is_inside[traces.steps[:, 0]]]
        if len(steps) > _MOST_LINES:
            columns, rows = inside[is_inside].astype(np.int32).T
            picture[rows, columns, :3] = list(bytes.fromhex(AXON_LINES["Traces"][1:]))
        else:
            lines = np.pad(
                traces.points_um[steps, :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan
            )
            axes.plot(*lines.reshape(-1, 2).T, color=AXON_LINES["Traces"], lw=0.9)
    limits = left, left + width_um, top + height_um, top
    if traces:
        _mark_arbor(axes, axons, np.array([corner_um, limits[1:3]]))
    axes.imshow(
        picture, extent=limits, interpolation="nearest" if pixel_um == axons.pixel_um else None
    )
    bar_um = 10 ** np.floor(np.log10(width_um / 4))
    x, y, outlined = (
        left + 0.03 * width_um,
        top + 0.96 * height_um,
        [withStroke(linewidth=3, foreground="k")],
    )
    axes.plot(
        [x, x + bar_um],
        [y, y],
        "w",
        lw=3,
        path_effects=[withStroke(linewidth=6, foreground="k")],
        solid_capstyle="butt",
    )
    axes.annotate(
        f"{bar_um:g} µm",
        (x, y),
        (0, 6),
        textcoords="offset points",
        color="w",
        size=13,
        path_effects=outlined,
    )
    axes.axis(limits)
    axes.set_axis_off()


def _mark_arbor(axes: Axes, axons: AxonResult, box_um: Array) -> None:
    """Mark the cell bodies, branch points and tips between two corners' x and y."""
    for body in axons.cell_bodies or ():
        (x, y, _), radius_um = body.centre_um, body.diameter_um / 2
        if (np.abs((x, y) - box_um.mean(axis=0)) < np.ptp(box_um, axis=0) / 2 + radius_um).all():
            axes.add_artist(Circle((x, y), radius_um, fill=False, ec=_BODY, lw=1.5))
    marks = [
        xyz[((xyz[:, :2] >= box_um[0]) & (xyz[:, :2] <= box_um[1])).all(axis=1), :2]
        for xyz in (axons.arbor.branch_points_um, axons.arbor.tips_um)
    ]
    if sum(map(len, marks)) <= _MOST_MARKS:
        for points_um, colour in zip(marks, (_BRANCH_POINT, _TIP), strict=True):
            axes.plot(*points_um.T, "o", color=colour, ms=3.5, mec="k", mew=0.4)


def _mark_layout(axes: Axes, layout: Layout) -> None:
    (x, y), colour = layout.centre_um, AXON_LINES["PinWheel"]
    reach_um = 0.12 * max(
        abs(float(np.diff(limits)[0])) for limits in (axes.get_xlim(), axes.get_ylim())
    )
    for degrees in (0, 90):
        angle = np.radians(layout.axis_degrees + (-degrees if layout.clockwise else degrees))
        tip = x + reach_um * np.cos(angle), y - reach_um * np.sin(angle)
        axes.annotate(
            f"{degrees}°",
            (x, y),
            tip,
            color=colour,
            size=14,
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "-", "color": colour},
        )
    for outline in layout.barrels_um.values():
        axes.plot(*np.vstack([outline, outline[:1]]).T, color=colour, lw=0.8)


def _draw_wheel(wheel: PinWheel, layout: Layout) -> bytes:
    rings = int(np.flatnonzero(wheel.area_um2.any(axis=1)).max(initial=0)) + 1
    length_um, area_um2 = wheel.length_um[:rings], wheel.area_um2[:rings]
    figure = Figure((14, 4.6), 120, layout="constrained")
    covered = np.where(area_um2 > 0, 1.0, np.nan)
    density = 1000 * covered * length_um / np.maximum(area_um2, 1e-9)
    angles = np.radians(np.arange(25) * 15 + 7.5)
    for number, (values, label) in enumerate(
        ((covered * length_um, "Length, µm"), (density, "Density, mm/mm²")), 1
    ):
        axes = figure.add_subplot(1, 3, number, projection="polar")
        top = np.nanquantile(values, 0.99) if area_um2.any() else 1
        mesh = draw_polar(axes, values, wheel.ring_um, cmap="Reds", vmin=0, vmax=max(top, 1e-9))
        figure.colorbar(mesh, shrink=0.7, label=label)
        if number == 1:
            smooth = sum(
                wheel.fourier[order] * np.exp(2j * np.pi * order * np.arange(241) / 240)
                for order in range(-_SMOOTH_ORDER, _SMOOTH_ORDER + 1)
            )
            axes.plot(angles, np.append(wheel.contour_um, wheel.contour_um[0]), "k", lw=1.2)
            axes.plot(
                np.linspace(angles[0], angles[-1], 241),
                np.maximum(np.real(np.asarray(smooth)), 0) / 24**0.5,
                "--",
                color="#1e78d2",
            )
        else:
            draw_barrels(
                axes, {name: layout.upright(points) for name, points in layout.barrels_um.items()}
            )
    axes = figure.add_subplot(1, 3, 3)
    radii_um = (np.arange(rings) + 0.5) * wheel.ring_um
    for first, name in ((0, "Row, 180° to 0°"), (90, "Arc, 270° to 90°")):
        back, forth = (wheel.profile_um(degrees)[:rings] for degrees in (first + 180, first))
        axes.plot([*-radii_um[::-1], *radii_um], [*back[::-1], *forth], ".-", label=name)
    axes.set(xlabel="From the centre, µm", ylabel="Length within 15°, µm")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return as_webp(figure)


def _draw_annotations(axons: AxonResult) -> bytes:
    shown = [(drawing, *drawing.picture) for drawing in axons.annotations if drawing.picture]
    rows = -(-len(shown) // 3)
    figure = Figure((14, 2.6 * rows), 110, layout="constrained")
    for number, (drawing, (top, left, bottom, right), values) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, min(len(shown), 3), number)
        greys = colormaps["gray"].with_extremes(bad=AXON_LINES["Not analysed"])
        axes.imshow(values, greys, extent=(left, right, bottom, top), interpolation="nearest")
        corner = drawing.box[1] - 2, drawing.box[0] - 2
        width, height = drawing.box[3] - corner[0] + 2, drawing.box[2] - corner[1] + 2
        axes.add_patch(Rectangle(corner, width, height, fill=False, ec=AXON_LINES["PinWheel"]))
        fate = "left out" if drawing.is_left_out else "traced"
        axes.set_title(f"{drawing.kind.capitalize()}, {max(drawing.size_um):.1f} µm long: {fate}")
        axes.set_axis_off()
    return as_webp(figure)


def _draw_depth(traces: Traces) -> bytes:
    figure = Figure((14, 6), 110, layout="constrained")
    segments = traces.points_um[traces.steps[:: len(traces.steps) // _MOST_LINES + 1]]
    for axes, down in zip(figure.subplots(1, 2), (1, 2), strict=True):
        lines = LineCollection(
            list(segments[..., [0, down]]), array=segments[:, 0, 2], cmap="turbo"
        )
        axes.add_collection(lines)
        axes.set(aspect="equal", adjustable="datalim", xlabel="x, µm", ylabel=f"{'xyz'[down]}, µm")
        axes.invert_yaxis()
    figure.colorbar(lines, label="Depth, µm")
    return as_webp(figure)


def draw_arbor(axons: AxonResult, layout: Layout, sholl: Sholl) -> bytes:
    """Draw the Sholl profile, and the histograms of the segments' lengths and of directions."""
    figure = Figure((14, 4), 110)
    figure.subplots_adjust(left=0.05, right=0.99, bottom=0.13, top=0.87)
    profile, lengths = figure.add_subplot(1, 3, 1), figure.add_subplot(1, 3, 2)
    profile.plot(sholl.radii_um, sholl.crossings, ".-", color=_COLOUR)
    profile.set(title="Sholl profile", **_SHOLL_LABELS)
    profile.set_ylim(bottom=0)
    lengths.stairs(*np.histogram(axons.arbor.lengths_um, 30), fill=True, color=_COLOUR)
    lengths.set(title="Segments", xlabel="Length, µm", ylabel="Number")
    for axes in (profile, lengths):
        axes.spines[["top", "right"]].set_visible(False)
    traces = axons.traces
    steps = traces.steps[:: len(traces.steps) // 200_000 + 1]
    moves_um = np.subtract(*(layout.upright(traces.points_um[ends]) for ends in steps.T))
    # Each bin is centred on its direction, since the axes of the image are common ones.
    width = np.pi / _DIRECTIONS
    bins = np.round(np.angle(moves_um) / width).astype(int) % _DIRECTIONS
    sums_um = np.bincount(bins, np.abs(moves_um), _DIRECTIONS)
    rose = figure.add_subplot(1, 3, 3, projection="polar")
    percent = np.tile(100 * sums_um / (sums_um.sum() or 1), 2)
    edges = width * (np.arange(2 * _DIRECTIONS)[:, None] + (-0.5, 0.5))
    rose.fill(edges.ravel(), percent.repeat(2), color=_COLOUR)
    rose.set_ylim(bottom=0)
    rose.set_title("Direction, % of the length")
    rose.tick_params(labelsize=8)
    return as_webp(figure)


def draw_group_sholl(radii_um: Array, crossings: Mapping[str, Array]) -> bytes:
    """Draw the Sholl profiles of groups. `crossings` are (animals, radii) by group."""
    figure = Figure((10, 4), 110, layout="constrained")
    axes = figure.add_subplot()
    for number, (name, profiles) in enumerate(crossings.items()):
        axes.plot(radii_um, profiles.T, color=f"C{number}", lw=0.5, alpha=0.4)
        label = f"{name}, n = {len(profiles)}".replace("$", r"\$")
        axes.plot(radii_um, profiles.mean(axis=0), color=f"C{number}", lw=2, label=label)
    axes.set(**_SHOLL_LABELS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return as_webp(figure)
