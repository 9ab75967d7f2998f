"""The pictures of the cortex stage."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.compute.arrays import Array, as_float32
from bidsapp.compute.threads import parallel_dict
from bidsapp.methods.cortex import CortexResult, Hemisphere
from bidsapp.report.doubtful_figure import draw_closeup
from bidsapp.report.face import Face
from bidsapp.report.palette import HEMISPHERES, LINES
from bidsapp.report.shading import Panel, draw_surfaces
from bidsapp.report.slices import Cut, Outline, View, as_webp, draw_slices, grey_window
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume, rotation_of

_POSITIONS = {"axial": (0.3, 0.55, 0.82), "coronal": (0.17, 0.45, 0.68)}
_THICKNESS_MM = (1.0, 4.5)
_RATIO = (0.7, 1.4)
WALL_GREY = 0.75
# With more doubtful regions, the whole scan is in doubt, and the overview shows it.
_MOST_CLOSEUPS = 8


def draw_cortex_figures(
    cortex: CortexResult,
    anatomy: Volume,
    wm: Volume,
    brain: Volume,
    template_to_world: Array,
    ratios: Mapping[str, Array],
) -> dict[str, bytes]:
    """Draw WebP pictures, by the names that the stage's template uses. `ratios` may be empty."""
    hemispheres = cortex.hemispheres
    anatomy = Volume(as_float32(anatomy.data), anatomy.grid)
    view = View.upright(
        np.vstack([side.pial for side in hemispheres.values()]), template_to_world, 5.0
    )
    outlines = [
        Outline(Mesh(vertices, side.faces), LINES[name])
        for side in hemispheres.values()
        for name, vertices in (("white", side.white), ("pial", side.pial))
    ]
    window = grey_window(anatomy.data, anatomy.data[wm.data > 0.9])
    anatomy = Face.before(brain, rotation_of(template_to_world)).hidden_in(anatomy)
    figures = {
        f"surfaces{plane}": partial(
            draw_slices,
            anatomy,
            window,
            view,
            [Cut(plane, p) for p in positions],
            outlines=outlines,
        )
        for plane, positions in _POSITIONS.items()
    }

    for hemi, name in cortex.doubtful_regions[:_MOST_CLOSEUPS]:
        figures[f"region{hemi}{name}"] = partial(
            _draw_region, hemispheres[hemi], hemi, name, anatomy, window, template_to_world
        )

    turn = rotation_of(template_to_world)
    meshes = {
        hemi: Mesh(side.midthickness @ turn, side.faces) for hemi, side in hemispheres.items()
    }
    scale = ScalarMappable(Normalize(*_THICKNESS_MM), "turbo")
    by_thickness: dict[str, Array] = {}
    by_region: dict[str, Array] = {}
    for hemi, side in hemispheres.items():
        colours = load_average(hemi).colours
        table = np.zeros((max(colours) + 1, 4))
        table[list(colours)] = list(colours.values())
        by_thickness[hemi] = with_wall(
            scale.to_rgba(side.measures["thickness_mm"]), side.labels > 0
        )
        by_region[hemi] = with_wall(0.15 + 0.85 * table[side.labels], side.labels > 0)
    figures["thickness"] = partial(
        draw_surfaces, both_sides(meshes, by_thickness), 4, (scale, "Thickness (mm)")
    )
    if ratios:
        myelin = ScalarMappable(Normalize(*_RATIO), "viridis")
        by_ratio = {
            hemi: with_wall(myelin.to_rgba(ratio), ratio > 0) for hemi, ratio in ratios.items()
        }
        figures["ratio"] = partial(
            draw_surfaces, both_sides(meshes, by_ratio), 4, (myelin, "T1w/T2w")
        )
    figures["parcellation"] = partial(draw_surfaces, both_sides(meshes, by_region), 4)
    figures["thicknesshistogram"] = partial(_draw_histogram, cortex)
    return parallel_dict(figures)


def with_wall(colours: Array, has_value: Array, grey: float = WALL_GREY) -> Array:
    """Paint the medial wall, and any other vertex without a value, grey. Returns RGB (V, 3)."""
    return np.where(has_value[:, None], colours[:, :3], grey)


def both_sides(meshes: Mapping[str, Mesh], colours: Mapping[str, Array]) -> list[Panel]:
    """Lay out the lateral and the medial view of each hemisphere."""
    return [
        Panel(
            mesh,
            colours[hemi],
            side,
            f"{SIDES[hemi].capitalize()}, {'lateral' if side == SIDES[hemi] else 'medial'}",
        )
        for hemi, mesh in meshes.items()
        for side in SIDES.values()
    ]


def _draw_region(
    side: Hemisphere,
    hemi: str,
    name: str,
    anatomy: Volume,
    window: tuple[float, float],
    template_to_world: Array,
) -> bytes:
    """Draw a close view, with the surfaces only within the region, which thus stands out."""
    numbers = {name: number for number, name in load_average(hemi).names.items()}
    inside = side.labels == numbers[name]
    faces = side.faces[inside[side.faces].any(axis=1)]
    outlines = [
        Outline(Mesh(getattr(side, kind), faces), LINES[kind]) for kind in ("white", "pial")
    ]
    points_mm = side.midthickness[inside]
    return draw_closeup(anatomy, window, points_mm, template_to_world, outlines=outlines)


def _draw_histogram(cortex: CortexResult) -> bytes:
    figure = Figure((9, 3), 160, layout="constrained")
    axes = figure.subplots()
    for hemi, side in cortex.hemispheres.items():
        area_cm2 = side.measures["area_mm2"] * (side.labels > 0) / 100
        counts, edges = np.histogram(side.measures["thickness_mm"], 70, (0, 7), weights=area_cm2)
        axes.stairs(counts, edges, color=HEMISPHERES[hemi], lw=1.6, label=SIDES[hemi].capitalize())
    axes.set(xlabel="Thickness (mm)", ylabel="cm² per 0.1 mm", xlim=(0, 7))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return as_webp(figure)
