"""The measures at each vertex, of a reconstructed hemisphere and of one fitted to a session."""

from typing import NamedTuple

import numpy as np

from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex._folding import Folding
from bidsapp.surface.curvature import Curvature
from bidsapp.surface.depths import volumes_between
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.nearest import distance_to_surface


class LayerWidths(NamedTuple):
    """The thickness (V,) of the cortex, of the WM under it and of the CSF over it."""

    gm_mm: Array
    wm_mm: Array
    csf_mm: Array


def measure_vertices(
    ribbon: Ribbon,
    middle: Mesh,
    widths: LayerWidths,
    curvature: Curvature,
    folding: Folding,
    convexity_mm: Array,
) -> dict[str, Array]:
    """Gather the maps (V,) by their column names. Thickness and volume are 0 on the wall."""
    is_cortex = ribbon.is_cortex
    return {
        "thickness_mm": is_cortex * widths.gm_mm,
        "area_mm2": middle.vertex_areas(),
        "volume_mm3": is_cortex * volumes_between(ribbon.white, ribbon.pial),
        "mean_curvature_per_mm": curvature.mean,
        "gaussian_curvature_per_mm2": curvature.gaussian,
        "shape_index": curvature.shape_index,
        "curvedness_per_mm": curvature.curvedness,
        "convexity_mm": convexity_mm,
        "sulcal_depth_mm": folding.depth_mm,
        "gyrification": folding.gyrification,
        "wm_thickness_mm": is_cortex * widths.wm_mm,
        "csf_thickness_mm": is_cortex * widths.csf_mm,
        "thickness_nearest_mm": is_cortex * _nearest_thickness_mm(ribbon.white, ribbon.pial),
        "path_depth_mm": folding.path_depth_mm,
    }


def _nearest_thickness_mm(white: Mesh, pial: Mesh) -> Array:
    """Average the distances from each surface to the other's nearest point (Fischl, Dale 2000).

    What lies across a sulcus or a thin blade is other cortex, and does not count.
    """
    partners = np.arange(len(white.vertices))
    outwards = distance_to_surface(white.vertices, pial, partners)
    inwards = distance_to_surface(pial.vertices, white, partners)
    return np.asarray((outwards + inwards) / 2)
