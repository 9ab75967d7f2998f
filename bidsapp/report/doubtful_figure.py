"""A close view of a region that a warning names."""

from collections.abc import Sequence

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.report.slices import Contour, Cut, Outline, View, draw_slices
from bidsapp.volume.grid import Volume

# The view shows the region's neighbours too, so that one can tell where it lies.
_HALF_WIDTH_MM = 40.0
_CUTS = tuple(Cut(plane, 0.5, names_side=False) for plane in ("axial", "coronal", "sagittal"))
_WIDTH_PX = 1200


def draw_closeup(
    anatomy: Volume,
    window: tuple[float, float],
    points_mm: Array,
    template_to_world: Array,
    *,
    contours: Sequence[Contour] = (),
    outlines: Sequence[Outline] = (),
) -> bytes:
    """Draw three upright slices as WebP, through the middle of a region's world points (N, 3)."""
    # The centre of a curved region lies outside it, so its nearest point stands in.
    middle = np.linalg.norm(points_mm - points_mm.mean(axis=0), axis=1).argmin()
    view = View.upright(points_mm[[middle]], template_to_world, _HALF_WIDTH_MM)
    return draw_slices(
        anatomy, window, view, _CUTS, contours=contours, outlines=outlines, width_px=_WIDTH_PX
    )
