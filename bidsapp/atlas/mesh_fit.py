"""Whether a parcellation lies on a standard mesh. Its number of vertices does not settle that.

Several meshes have as many vertices as fsaverage, and both hemispheres have the same. All
functions take one hemisphere's labels at the vertices of one of the `MESHES`, with 0 for none.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from bidsapp.atlas.fslr import FSLR_VERTICES, load_fslr
from bidsapp.atlas.parcellations import standard_sphere
from bidsapp.compute.arrays import Array, Mask

OTHER_SIDE = {"L": "R", "R": "L"}

# Published atlases have 0.88 or more on their own mesh, and at most 0.39 in fsLR 164k's order.
_LEAST_COMPACTNESS = 0.5
# Lines are not compact, but each is in one piece.
_MOST_PIECES_PER_REGION = 1.2
# Their walls have a contrast of 0.8 or more in their own hemisphere, and none in the other.
_LEAST_WALL_CONTRAST = 0.5
_WALL_SURROUND_RADIANS = 0.2
# Their walls take 8 to 10 % of the sphere.
_WALL_SHARES = (0.07, 0.11)
# The sides of a bilateral atlas agree by more.
_LEAST_SYMMETRY = 0.4
# Exchanging them mostly costs 0.14 or more.
_LEAST_SYMMETRY_GAIN = 0.1
# In fewer regions, a true asymmetry can look like an exchange.
_LEAST_REGIONS_FOR_SYMMETRY = 5


def is_in_order(labels: Array, hemi: str) -> bool:
    """Tell whether the vertices are in the mesh's order, in which regions hang together."""
    if not compactness(labels, hemi) < _LEAST_COMPACTNESS:
        return True
    # The bands of a gradient can be thin and broken, but they leave the wall whole.
    if _wall_contrast(labels == 0, hemi) > _LEAST_WALL_CONTRAST:
        return True
    edges = _edges_within_regions(labels, hemi)
    graph = sparse.coo_array((np.ones(len(edges[0]), bool), edges), (len(labels),) * 2)
    pieces = connected_components(graph, directed=False)[0] - (labels == 0).sum()
    return bool(pieces <= _MOST_PIECES_PER_REGION * len(np.unique(labels[labels > 0])))


def compactness(labels: Array, hemi: str) -> float:
    """Count the edges within regions: 1 for discs of their sizes, and 0 for scattered vertices.

    It is NaN where those are the same, as for regions of one vertex. A disc of n vertices of a
    triangular lattice has 3n - sqrt(12n - 3) edges (Harborth 1974).
    """
    sizes = np.unique(labels[labels > 0], return_counts=True)[1].astype(float)
    in_discs = np.floor(3 * sizes - np.sqrt(12 * sizes - 3)).sum()
    by_chance = (3 * sizes * (sizes - 1) / len(labels)).sum()
    if in_discs <= by_chance:
        return np.nan
    return float((len(_edges_within_regions(labels, hemi)[0]) - by_chance) / (in_discs - by_chance))


def has_other_sides_wall(labels: Array, hemi: str) -> bool:
    """Tell whether the unlabelled vertices outline the other hemisphere's medial wall instead."""
    here, there = (_wall_contrast(labels == 0, side) for side in (hemi, OTHER_SIDE[hemi]))
    return there - max(here, 0) > _LEAST_WALL_CONTRAST


def is_wall_misplaced(wall: Mask, hemi: str) -> bool:
    """Tell whether the vertices that an atlas excludes have a wall's size, and lie elsewhere."""
    on_fslr = _on_fslr(wall, hemi)
    has_its_size = _WALL_SHARES[0] < on_fslr.mean() < _WALL_SHARES[1]
    return bool(has_its_size and on_fslr[~load_fslr(hemi).cortex].mean() < 0.5)


def is_more_symmetric_exchanged(labels: Mapping[str, Array]) -> bool:
    """Tell whether the hemispheres mirror each other clearly better in each other's place.

    This needs no wall. fsLR's vertices are homologous, and the way from fsaverage's left sphere to
    its right one is no pure reflection: taken the wrong way round, it errs by about 8 degrees.
    """
    if min(len(np.unique(x[x > 0])) for x in labels.values()) < _LEAST_REGIONS_FOR_SYMMETRY:
        return False
    given, exchanged = (
        _adjusted_rand_index(_on_fslr(labels[left], "L"), _on_fslr(labels[right], "R"))
        for left, right in ("LR", "RL")
    )
    return exchanged > max(_LEAST_SYMMETRY, given + _LEAST_SYMMETRY_GAIN)


def _edges_within_regions(labels: Array, hemi: str) -> tuple[Array, Array]:
    faces = standard_sphere(len(labels), hemi).faces
    starts, ends = faces.ravel(), np.roll(faces, 1, axis=1).ravel()
    is_within = (starts < ends) & (labels[starts] == labels[ends]) & (labels[starts] > 0)
    return starts[is_within], ends[is_within]


def _wall_contrast(unlabelled: Mask, hemi: str) -> float:
    """Measure the unlabelled share of the medial wall, less that of the cortex around it."""
    on_fslr = _on_fslr(unlabelled, hemi)
    return float(on_fslr[~load_fslr(hemi).cortex].mean() - on_fslr[_wall_surround(hemi)].mean())


@cache
def _wall_surround(hemi: str) -> Mask:
    directions, cortex = load_fslr(hemi).sphere.vertices, load_fslr(hemi).cortex
    wall = cKDTree(directions[~cortex])
    is_near = np.isfinite(wall.query(directions, distance_upper_bound=_WALL_SURROUND_RADIANS)[0])
    return np.asarray(cortex & is_near)


def _on_fslr(values: Array, hemi: str) -> Array:
    return values if len(values) == FSLR_VERTICES else values[_nearest_to_fslr(len(values), hemi)]


@cache
def _nearest_to_fslr(vertex_count: int, hemi: str) -> Array:
    tree = cKDTree(standard_sphere(vertex_count, hemi).vertices, balanced_tree=False)
    return np.asarray(tree.query(load_fslr(hemi).sphere.vertices)[1])


def _adjusted_rand_index(first: Array, second: Array) -> float:
    """Compare the pairs of vertices that share a region, whatever its number. 0 is no region."""

    def pairs(labels: Array) -> float:
        sizes = np.unique(labels, return_counts=True)[1]
        return float((sizes * (sizes - 1)).sum())

    joint = first.astype(np.int64) << 32 | second
    in_both = pairs(joint[(first > 0) & (second > 0)])
    in_first, in_second = pairs(first[first > 0]), pairs(second[second > 0])
    by_chance = in_first * in_second / len(first) ** 2
    return (in_both - by_chance) / max((in_first + in_second) / 2 - by_chance, 1)
