"""The pictures of the change stage. Its volumes lie upright in the participant's mean space."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex import Hemisphere
from bidsapp.report.palette import CHANGE_PERCENT
from bidsapp.report.shading import draw_surfaces
from bidsapp.report.slices import Cut, View, as_webp, draw_slices
from bidsapp.stages.cortex.figures import both_sides, with_wall
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.smoothing import smooth_values
from bidsapp.volume.filters import weighted_gaussian
from bidsapp.volume.grid import Volume

_CUTS = (Cut("axial", 0.57), Cut("coronal", 0.5), Cut("sagittal", 0.33))
# WM is 1.
_WINDOW = (0.0, 1.25)
_COLOURS = "RdBu_r"
_SHADES = 101
_VOLUME_SIGMA_MM = 2.0
_THICKNESS_FWHM_MM = 15.0
_THICKNESS_MM = 0.3
_WALL_GREY = 0.6


class Curve(NamedTuple):
    title: str
    values: Sequence[float]
    errors: Sequence[float]


def draw_session(aligned: Volume) -> bytes:
    return draw_slices(aligned, _WINDOW, _view(aligned), _CUTS)


def draw_volume_change(mean: Volume, percent: Array) -> bytes:
    """Paint the change over the mean. Little leaves it uncovered, and 0 is none measured."""
    smooth = weighted_gaussian(percent, percent != 0, _VOLUME_SIGMA_MM, mean.grid.spacing_mm)
    steps = np.linspace(-1, 1, _SHADES)
    table = colormaps[_COLOURS](0.5 + 0.45 * np.sign(steps) * np.sqrt(np.abs(steps)))
    table[:, 3] = 0.9 * np.minimum(2 * np.abs(steps), 1)
    shades = 1 + np.round((_SHADES - 1) / 2 * (1 + np.clip(smooth / CHANGE_PERCENT, -1, 1)))
    labels = Volume(shades * (percent != 0), mean.grid), np.vstack([np.zeros(4), table])
    return draw_slices(mean, _WINDOW, _view(mean), _CUTS, labels=labels)


def draw_thickness_change(mean: Mapping[str, Hemisphere], changes_mm: Mapping[str, Array]) -> bytes:
    scale = ScalarMappable(Normalize(-_THICKNESS_MM, _THICKNESS_MM), _COLOURS)
    meshes, colours = {hemi: Mesh(side.midthickness, side.faces) for hemi, side in mean.items()}, {}
    for hemi, side in mean.items():
        smooth_mm = smooth_values(
            meshes[hemi], changes_mm[hemi], _THICKNESS_FWHM_MM, side.labels > 0
        )
        colours[hemi] = with_wall(scale.to_rgba(smooth_mm), side.labels > 0, _WALL_GREY)
    return draw_surfaces(both_sides(meshes, colours), 4, (scale, "Change of thickness (mm)"))


def draw_trajectories(
    names: Sequence[str], places: Sequence[float], curves: Sequence[Curve], *, is_timed: bool
) -> bytes:
    """Plot six curves. `places` are the scans' years, or else their ranks."""
    figure = Figure((10, 5), 160, layout="constrained")
    for axes, curve in zip(figure.subplots(2, 3, sharex=True).flat, curves, strict=True):
        axes.axhline(0, color="0.75", lw=0.8)
        axes.errorbar(places, curve.values, curve.errors, fmt="o-", capsize=3, ms=4)
        axes.set_title(curve.title, size=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.12)
        if not is_timed:
            axes.set_xticks(places, names, rotation=30, ha="right", parse_math=False)
    if is_timed:
        figure.supxlabel("Years since the first session", size=11)
    return as_webp(figure)


def _view(volume: Volume) -> View:
    corners_mm = volume.grid.corners_mm()
    return View(np.eye(4), corners_mm.min(axis=0), corners_mm.max(axis=0))
