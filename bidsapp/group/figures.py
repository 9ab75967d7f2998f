"""The group report's pictures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.atlas.template import load_t1
from bidsapp.compute.arrays import Array
from bidsapp.report.shading import draw_surfaces
from bidsapp.report.slices import Cut, View, as_webp, draw_slices
from bidsapp.stages.axons.figures import draw_barrels, draw_polar
from bidsapp.stages.cortex.figures import both_sides
from bidsapp.volume.grid import Volume

LARGEST_T = 6
_MOST_GROUPS = 8


def draw_vertex_test(t: Sequence[Array], p_fdr: Sequence[Array], label: str) -> bytes:
    """Draw a test on the left and then the right hemisphere. What is not significant is pale."""
    scale, colours = ScalarMappable(Normalize(-LARGEST_T, LARGEST_T), "RdBu_r"), {}
    for hemi, values, p in zip(SIDES, t, p_fdr, strict=True):
        strength = np.where(p < 0.05, 1.0, 0.3)[:, None]
        colours[hemi] = strength * scale.to_rgba(values)[:, :3] + (1 - strength) * 0.9
    meshes = {hemi: load_average(hemi).midthickness for hemi in SIDES}
    return draw_surfaces(both_sides(meshes, colours), 4, (scale, label))


def draw_voxel_test(t: Volume, p_fdr: Array) -> bytes:
    anatomy, steps = load_t1(), np.arange(-LARGEST_T, LARGEST_T + 1)
    rgba = ScalarMappable(Normalize(-LARGEST_T, LARGEST_T), "RdBu_r").to_rgba(steps)
    pale, strong = (
        rgba * (1, 1, 1, alpha) * (np.abs(steps) > 1)[:, None] for alpha in (0.35, 0.95)
    )
    index = 1 + LARGEST_T + t.data.clip(-LARGEST_T, LARGEST_T).round() + len(steps) * (p_fdr < 0.05)
    corners_mm = anatomy.grid.corners_mm()
    return draw_slices(
        anatomy,
        (1.0, 3.6),
        View(np.eye(4), corners_mm.min(axis=0), corners_mm.max(axis=0)),
        [Cut("axial", 0.36), Cut("axial", 0.52), Cut("axial", 0.72), Cut("coronal", 0.53)],
        labels=(Volume(index, t.grid), np.vstack([np.zeros(4), pale, strong])),
    )


def draw_spectra(groups: Mapping[str, Array]) -> bytes:
    """Draw each group's spectra, from its power (people, 3, degrees)."""
    figure = Figure((13, 3.8), 130, layout="constrained")
    for n, (axes, signal) in enumerate(
        zip(figure.subplots(1, 3), ("radius", "convexity", "curvature"), strict=True)
    ):
        for name, power in list(groups.items())[:_MOST_GROUPS]:
            low, middle, high = np.quantile(power[:, n, 1:], (0.25, 0.5, 0.75), axis=0)
            degrees = np.arange(1, power.shape[2])
            axes.loglog(degrees, middle, label=_literal(f" {name}, n = {len(power)}"))
            axes.fill_between(degrees, low, high, alpha=0.25, lw=0)
        axes.set(xlabel="Degree", ylabel=f"Power of the {signal}")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return as_webp(figure)


def draw_group_wheels(
    means: Mapping[str, Array],
    ring_um: float,
    barrels_um: Mapping[str, Array],
    scan: Sequence[Mapping[str, Any]],
    window_degrees: int,
) -> bytes:
    """Draw each group's mean in per cent, and for two groups their difference with the scan."""
    shown = list(means.items())[:3]
    rings = 1 + int(
        np.flatnonzero(np.isfinite(list(means.values())).any(axis=(0, 2))).max(initial=0)
    )
    top = float(np.nan_to_num(list(means.values())).max()) or 1
    panels = [(name, values, {"cmap": "Reds", "vmin": 0, "vmax": top}) for name, values in shown]
    if len(means) == 2:
        change = shown[1][1] - shown[0][1]
        reach = float(np.abs(np.nan_to_num(change)).max()) or 1
        panels.append(
            ("Second less first", change, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach})
        )
    figure = Figure((14, 4.6), 120, layout="constrained")
    for number, (title, values, style) in enumerate(panels, 1):
        axes = figure.add_subplot(1, 3, number, projection="polar")
        figure.colorbar(
            draw_polar(axes, values[:rings], ring_um, **style), shrink=0.7, label="% of the length"
        )
        draw_barrels(axes, barrels_um)
        axes.set_title(_literal(title))
    for row in scan:
        if row["against_degrees"] is None and row["p"] < 0.05:
            arc = np.radians(row["window_degrees"] + np.linspace(1, window_degrees - 1, 9))
            axes.plot(arc, np.full(9, 0.98 * rings * ring_um), "k", lw=3, scaley=False)
    return as_webp(figure)


def _literal(text: str) -> str:
    """Escape users' text, which matplotlib must not read as a formula."""
    return text.replace("$", r"\$")
