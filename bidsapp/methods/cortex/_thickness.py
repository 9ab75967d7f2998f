"""Thickness in voxels: of the cortex in a label map, and of the WM and CSF beside it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.cortex._front import Front, march
from bidsapp.methods.cortex._projection import project
from bidsapp.volume.grid import Grid, Volume, aligned_grid
from bidsapp.volume.laplace import follow_gradient, solve_laplace
from bidsapp.volume.morphology import connected_to, dilate, grow_one_voxel
from bidsapp.volume.resample import Sampler, sample_points

_VOXEL_MM = 0.5
# Where no thickness is found, voxels brighter than this on the tissue scale count as inside.
_NEARLY_WM = 2.15

# Beyond any cortex; what lies further from WM is dura or a lesion.
_REACH_MM = 7.0
# Voxels with less than a tenth of tissue are CSF.
_TRACE = 0.1
# A blade of WM that partial volume has hidden is still this much brighter than GM.
BLADE_LABEL = 2.3

_STREAMLINE_STEP_MM = 0.1
_LAPLACE_TOLERANCE = 1e-3

_LAYER_VOXEL_MM = 0.75
# Deeper WM belongs to no single gyrus.
_LAYER_REACH_MM = 7.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ThicknessMaps:
    """Thickness and relative depth, as images with voxels of 0.5 mm, which `voxel_to_world` places.

    Attributes
    ----------
    thickness_mm : (I, J, K) ndarray
        In the cortex; 0 elsewhere.
    position : (I, J, K) ndarray
        From 0 at the outer boundary and beyond, to 1 at the inner one and within.
    """

    thickness_mm: Array
    position: Array
    voxel_to_world: Array

    def thickness_at(self, points_mm: Array) -> Array:
        """Interpolate at world points (N, 3) among the cortex's voxels; 0 where none is near."""
        grid = Grid(self.position.shape, self.voxel_to_world)
        weight = sample_points(Volume(self.thickness_mm > 0, grid), points_mm)
        total = sample_points(Volume(self.thickness_mm, grid), points_mm)
        return np.asarray(total / np.maximum(weight, 1e-6))


def measure_thickness(
    label: Array, voxel_to_world: Array, *, method: str = "projection"
) -> ThicknessMaps:
    """Measure the layer of GM in a label map.

    Parameters
    ----------
    label : (X, Y, Z) ndarray
        1 (or less) for CSF, 2 for GM and 3 for WM. 2.25 is a quarter WM and three quarters GM.
    voxel_to_world : (4, 4) ndarray
        From indices to millimetres.
    method : {"projection", "laplace"}

    Returns
    -------
    ThicknessMaps
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, got {method!r}.")
    if label.ndim != 3 or not np.isfinite(label).all():
        raise ValueError(f"label must be a finite 3-D array; its shape is {label.shape}.")
    source = Volume(np.clip(as_float32(label), 1, 3), Grid(label.shape, voxel_to_world))
    grid = aligned_grid(source.grid, _VOXEL_MM)
    fine = Sampler(grid).linear(source, 1.0)
    thickness, depth = METHODS[method](fine, _VOXEL_MM)
    position = by_slabs(_position, thickness, depth, fine)
    del depth
    thickness *= fine > 1.5
    thickness *= np.float32(_VOXEL_MM)
    return ThicknessMaps(
        thickness_mm=thickness, position=position, voxel_to_world=grid.voxel_to_world
    )


def _position(thickness: Array, depth: Array, label: Array) -> Array:
    position = np.clip((thickness - depth) / np.maximum(thickness, 1e-6), 0, 1)
    position[(label >= 2.5) | ((thickness == 0) & (label > _NEARLY_WM))] = 1
    return np.asarray(position)


def projection_thickness(label: Array, voxel_mm: float) -> tuple[Array, Array]:
    """Measure projection-based thickness (PBT, Dahnke 2018).

    Returns the thickness and the distance from WM, in voxels of a label map of cubic voxels.
    Thin blades of WM are restored in `label` itself, which spares the memory for a copy.
    """
    reach = _REACH_MM / voxel_mm
    from_csf = march(4 - label, 2.5, label < 2.6, reach)
    label[_hidden_blades(label, from_csf, voxel_mm)] = 2.6
    to_csf = by_slabs(
        lambda way, source: np.where(source < 0, np.inf, way), from_csf.distance, from_csf.source
    )
    del from_csf
    from_wm = march(label, 2.5, label > 1 + _TRACE, reach)
    thickness = project(from_wm, by_slabs(lambda level: np.clip(level - 1, 0, 1), label))
    # The direct way between the boundaries limits what vessels and meninges add.
    to_csf += from_wm.distance
    return np.minimum(thickness, to_csf, out=thickness), from_wm.distance


def _hidden_blades(label: Array, from_csf: Front, voxel_mm: float) -> Mask:
    """Find the WM of thin gyri by the inverse pass: paths from the CSF meet there in bright GM."""
    beyond = project(from_csf, np.ones(label.shape, np.float32))
    beyond -= from_csf.distance
    white, bright = label >= 2.5, label > BLADE_LABEL
    ridge = bright & (from_csf.distance > 1.5 / voxel_mm) & (beyond < 0.7)
    del beyond
    ridge &= ~dilate(white, 1.0, np.full(3, voxel_mm)) & connected_to(bright, white)
    return np.asarray(ridge)


def laplace_thickness(label: Array, voxel_mm: float) -> tuple[Array, Array]:
    """Measure along the streamlines of Laplace's equation (Jones et al. 2000, Dahnke 2018).

    Returns the thickness and the distance from WM, in voxels of a label map of cubic voxels.
    """
    carved = _open_sulci(label, _REACH_MM / voxel_mm)
    ribbon = (carved > 1.5) & (carved < 2.5)
    potential = solve_laplace(np.where(ribbon, 0.5, carved >= 2.5), ribbon, _LAPLACE_TOLERANCE)
    starts, limits = np.argwhere(ribbon), (_STREAMLINE_STEP_MM / voxel_mm, _REACH_MM / voxel_mm)
    _, inward = follow_gradient(potential, starts, carved, 2.5, *limits)
    ends, outward = follow_gradient(-potential, starts, -carved, -1.5, *limits)
    # What was carved out of the cortex is given back.
    outward += ndimage.map_coordinates(label - carved, ends.T, order=1)
    thickness, depth = np.zeros((2, *label.shape), np.float32)
    thickness[ribbon], depth[ribbon] = inward + outward, inward
    return thickness, depth


def _open_sulci(label: Array, reach: float) -> Array:
    """Turn into CSF the sheets where fronts from the WM of two banks collide."""
    front = march(label, 2.5, np.ones(label.shape, bool), reach)
    collision = np.clip(2 * -ndimage.laplace(front.distance) - 1, 0, 1)
    collision[grow_one_voxel(front.source < 0)] = 0
    return as_float32(np.maximum(label - collision, 1))


METHODS = {"projection": projection_thickness, "laplace": laplace_thickness}


def layer_width_mm(fraction: Volume, points_mm: Array) -> Array:
    """Measure a layer of WM or CSF at points (N, 3) on its boundary: twice the way to its middle.

    The result is 0 where the layer's `fraction` stays below one half, and at most 15 mm.
    """
    grid = aligned_grid(fraction.grid, _LAYER_VOXEL_MM)
    fine = Sampler(grid).linear(fraction)
    front = march(3 - fine, 2.5, fine > 0.5, _LAYER_REACH_MM / _LAYER_VOXEL_MM)
    widths = Volume(2 * _LAYER_VOXEL_MM * project(front, np.ones(grid.shape, np.float32)), grid)
    weight = sample_points(Volume(front.source >= 0, grid), points_mm)
    width_mm = sample_points(widths, points_mm) / np.maximum(weight, 1e-6)
    return np.asarray(np.minimum(width_mm, 2 * _LAYER_REACH_MM))
