"""Label maps with a cortex of known thickness (Dahnke 2018): 1 CSF, 2 GM, 3 WM, and fractions."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.surface.isosurface import isosurface
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import inside_mask
from bidsapp.surface.smoothing import neighbour_mean
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, translation, upright_grid
from bidsapp.volume.rescale import coarsen

_FINE_MM = 0.5


@dataclass(frozen=True, eq=False)
class CortexPhantom:
    """`middle_mm` are world points (N, 3) on the true midthickness surface."""

    label: Volume
    middle_mm: Array
    thickness_mm: float


def sphere_phantom(
    thickness_mm: float = 2.5,
    *,
    radius_mm: float = 2.5,
    gap_mm: float | None = None,
    gap_position: float = 0.5,
) -> CortexPhantom:
    """A ball of WM in a shell of GM, in voxels of 1 mm.

    Without `gap_mm` it lies in CSF, as a gyrus does. With it, a sulcus of that width and a second
    bank surround it; the inner bank has the share `gap_position` of the two banks' GM.
    """
    outer_bank_mm = thickness_mm * (1 - gap_position) / gap_position
    pial_mm = radius_mm + thickness_mm
    half = int(pial_mm + (0 if gap_mm is None else gap_mm + outer_bank_mm)) + 4
    grid = Grid((2 * half + 1,) * 3, translation(np.full(3, -half)))
    from_centre_mm = np.linalg.norm(np.indices(grid.shape) - half, axis=0)

    def ball(size_mm: float) -> Array:
        return np.asarray(np.clip(size_mm + 0.5 - from_centre_mm, 0, 1))

    label = 1 + ball(radius_mm) + ball(pial_mm)
    if gap_mm is not None:
        label += 2 - ball(pial_mm + gap_mm) - ball(pial_mm + gap_mm + outer_bank_mm)
    directions = unit_rows(np.random.default_rng(0).normal(size=(2000, 3)))
    middle_mm = directions * (radius_mm + thickness_mm / 2)
    return CortexPhantom(Volume(as_float32(label), grid), middle_mm, thickness_mm)


def brain_phantom(
    midthickness: Mesh, thickness_mm: float = 2.5, *, voxel_mm: float = 1.0
) -> CortexPhantom:
    """A cortex of constant thickness with the folds of a closed surface, given in millimetres.

    The surface is moved inwards, outwards and back, which removes the gyri and closes the sulci
    that are too narrow for that thickness.
    """
    smooth = midthickness.moved_to(neighbour_mean(midthickness, midthickness.vertices, 5))
    grid = upright_grid(smooth.vertices, _FINE_MM, thickness_mm + 4)
    half_mm = thickness_mm / 2
    # Only the later offsets decide the thickness, so the first needs no exact distances.
    inside = inside_mask(smooth, grid)
    rough_mm = distance_mm(inside, grid.spacing_mm) - distance_mm(~inside, grid.spacing_mm)
    height_mm = gaussian(rough_mm, _FINE_MM, grid.spacing_mm) + half_mm
    for offset_mm in (thickness_mm, -half_mm):
        height_mm = _signed_distance_mm(height_mm, grid, abs(offset_mm))[0] - offset_mm
    height_mm, middle_mm = _signed_distance_mm(height_mm, grid, half_mm)
    label = 1 + sum(
        np.clip(0.5 + (edge - height_mm) / _FINE_MM, 0, 1) for edge in (half_mm, -half_mm)
    )
    return CortexPhantom(
        coarsen(Volume(np.asarray(label), grid), voxel_mm), middle_mm[::10], thickness_mm
    )


def _signed_distance_mm(height: Array, grid: Grid, around_mm: float) -> tuple[Array, Array]:
    """To the zero level of `height`, with its sign; exact near `around_mm`. Also its points."""
    points_mm = isosurface(Volume(-height, grid), 0.0).vertices
    inside: Mask = height < 0
    size_mm = distance_mm(inside, grid.spacing_mm) + distance_mm(~inside, grid.spacing_mm)
    band = np.abs(size_mm - around_mm - _FINE_MM / 2) < 2 * _FINE_MM
    size_mm[band] = cKDTree(points_mm, 32).query(grid.points_mm(band), workers=-1)[0]
    return np.where(inside, -size_mm, size_mm), points_mm
