"""Fit one person's hemisphere to each of their scans, vertex by vertex."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bidsapp.anatomy.regions import summarise_hemisphere
from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.anatomy.standard_meshes import resample_to_fsaverage5
from bidsapp.atlas.fsaverage import AverageHemisphere
from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex._folding import measure_folding
from bidsapp.methods.cortex._measures import LayerWidths, measure_vertices
from bidsapp.methods.cortex._result import Hemisphere
from bidsapp.surface.curvature import principal_curvatures
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.rays import SphereLookup
from bidsapp.surface.smoothing import smooth_values
from bidsapp.surface.vectors import row_dots

# A border's blur reaches this far from its surface.
_REACH_MM = 2.0
# A voxel goes to one vertex, and most vertices get none. This evens that out.
_EVEN_FWHM_MM = 5.0
# Larger moves are the warp's business, and here could only come from a vessel.
_LARGEST_SHIFT_MM = 0.75


class TissueGain(NamedTuple):
    """Each scan's gain in tissue (scans, N) at the points (N, 3) of a border."""

    points_mm: Array
    gains_mm3: Array


class SessionFitter:
    """A person's mean hemisphere, ready to be fitted to each scan.

    `inner` is what the WM gains from the cortex, and `outer` what that gains from the CSF.
    """

    def __init__(
        self, mean: Hemisphere, average: AverageHemisphere, inner: TissueGain, outer: TissueGain
    ) -> None:
        self._mean, self._average = mean, average
        self._meshes = [
            Mesh(vertices, mean.faces) for vertices in (mean.white, mean.midthickness, mean.pial)
        ]
        self._shifts_mm = [
            self._shifts(self._meshes[0], inner),
            self._shifts(self._meshes[2], outer),
        ]
        self._registered = Mesh(mean.registered_sphere, mean.faces)
        self._hits = SphereLookup(average.sphere).cast(mean.registered_sphere)

    def _shifts(self, surface: Mesh, gain: TissueGain) -> Array:
        """Find how far outwards each vertex must move to enclose the gain: (scans, V)."""
        count, cortex = len(surface.vertices), self._mean.labels > 0
        _, nearest = KDTree(surface.vertices).query(gain.points_mm, distance_upper_bound=_REACH_MM)
        amounts = [np.bincount(nearest, gains, count + 1)[:count] for gains in gain.gains_mm3]
        middle = self._meshes[1]
        totals = np.column_stack([*amounts, surface.vertex_areas()])
        dense = totals / np.maximum(middle.vertex_areas(), 1e-6)[:, None]
        even = smooth_values(middle, dense, _EVEN_FWHM_MM, cortex)
        shifts_mm = even[:, :-1] / np.maximum(even[:, -1:], 1e-6)
        return np.asarray(np.clip(shifts_mm.T, -_LARGEST_SHIFT_MM, _LARGEST_SHIFT_MM) * cortex)

    def follow(self, scan: int, carried_mm: Callable[[Array], Array], fwhm_mm: float) -> Hemisphere:
        """Fit the hemisphere to a scan, into which `carried_mm` warps the points of the mean.

        The convexity, the spheres, the inflated surface and the checks stay those of the mean.
        """
        mean = self._mean
        inner_mm, outer_mm = (shifts_mm[scan] for shifts_mm in self._shifts_mm)
        white, middle, pial = (mesh.moved_to(carried_mm(mesh.vertices)) for mesh in self._meshes)
        before, normals = self._meshes[1].normals(), middle.normals()

        def width_mm(key: str, start: Mesh, share: float) -> Array:
            """Warp a layer that reaches outwards from `share` of its width below `start`."""
            across_mm = mean.measures[key][:, None] * before
            low_mm = start.vertices - share * across_mm
            return row_dots(carried_mm(low_mm + across_mm) - carried_mm(low_mm), normals)

        widths = LayerWidths(
            np.maximum(width_mm("thickness_mm", self._meshes[1], 0.5) + outer_mm - inner_mm, 0),
            np.maximum(width_mm("wm_thickness_mm", self._meshes[0], 1) + 2 * inner_mm, 0),
            np.maximum(width_mm("csf_thickness_mm", self._meshes[2], 0) - 2 * outer_mm, 0),
        )
        white, middle, pial = (
            mesh.moved_to(mesh.vertices + shift_mm[:, None] * normals)
            for mesh, shift_mm in (
                (white, inner_mm),
                (middle, (inner_mm + outer_mm) / 2),
                (pial, outer_mm),
            )
        )
        curvature, folding = principal_curvatures(middle), measure_folding(middle)
        ribbon, convexity_mm = Ribbon(white, pial, mean.labels), mean.measures["convexity_mm"]
        measures = measure_vertices(ribbon, middle, widths, curvature, folding, convexity_mm)
        resampled, smoothed = resample_to_fsaverage5(
            measures, ribbon.is_cortex, middle, self._registered, self._hits, self._average, fwhm_mm
        )
        regions, summary = summarise_hemisphere(ribbon, measures, self._average.names)
        return replace(
            mean,
            white=white.vertices,
            midthickness=middle.vertices,
            pial=pial.vertices,
            measures=measures,
            fsaverage5=resampled,
            fsaverage5_smoothed=smoothed,
            regions=regions,
            summary=mean.summary | summary,
        )
