"""The cortical ribbon between the white and the pial surface, and images sampled across it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

# The middle half of the cortex, since WM and CSF blur into the rest.
_MIDDLE_DEPTHS = np.linspace(0.25, 0.75, 5)
# Clear of the boundary's blur
_INTO_WM_MM = 1.0
_GM_DEPTH = 0.35


@dataclass(frozen=True, eq=False)
class Ribbon:
    """A hemisphere's surfaces in world millimetres, and its vertices' regions; 0 is the wall."""

    white: Mesh
    pial: Mesh
    labels: Array

    @classmethod
    def from_arrays(cls, white: Array, pial: Array, faces: Array, labels: Array) -> Ribbon:
        """Build it from the vertices (V, 3) of two surfaces that share their `faces`."""
        mesh = Mesh(white, faces)
        return cls(mesh, mesh.moved_to(pial), labels)

    @property
    def is_cortex(self) -> Mask:
        """The vertices off the medial wall."""
        return self.labels > 0

    @cached_property
    def white_areas_mm2(self) -> Array:
        return self.white.vertex_areas()

    @cached_property
    def pial_areas_mm2(self) -> Array:
        return self.pial.vertex_areas()

    def equidistant_points(self, depths: Iterable[float]) -> Array:
        """Place points (depths, V, 3) at shares of the way from the white to the pial surface."""
        white, pial = self.white.vertices, self.pial.vertices
        return np.array([white + depth * (pial - white) for depth in depths])


def sample_depths(image: Volume, points_mm: Array) -> Array:
    """Interpolate an image at points (depths, V, 3). It continues with its edge values."""
    return sample_points(image, points_mm.reshape(-1, 3)).reshape(points_mm.shape[:2])


def middle_median(image: Volume, ribbon: Ribbon) -> Array:
    """Take the median over the middle half of the cortex, which a vessel does not move.

    In the image, 0 means no value. The result (V,) is 0 there, and on the medial wall.
    """
    points_mm = ribbon.equidistant_points(_MIDDLE_DEPTHS)
    values = sample_depths(image, points_mm)
    weights = sample_depths(Volume(as_float32(image.data > 0), image.grid), points_mm)
    has_value = (weights.min(axis=0) > 0.5) & ribbon.is_cortex
    return as_float32(np.median(values / np.maximum(weights, 0.5), axis=0) * has_value)


def grey_white_contrast_percent(t1w: Volume, ribbon: Ribbon) -> Array:
    """Measure WM minus GM over their mean at each vertex (Salat et al. 2009); 0 on the wall."""
    wm = sample_points(t1w, ribbon.white.vertices - _INTO_WM_MM * ribbon.white.normals())
    (gm,) = sample_depths(t1w, ribbon.equidistant_points([_GM_DEPTH]))
    has_value = ribbon.is_cortex & (wm + gm > 0)
    return np.asarray(np.divide(200 * (wm - gm), wm + gm, out=0 * wm, where=has_value))
