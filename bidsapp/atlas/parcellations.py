"""More divisions of the cortex, on fsaverage. `scripts/make_surface_tables.py` stores them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.fslr import FSLR_VERTICES, load_fslr
from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import unit_rows

# Each standard mesh by its number of vertices in one hemisphere
MESHES = {10242: "fsaverage5", 40962: "fsaverage6", 163842: "fsaverage", FSLR_VERTICES: "fsLR 32k"}

_FILE = Path(__file__).parent / "data" / "parcellations.npz"


@dataclass(frozen=True, eq=False)
class Parcellation:
    """One hemisphere's `labels` at the vertices of one of the `MESHES`, with 0 for no region.

    `names` and RGBA `colours` go by those numbers. The names lack 0.
    """

    labels: Array
    names: Mapping[int, str]
    colours: Mapping[int, tuple[float, ...]]


@cache
def load_parcellation(name: str, hemisphere: str) -> Parcellation:
    with np.load(_FILE) as stored:
        labels, names, colours = (
            stored[f"{name}_{hemisphere}_{key}"] for key in ("labels", "names", "colours")
        )
    return Parcellation(
        labels.astype(np.int32),
        dict(list(enumerate(names.tolist()))[1:]),
        {number: (*(rgb / 255), 1.0) for number, rgb in enumerate(colours)},
    )


def write_parcellations(annotations: Mapping[tuple[str, str], tuple[Array, Array, Array]]) -> None:
    """Store, by name and hemisphere, the labels, and each number's name and RGB bytes."""
    arrays = {
        f"{name}_{hemisphere}_{key}": array
        for (name, hemisphere), parts in annotations.items()
        for key, array in zip(("labels", "names", "colours"), parts, strict=True)
    }
    np.savez_compressed(_FILE, allow_pickle=False, **arrays)


def standard_directions(vertex_count: int, hemisphere: str) -> Array:
    """Place the vertices of one of the `MESHES` on fsaverage's unit sphere."""
    return standard_sphere(vertex_count, hemisphere).vertices


def standard_sphere(vertex_count: int, hemisphere: str) -> Mesh:
    if vertex_count == FSLR_VERTICES:
        return load_fslr(hemisphere).sphere
    return _icosahedron(vertex_count)


@cache
def _icosahedron(vertex_count: int) -> Mesh:
    """Subdivide fsaverage5's sphere until it has so many vertices.

    Each of FreeSurfer's grades keeps the last one's vertices, and numbers the midpoints of the
    edges as its triangles meet them. Both hemispheres have the same sphere.
    """
    coarsest = load_average("L").sphere
    if vertex_count <= len(coarsest.vertices):
        return Mesh(unit_rows(coarsest.vertices), coarsest.faces)
    coarse = _icosahedron((vertex_count + 6) // 4)
    count, (a, b, c) = len(coarse.vertices), coarse.faces.T.astype(np.int64)
    ends = np.column_stack([c, a, b, c, a, b]).reshape(-1, 2)
    keys = ends.min(axis=1) * count + ends.max(axis=1)
    _, first, edges = np.unique(keys, return_index=True, return_inverse=True)
    ca, bc, ab = (count + first.argsort().argsort()[edges]).reshape(-1, 3).T
    midpoints = unit_rows(coarse.vertices[ends[np.sort(first)]].sum(axis=1))
    others = np.column_stack([ca, bc, c, ab, bc, ca, ab, b, bc]).reshape(-1, 3)
    return Mesh(
        np.vstack([coarse.vertices, midpoints]), np.vstack([np.column_stack([a, ab, ca]), others])
    )
