"""The pictures of an arbor's measures: of one section, and of groups of animals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons import AxonResult, Layout, Sholl
from bidsapp.report.slices import as_webp

_COLOUR, _DIRECTIONS = "#1e78d2", 12
_SHOLL_LABELS: dict[str, Any] = {"xlabel": "Radius, µm", "ylabel": "Crossings"}


def draw_arbor(axons: AxonResult, layout: Layout, sholl: Sholl) -> bytes:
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
    """`crossings` are (animals, radii) by group."""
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
