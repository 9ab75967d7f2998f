"""Where a mesh crosses a plane."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh


def section(mesh: Mesh, heights: Array) -> Array:
    """Find the segments (N, 2, 3) along which `heights` (V,), interpolated linearly, are 0."""
    above = heights > 0
    faces = mesh.faces[mesh.faces_at(above) & mesh.faces_at(~above)]
    others = np.roll(faces, 1, axis=1)
    crossed = above[faces] != above[others]
    a, b = faces[crossed], others[crossed]
    share = (heights[a] / (heights[a] - heights[b]))[:, None]
    return np.asarray((1 - share) * mesh.vertices[a] + share * mesh.vertices[b]).reshape(-1, 2, 3)
