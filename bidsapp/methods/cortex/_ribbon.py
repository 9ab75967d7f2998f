"""Read an image between the white and the pial surface."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.cortex._parcellation import summarise, summarise_each
from bidsapp.methods.cortex._result import Hemisphere
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

# The middle half of the cortex, since WM and CSF blur into the rest.
_DEPTHS = np.linspace(0.25, 0.75, 5)
# Clear of the boundary's blur: in millimetres, and as a share of the cortex
_INTO_WM_MM, _INTO_GM = 1.0, 0.35


def sample_ribbon(image: Volume, hemisphere: Hemisphere) -> Array:
    """The median at each vertex, which a vessel does not move. In the image, 0 means no value.

    It is 0 on the medial wall, and where the image has none.
    """
    white, pial = hemisphere.white, hemisphere.pial
    known = Volume(as_float32(image.data > 0), image.grid)
    values, weights = (
        np.array([sample_points(one, white + depth * (pial - white)) for depth in _DEPTHS])
        for one in (image, known)
    )
    has_value = (weights.min(axis=0) > 0.5) & (hemisphere.labels > 0)
    return as_float32(np.median(values / np.maximum(weights, 0.5), axis=0) * has_value)


def with_contrast(hemisphere: Hemisphere, t1w: Volume, names: Mapping[int, str]) -> Hemisphere:
    """Add `gw_contrast_percent` to its measures and regions (Salat et al. 2009)."""
    white, labels = Mesh(hemisphere.white, hemisphere.faces), hemisphere.labels
    wm = sample_points(t1w, white.vertices - _INTO_WM_MM * white.normals())
    gm = sample_points(t1w, white.vertices + _INTO_GM * (hemisphere.pial - white.vertices))
    percent = np.divide(200 * (wm - gm), wm + gm, out=0 * wm, where=(labels > 0) & (wm + gm > 0))
    measures = hemisphere.measures | {"gw_contrast_percent": percent}
    areas = white.vertex_areas(), white.moved_to(hemisphere.pial).vertex_areas()
    regions = summarise_each(labels, names, measures, *areas)
    summary = hemisphere.summary | summarise(labels > 0, measures, *areas)
    return replace(hemisphere, measures=measures, regions=regions, summary=summary)
