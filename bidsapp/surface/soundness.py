"""Whether arrays from elsewhere form a mesh that the rest of this package can work on."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh


def topological_fault(vertices: Array, faces: Array) -> str | None:
    """Say why this is not one closed surface without handles, or return None.

    The words continue a sentence that begins with "The surface".
    """
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or not len(faces):
        return f"has vertices of shape {vertices.shape} and triangles of shape {faces.shape}"
    if not np.isfinite(vertices).all():
        return "has coordinates that are not finite"
    count = len(vertices)
    if faces.dtype.kind not in "iu" or faces.min() < 0 or faces.max() >= count:
        return f"has triangles whose corners are not among its {count:,} vertices"
    starts, ends = faces.astype(np.int64), np.roll(faces, -1, axis=1).astype(np.int64)
    # Sorted, each edge of a sound mesh appears twice in a row: once each way.
    edges = np.minimum(starts, ends) * count + np.maximum(starts, ends)
    directed = np.sort((2 * edges + (starts < ends)).ravel())
    uses = np.diff(np.flatnonzero(np.diff(directed // 2, prepend=-1, append=-1)))
    if border := int((uses == 1).sum()):
        return f"is open: {border:,} edges belong to only one triangle"
    if crowded := int((uses > 2).sum()):
        return f"branches: {crowded:,} edges belong to more than two triangles"
    if (np.diff(directed) == 0).any():
        return "has neighbouring triangles that face opposite ways"
    if apart := int((~Mesh(vertices, faces).largest_patch(np.ones(count, bool))).sum()):
        return f"is in pieces: {apart:,} vertices are not connected to the rest"
    if missing := 2 - (count - uses.size + len(faces)):
        return f"has handles or pinches (genus {missing / 2:g})"
    return None
