"""The volume between two surfaces, and depths that part it in fixed shares, as cortical layers do.

Bok ST (1929). Der Einfluss der in den Furchen und Windungen auftretenden Krümmungen der
Grosshirnrinde auf die Rindenarchitektur. Zeitschrift für die gesamte Neurologie und Psychiatrie
121:682-750.
"""

from collections.abc import Sequence

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import row_dots

# Single triangles shrink and grow by chance. This averages over about a cortex's thickness.
_AREA_ROUNDS = 4
_HALVINGS = 20


def equal_volume_points(inner: Mesh, outer: Mesh, shares: Sequence[float]) -> Array:
    """Place points (shares, V, 3) between like vertices, with that share of the volume inside."""
    across = outer.vertices - inner.vertices
    meshes = inner, inner.moved_to(inner.vertices + across / 2), outer
    areas = np.column_stack([mesh.vertex_areas() for mesh in meshes])
    first, middle, last = neighbour_mean(inner, areas, _AREA_ROUNDS).T
    # The cross-section of a prism is quadratic in its height.
    slope, bend = 4 * middle - 3 * first - last, 2 * (first + last) - 4 * middle

    def volume_below(height: Array | float) -> Array:
        return np.asarray(height * (first + height * (slope / 2 + height * bend / 3)))

    wanted = np.array(shares)[:, None] * volume_below(1.0)
    heights, step = np.full(wanted.shape, 0.5), 0.25
    for _ in range(_HALVINGS):
        heights, step = heights + step * np.sign(wanted - volume_below(heights)), step / 2
    return np.asarray(inner.vertices + heights[..., None] * across)


def volumes_between(inner: Mesh, outer: Mesh) -> Array:
    """Compute each vertex's share of the volume between two meshes with the same triangles."""
    halfway = inner.moved_to((inner.vertices + outer.vertices) / 2)
    # The cross-section of a prism is quadratic in its height, so Simpson's rule is exact.
    section = (inner.area_vectors() + 4 * halfway.area_vectors() + outer.area_vectors()) / 6
    rise = (outer.vertices - inner.vertices)[inner.faces].mean(axis=1)
    return inner.share_out(row_dots(section, rise)).clip(min=0)
