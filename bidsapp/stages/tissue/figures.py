"""The pictures of the tissue stage."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bidsapp.atlas.template import load_template
from bidsapp.compute.arrays import Array, as_float32, in_c_order
from bidsapp.compute.threads import parallel_dict, parallel_map, run_parallel
from bidsapp.methods.tissue import TemplateMaps, TissueResult
from bidsapp.report.doubtful_figure import draw_closeup
from bidsapp.report.face import Face
from bidsapp.report.palette import LINES, TISSUES
from bidsapp.report.slice_stack import draw_stack
from bidsapp.report.slices import (
    Contour,
    Cut,
    View,
    as_webp,
    draw_slices,
    grey_window,
    region_colours,
)
from bidsapp.volume.grid import Grid, Volume, bounding_box, rotation_of, transform_points

_POSITIONS = {
    "axial": (0.25, 0.42, 0.58, 0.78),
    "coronal": (0.22, 0.42, 0.6, 0.76),
    "sagittal": (0.27, 0.47, 0.73),
}
_OVERVIEW = (Cut("axial", 0.52), Cut("coronal", 0.53), Cut("coronal", 0.3), Cut("sagittal", 0.47))
# Enough to show the skull.
_MARGIN_MM = 9.0
# With more doubtful regions, the whole scan is in doubt, and the overview shows it.
_MOST_CLOSEUPS = 8

_FIT_CUTS = (Cut("axial", 0.55), Cut("coronal", 0.45), Cut("sagittal", 0.35))
_LESION_CUTS = tuple(Cut("axial", position) for position in (0.47, 0.56, 0.65, 0.74))
_LARGEST_LESIONS = 3
# White, over the signal of WM: room for lesions in a FLAIR, and for CSF in a T2w.
_WHITE = {"FLAIR": 2.0, "T2w": 2.8}


def draw_tissue_figures(
    tissue: TissueResult, warped: TemplateMaps
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """WebP pictures by the names that the stage's template uses, and the layout of the stack."""
    grid = Grid(tissue.gm.shape, tissue.voxel_to_world)
    box = bounding_box(tissue.brain_mask, int(3 * _MARGIN_MM / grid.spacing_mm.min()))

    def native(data: Array) -> Volume:
        return Volume(as_float32(data[box]), grid.cropped(box))

    anatomy, mask, gm, wm, csf = parallel_map(
        native, (tissue.corrected, tissue.brain_mask, tissue.gm, tissue.wm, tissue.csf)
    )
    inside = mask.data > 0
    voxels = np.column_stack(np.unravel_index(np.flatnonzero(inside)[::13], inside.shape))
    points_mm = transform_points(mask.grid.voxel_to_world, voxels)
    view = View.upright(points_mm, tissue.warp.affine, _MARGIN_MM)
    window, values = grey_window(anatomy.data, anatomy.data[wm.data > 0.9]), anatomy.data[inside]
    fractions = {"CSF": csf.data[inside], "GM": gm.data[inside], "WM": wm.data[inside]}
    face = Face.before(mask, rotation_of(tissue.warp.affine))
    anatomy = face.hidden_in(anatomy)
    if tissue.contrast != "T1w":
        window = window[0], float(np.quantile(values, 0.97))
    contours = (
        Contour(mask, LINES["mask"]),
        Contour(Volume(gm.data + wm.data, mask.grid), LINES["pial"]),
        Contour(wm, LINES["white"]),
    )
    figures: dict[str, Callable[[], bytes]] = {
        plane: partial(
            draw_slices,
            anatomy,
            window,
            view,
            [Cut(plane, p) for p in positions],
            contours=contours,
        )
        for plane, positions in _POSITIONS.items()
    }
    regions = Volume(in_c_order(tissue.regions[box], np.int16), anatomy.grid)
    figures["regions"] = partial(
        draw_slices, anatomy, window, view, _OVERVIEW, labels=(regions, region_colours())
    )
    figures["thumbnail"] = partial(draw_slices, anatomy, window, view, _OVERVIEW[:2], width_px=300)
    figures["registration"] = partial(_draw_registration, warped, window)
    figures["histogram"] = partial(_draw_histogram, values, fractions, tissue.tiv_ml, window)
    for number in tissue.doubtful_regions[:_MOST_CLOSEUPS]:
        if (region := regions.data == number).any():
            figures[f"region{number}"] = partial(
                draw_closeup,
                anatomy,
                window,
                anatomy.grid.points_mm(region),
                tissue.warp.affine,
                contours=[Contour(Volume(as_float32(region), anatomy.grid), LINES["mask"])],
            )
    label = Volume(csf.data + 2 * gm.data + 3 * wm.data, mask.grid)
    del gm, csf
    (sheets, layout), drawn = run_parallel(
        lambda: draw_stack(anatomy, label, window, view),
        lambda: parallel_dict({**figures, **_companion_figures(tissue, native, view, face)}),
    )
    return drawn | sheets, layout


def _draw_registration(warped: TemplateMaps, window: tuple[float, float]) -> bytes:
    template = load_template()
    corners_mm = template.grid.corners_mm()
    view = View(np.eye(4), corners_mm.min(axis=0), corners_mm.max(axis=0))
    contours = (
        Contour(template.volume(template.t1), LINES["pial"], 1.5),
        Contour(template.volume(template.t1), LINES["white"], 2.55),
    )
    anatomy = Volume(warped.corrected, template.full_grid)
    return draw_slices(anatomy, window, view, _OVERVIEW, contours=contours)


def _draw_histogram(
    values: Array, fractions: Mapping[str, Array], tiv_ml: float, window: tuple[float, float]
) -> bytes:
    bins = 90
    ml_per_voxel = tiv_ml / values.size
    figure = Figure((9, 3), 160, layout="constrained")
    axes = figure.subplots()
    total, edges = np.histogram(values, bins, window)
    axes.stairs(total * ml_per_voxel, edges, color="#222222", label="All")
    for name, fraction in fractions.items():
        counts = np.histogram(values, bins, window, weights=fraction * ml_per_voxel)[0]
        axes.stairs(counts, edges, fill=True, alpha=0.6, color=TISSUES[name], label=name)
    axes.set(xlabel="Intensity after bias correction", ylabel="ml per bin", xlim=window)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    return as_webp(figure)


def _companion_figures(
    tissue: TissueResult, native: Callable[[Array], Volume], view: View, face: Face
) -> dict[str, Callable[[], bytes]]:
    """Prepare the pictures of a FLAIR's or a T2w's fit, and of the largest lesions.

    Undrawn, by the names that the template uses. `native` crops an image of the result.
    """
    figures: dict[str, Callable[[], bytes]] = {}
    for name, aligned in tissue.companions.items():
        image, wm = (
            face.hidden_in(native(aligned.image)),
            aligned.image[(tissue.wm > 0.5) & (aligned.image > 0)],
        )
        window = (0.0, _WHITE[name] * float(np.median(wm)) if wm.size else 1.0)
        draw = partial(draw_slices, image, window, view)
        white = Contour(native(tissue.wm), LINES["white"])
        figures[f"fit{name}"] = partial(draw, _FIT_CUTS, contours=[white])
        if name != "FLAIR" or not tissue.lesions:
            continue
        wmh = native(tissue.wmh)
        outline, points_mm = [Contour(wmh, LINES["pial"])], wmh.grid.points_mm(wmh.data > 0)
        figures["lesions"] = partial(draw, _LESION_CUTS, contours=outline)
        for number, lesion in enumerate(tissue.lesions[:_LARGEST_LESIONS], 1):
            nearest = np.linalg.norm(points_mm - lesion.centre_mm, axis=1).argmin()
            place = points_mm[[nearest]], tissue.warp.affine
            figures[f"lesion{number}"] = partial(
                draw_closeup, image, window, *place, contours=outline
            )
    return figures
