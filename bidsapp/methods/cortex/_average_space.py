"""Carry a hemisphere's measures to the vertices of fsaverage5."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex._parcellation import SUMMED
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import Hits, SphereLookup
from bidsapp.surface.smoothing import smooth_values

_RESAMPLED = (
    "thickness_mm",
    *SUMMED,
    "mean_curvature_per_mm",
    "convexity_mm",
    "sulcal_depth_mm",
    "gyrification",
    "thickness_nearest_mm",
)
# Enough to reach the few vertices that are cortex in the average and wall in the subject.
_FILL_FWHM_MM = 20.0


def resample_measures(
    measures: Mapping[str, Array],
    cortex: Array,
    middle: Mesh,
    registered: Mesh,
    hits: Hits,
    average: AverageHemisphere,
    fwhm_mm: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The maps as they are, and smoothed along the subject's own surface.

    `hits` place the subject's vertices on the average's sphere. Each shares its area out among
    the three corners there, so nothing is aliased and totals are kept.
    """
    own = average.sphere.moved_to(
        SphereLookup(registered).cast(average.sphere.vertices).interpolate(middle.vertices)
    )
    shape = len(own.vertices), len(middle.vertices)
    columns = np.repeat(np.arange(shape[1]), 3)
    share = sparse.csr_array((hits.weights.ravel(), (hits.corners.ravel(), columns)), shape)
    areas, inside = measures["area_mm2"] * cortex, average.labels > 0
    amounts = [measures[name] * (cortex if name in SUMMED else areas) for name in _RESAMPLED]
    totals = share @ np.column_stack([*amounts, areas])
    own_areas = np.maximum(own.vertex_areas(), 1e-6)[:, None]

    def smoothed(width_mm: float) -> Array:
        return np.asarray(smooth_values(own, totals / own_areas, width_mm, inside) * own_areas)

    fill = 1e-6 * smoothed(_FILL_FWHM_MM)

    def maps(sums: Array) -> dict[str, Array]:
        means = (sums + fill) / np.maximum((sums + fill)[:, -1:], 1e-300)
        return {
            name: inside * (sums if name in SUMMED else means)[:, column]
            for column, name in enumerate(_RESAMPLED)
        }

    return maps(totals), maps(smoothed(fwhm_mm))
