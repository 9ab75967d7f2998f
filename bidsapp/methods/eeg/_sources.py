"""Dipoles across the cortex, one for each cortical vertex of fsaverage5."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bidsapp.atlas.fsaverage import load_average
from bidsapp.checks.eeg import MANY_MOVED_SOURCES
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.eeg._shell import Shell
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import Hits, SphereLookup
from bidsapp.surface.vectors import row_lengths, unit_rows

# Nearer to the inner skull, the error of a topography grows from 0.05 to 0.4.
LEAST_DEPTH_MM = MANY_MOVED_SOURCES.limits["depth_mm"]
_MOVES = 4


@dataclass(frozen=True, eq=False)
class CortexMeshes:
    """A hemisphere's surfaces in one vertex order. `labels` are 0 on the medial wall."""

    white: Mesh
    pial: Mesh
    sphere: Array
    aligned_sphere: Array
    labels: Array


@dataclass(frozen=True, eq=False)
class Sources:
    """The dipoles of both hemispheres.

    `vertices` are fsaverage5's, and `on_sphere` their places on the hemisphere's own sphere.
    `area_vectors_mm2` sum each one's patch. `towards_skull` is the unit normal of the nearest inner
    skull. `hits` place each hemisphere's own vertices among fsaverage5's.
    """

    hemispheres: Array
    vertices: Array
    places_mm: Array
    area_vectors_mm2: Array
    towards_skull: Array
    on_sphere: Array
    is_moved: Mask
    hits: dict[str, Hits]

    @property
    def normals(self) -> Array:
        return unit_rows(self.area_vectors_mm2)

    def on_average(self, hemi: str, values: Array) -> Array:
        """One hemisphere's share of the sources' values, with 0 on fsaverage5's medial wall."""
        result, on_side = np.zeros(len(load_average(hemi).labels)), self.hemispheres == hemi
        result[self.vertices[on_side]] = values[on_side]
        return result


def place_sources(cortex: Mapping[str, CortexMeshes], inner_skull: Shell) -> Sources:
    """Place the dipoles, away from the coarse `inner_skull` on which the potential is solved."""
    hits, parts = {}, []
    for hemi, side in cortex.items():
        average = load_average(hemi)
        hits[hemi] = SphereLookup(average.sphere).cast(side.aligned_sphere)
        vertices = np.flatnonzero(average.labels > 0)
        tree = KDTree(unit_rows(side.aligned_sphere))
        nearest = tree.query(unit_rows(average.sphere.vertices[vertices]))[1]
        at_vertices_mm2 = side.white.share_out(side.white.area_vectors())
        patches_mm2 = np.zeros((len(average.labels), 3))
        shares_mm2 = hits[hemi].weights[:, :, None] * at_vertices_mm2[:, None]
        np.add.at(patches_mm2, hits[hemi].corners, shares_mm2)
        patches_mm2 = patches_mm2[vertices]
        # Where the alignment has stretched the sphere, a patch may hold no vertex.
        is_empty = row_lengths(patches_mm2) == 0
        patches_mm2[is_empty] = at_vertices_mm2[nearest[is_empty]]
        sides = np.full(vertices.size, hemi)
        parts.append(
            (sides, vertices, side.white.vertices[nearest], patches_mm2, side.sphere[nearest])
        )
    sides, vertices, places_mm, patches_mm2, on_sphere = map(
        np.concatenate, zip(*parts, strict=True)
    )
    places_mm, is_moved = keep_inside(places_mm, inner_skull)
    towards_skull = inner_skull.normals[inner_skull.nearest_vertices(places_mm)]
    return Sources(
        sides, vertices, places_mm, patches_mm2, towards_skull, unit_rows(on_sphere), is_moved, hits
    )


def keep_inside(places_mm: Array, inner_skull: Shell) -> tuple[Array, Mask]:
    """Move points that lie too near the inner skull inwards, and say which were moved."""
    places_mm = places_mm.copy()
    is_moved = inner_skull.depths_mm(places_mm) < LEAST_DEPTH_MM
    for _ in range(_MOVES if is_moved.any() else 0):
        near_mm = places_mm[is_moved]
        lacking_mm = np.maximum(LEAST_DEPTH_MM - inner_skull.depths_mm(near_mm), 0)
        outwards = inner_skull.normals[inner_skull.nearest_vertices(near_mm)]
        places_mm[is_moved] -= lacking_mm[:, None] * outwards
    return places_mm, is_moved
