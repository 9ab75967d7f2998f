"""Carry maps to the vertices of fsaverage5 and fsLR, through a sphere aligned with fsaverage's."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from bidsapp.anatomy.regions import SUMMED
from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.atlas.fslr import FslrHemisphere
from bidsapp.compute.arrays import Array, Mask
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import Hits, SphereLookup
from bidsapp.surface.smoothing import smooth_values
from bidsapp.surface.vectors import unit_rows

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


def nearest_vertices(sphere: Array, directions: Array) -> Array:
    """Find the nearest of the unit `directions` for each point (V, 3) of a centred sphere."""
    tree = cKDTree(directions, balanced_tree=False, compact_nodes=False)
    return np.asarray(tree.query(unit_rows(sphere))[1])


def resample_to_fsaverage5(
    measures: Mapping[str, Array],
    is_cortex: Mask,
    middle: Mesh,
    registered: Mesh,
    hits: Hits,
    average: AverageHemisphere,
    fwhm_mm: float,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Resample the main measures as they are, and smoothed along the subject's midthickness.

    `hits` place the vertices of the `registered` sphere on the average's. Its wall gets 0.
    """
    totals = _resample_totals(measures, is_cortex, hits, len(average.labels))
    resampled_middle = average.sphere.moved_to(
        SphereLookup(registered).cast(average.sphere.vertices).interpolate(middle.vertices)
    )
    areas_mm2, inside = (
        np.maximum(resampled_middle.vertex_areas(), 1e-6)[:, None],
        average.labels > 0,
    )

    def smoothed(width_mm: float) -> Array:
        densities = smooth_values(resampled_middle, totals / areas_mm2, width_mm, inside)
        return np.asarray(densities * areas_mm2)

    fill = 1e-6 * smoothed(_FILL_FWHM_MM)

    def maps(sums: Array) -> dict[str, Array]:
        return {key: inside * values for key, values in _as_maps(sums, sums + fill).items()}

    return maps(totals), maps(smoothed(fwhm_mm))


def resample_to_fslr(
    measures: Mapping[str, Array], is_cortex: Mask, registered_sphere: Array, fslr: FslrHemisphere
) -> dict[str, Array]:
    """Resample the main measures to the vertices of fsLR's cortex.

    A vertex that gets no share of the subject's area has the means of the nearest that does.
    """
    hits = SphereLookup(fslr.sphere).cast(registered_sphere)
    totals = _resample_totals(measures, is_cortex, hits, len(fslr.cortex))
    areas_mm2, places = totals[:, -1], fslr.sphere.vertices
    reached, donors = np.flatnonzero(areas_mm2 > 0), np.flatnonzero(fslr.cortex)
    missed = areas_mm2[donors] == 0
    donors[missed] = reached[nearest_vertices(places[donors[missed]], places[reached])]
    return _as_maps(totals[fslr.cortex], totals[donors])


def _resample_totals(
    measures: Mapping[str, Array], is_cortex: Mask, hits: Hits, vertex_count: int
) -> Array:
    """Share each cortical vertex out among the corners of the triangle that it falls into.

    So nothing is aliased and totals are kept. There is a column for each measure, which is
    multiplied by the area unless it is summed, and a last one for the area.
    """
    shape = vertex_count, len(is_cortex)
    columns = np.repeat(np.arange(shape[1]), 3)
    share = sparse.csr_array((hits.weights.clip(0).ravel(), (hits.corners.ravel(), columns)), shape)
    areas_mm2 = measures["area_mm2"] * is_cortex
    amounts = [measures[key] * (is_cortex if key in SUMMED else areas_mm2) for key in _RESAMPLED]
    return np.asarray(share @ np.column_stack([*amounts, areas_mm2]))


def _as_maps(totals: Array, filled: Array) -> dict[str, Array]:
    """Take the sums from `totals`, and the means from those in which the gaps are `filled`."""
    means = filled / np.maximum(filled[:, -1:], 1e-300)
    return {
        key: (totals if key in SUMMED else means)[:, column].copy()
        for column, key in enumerate(_RESAMPLED)
    }
