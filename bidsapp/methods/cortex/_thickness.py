"""Thickness and relative depth in the voxels of a label map."""

from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.compute.threads import by_slabs
from bidsapp.methods.cortex._laplace_thickness import laplace_thickness
from bidsapp.methods.cortex._pbt import projection_thickness
from bidsapp.volume.grid import Grid, Volume, aligned_grid
from bidsapp.volume.resample import Sampler, sample_points

METHODS = {"projection": projection_thickness, "laplace": laplace_thickness}
_VOXEL_MM = 0.5
# Where no thickness is found, voxels brighter than this on the tissue scale count as inside.
_NEARLY_WM = 2.15


@dataclass(frozen=True, eq=False, kw_only=True)
class ThicknessMaps:
    """Images with voxels of 0.5 mm, which `voxel_to_world` places.

    Attributes
    ----------
    thickness_mm : ndarray
        In the cortex; 0 elsewhere.
    position : ndarray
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
