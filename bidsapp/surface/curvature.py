"""Principal curvatures, from how the normal turns between neighbouring vertices."""

from dataclasses import dataclass

import numpy as np
from numba import prange

from bidsapp.compute.arrays import Array, parallel_kernel
from bidsapp.surface.mesh import Mesh, Rings
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import cross, dot, minus, row, unit, unit_rows


@dataclass(frozen=True, eq=False)
class Curvature:
    """The principal curvatures at the vertices.

    They are per length, with `larger` >= `smaller`. As in FreeSurfer, hollows are positive.
    """

    larger: Array
    smaller: Array

    @property
    def mean(self) -> Array:
        return np.asarray((self.larger + self.smaller) / 2)

    @property
    def gaussian(self) -> Array:
        return np.asarray(self.larger * self.smaller)

    @property
    def shape_index(self) -> Array:
        """The shape index: from -1 on a cap, through 0 on a saddle, to 1 in a cup."""
        return np.asarray(np.arctan2(2 * self.mean, self.larger - self.smaller) * 2 / np.pi)

    @property
    def curvedness(self) -> Array:
        return np.asarray(np.sqrt((self.larger**2 + self.smaller**2) / 2))


def principal_curvatures(mesh: Mesh) -> Curvature:
    """Fit the shape operator around each vertex.

    No radius is smaller than half the vertices' usual spacing, which is all a mesh can show.
    """
    normals = mesh.normals()
    # Averaging over the ring keeps the irregularity of single triangles out.
    normals = unit_rows(normals + neighbour_mean(mesh, normals))
    result = np.empty((2, len(normals)))
    _fit_shape_operator(mesh.vertices, normals, mesh.rings, result)
    # Where a repair has drawn a ring together, any turn of the normals is a huge curvature.
    sharpest = 2 / np.sqrt(np.median(mesh.vertex_areas()))
    return Curvature(*result.clip(-sharpest, sharpest))


@parallel_kernel
def _fit_shape_operator(vertices: Array, normals: Array, rings: Rings, result: Array) -> None:
    start, ahead = rings.start, rings.ahead
    for v in prange(len(vertices)):
        normal, here = row(normals, v), row(vertices, v)
        east = unit(cross(normal, minus(row(vertices, ahead[start[v]]), here)))
        north = cross(normal, east)
        xx = xy = yy = xp = yp = xq = yq = 0.0
        for n in range(start[v], start[v + 1]):
            edge, turn = minus(row(vertices, ahead[n]), here), minus(normal, row(normals, ahead[n]))
            x, y, p, q = dot(edge, east), dot(edge, north), dot(turn, east), dot(turn, north)
            xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
            xp, yp, xq, yq = xp + x * p, yp + y * p, xq + x * q, yq + y * q
        # Least squares for (p, q) = S (x, y), of which the symmetric part counts.
        scale = 1 / (xx * yy - xy * xy + 1e-6 * (xx + yy) ** 2 + 1e-30)
        s11, s22 = (xp * yy - yp * xy) * scale, (yq * xx - xq * xy) * scale
        s12 = (yp * xx - xp * xy + xq * yy - yq * xy) * scale / 2
        spread = np.hypot((s11 - s22) / 2, s12)
        result[0, v], result[1, v] = (s11 + s22) / 2 + spread, (s11 + s22) / 2 - spread
