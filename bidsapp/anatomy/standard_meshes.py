"""Carry maps to fsLR's vertices, through a sphere that is aligned with fsaverage's."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from bidsapp.atlas.fslr import FslrHemisphere
from bidsapp.compute.arrays import Array
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.vectors import unit_rows


def nearest_vertices(sphere: Array, directions: Array) -> Array:
    """For each point (V, 3) of a sphere about the origin, the nearest of the unit `directions`."""
    tree = cKDTree(directions, balanced_tree=False, compact_nodes=False)
    return np.asarray(tree.query(unit_rows(sphere))[1])


def resample_to_fslr(
    measures: Mapping[str, Array],
    summed: Collection[str],
    cortex_areas_mm2: Array,
    registered_sphere: Array,
    fslr: FslrHemisphere,
) -> dict[str, Array]:
    """At the vertices of fsLR's cortex. The `summed` measures keep their totals.

    Each vertex shares its area, which is 0 on the medial wall, among the corners of the triangle
    that it falls into. A vertex of fsLR that gets no share has the means of the nearest that does.
    """
    hits = SphereLookup(fslr.sphere).cast(registered_sphere)
    shape = len(fslr.cortex), len(registered_sphere)
    columns = np.repeat(np.arange(shape[1]), 3)
    share = sparse.csr_array((hits.weights.clip(0).ravel(), (hits.corners.ravel(), columns)), shape)
    areas_mm2, places = share @ cortex_areas_mm2, fslr.sphere.vertices
    reached, donors = np.flatnonzero(areas_mm2 > 0), np.flatnonzero(fslr.cortex)
    missed = areas_mm2[donors] == 0
    donors[missed] = reached[nearest_vertices(places[donors[missed]], places[reached])]
    return {
        name: (share @ (values * (cortex_areas_mm2 > 0)))[fslr.cortex]
        if name in summed
        else (share @ (values * cortex_areas_mm2))[donors] / areas_mm2[donors]
        for name, values in measures.items()
    }
