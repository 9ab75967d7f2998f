"""A later scan of the same head, with a known change. Nothing here comes from a registration.

A pull (3, X, Y, Z) says, in millimetres along the scan's axes, from where each voxel of the later
scan takes its tissue. A pull that points outwards shrinks.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.phantoms.degradations import blanked_as
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian, gradient
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.morphology import closing, dilate, fill_holes
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline

# Bridges the sulci, to give the brain's outline.
_OUTLINE_CLOSING_MM = 6.0
# A contraction fades over this distance beyond the brain, so that the skull stays.
_FADE_MM = 3.0
_LARGEST_PULL_MM = 4.0
_EXTRA_BLUR_VOXELS = 0.35
_SHIFT_MM, _TURN_DEG, _BIAS_PERCENT = 1.5, 2.5, 20


def contraction(structure: Mask, grid: Grid) -> Array:
    """Towards the structure's middle, evenly within it, by at most 1 mm."""
    spacing_mm = grid.spacing_mm
    solid = fill_holes(closing(structure, _OUTLINE_CLOSING_MM, spacing_mm))
    fade = gaussian(np.clip(1 - distance_mm(solid, spacing_mm) / _FADE_MM, 0, 1), 0.7, spacing_mm)
    offsets = np.indices(grid.shape, np.float32) - _column(np.argwhere(solid).mean(axis=0))
    return _unit(offsets * _column(spacing_mm) * fade)


def retreat(tissue: Array, grid: Grid, reach_mm: float) -> Array:
    """From every border with fluid, so that sulci and ventricles widen, by at most 1 mm."""
    return _unit(-gradient(gaussian(tissue, reach_mm, grid.spacing_mm), grid.spacing_mm))


def volume_share(structure: Array, pull_mm: Array, grid: Grid) -> float:
    """The share of a structure's volume that a pull leaves."""
    later = Sampler(_along_axes(grid), displacement_mm=pull_mm)
    left = Spline(Volume(structure, later.target)).sampled(
        later, dilate(structure > 0, _LARGEST_PULL_MM, grid.spacing_mm)
    )
    return float(left.sum(dtype=np.float64) / structure.sum(dtype=np.float64))


def scaled_to_loss(pull_mm: Array, structure: Array, grid: Grid, loss: float) -> Array:
    """The multiple of a pull that takes this share of a structure's volume."""
    size_mm = np.float32(1)
    # The loss is nearly proportional to the pull.
    for _ in range(3):
        size_mm *= np.float32(loss / (1 - volume_share(structure, size_mm * pull_mm, grid)))
    return np.asarray(size_mm * pull_mm)


def pulled(scan: Volume, pull_mm: Array) -> Volume:
    later, moving = (
        Sampler(_along_axes(scan.grid), displacement_mm=pull_mm),
        np.abs(pull_mm).max(axis=0) > 0,
    )
    moved = Spline(Volume(scan.data, later.target)).sampled(later, moving)
    return Volume(np.where(moving, moved, as_float32(scan.data)), scan.grid)


def thinned(scan: Volume, pial: Mesh, region: Mask, loss_mm: float, contrast: float) -> Volume:
    """Turn the outer layer of a region's cortex into CSF, which is darker by `contrast`."""
    lost_mm3 = loss_mm * pial.vertex_areas()[region]
    middle_mm = (pial.vertices - loss_mm / 2 * pial.normals())[region]
    lost = _spread(middle_mm, lost_mm3 / (1000 * scan.grid.voxel_ml), scan.grid)
    return Volume(as_float32(scan.data - contrast * lost) * (scan.data != 0), scan.grid)


def _spread(points_mm: Array, amounts: Array, grid: Grid) -> Array:
    """Share the amounts out among the nearest voxels, as a scanner's blur would."""
    voxels, total = transform_points(grid.world_to_voxel, points_mm), np.zeros(grid.shape)
    for corner in np.ndindex(2, 2, 2):
        at = np.floor(voxels).astype(int) + corner
        np.add.at(total, tuple(at.T), amounts * np.prod(1 - np.abs(voxels - at), axis=1))
    return gaussian(total, _EXTRA_BLUR_VOXELS)


def scanned_again(
    scan: Volume,
    brain: Mask,
    seed: int,
    *,
    pull_mm: Array | None = None,
    noise_sd: float = 0.0,
    scale: float = 1.0,
) -> Volume:
    """In a new pose, with new bias and noise. `scale` is the scanner's, along each axis.

    The change and the pose take one interpolation together. Blanked voxels stay blank.
    """
    rng, grid = np.random.default_rng(seed), _along_axes(scan.grid)
    centre_mm = grid.points_mm(brain).mean(axis=0)
    pose = translation(centre_mm + rng.uniform(-_SHIFT_MM, _SHIFT_MM, 3))
    pose[:3, :3] = (
        Rotation.from_rotvec(rng.normal(0, _TURN_DEG, 3), degrees=True).as_matrix() / scale
    )
    later = Sampler(grid, pose @ translation(-centre_mm))
    if pull_mm is not None:
        turned_mm = np.einsum("ab,b...->a...", as_float32(np.linalg.inv(pose[:3, :3])), pull_mm)
        later = Sampler(grid, later.affine, later.channels(turned_mm, grid))
    kept = later.linear(Volume(blanked_as(np.ones(grid.shape, np.float32), scan), grid)) >= 0.5
    biased = Volume(scan.data * bias_field(brain, _BIAS_PERCENT, rng), grid)
    return Volume(
        add_rician_noise(Spline(biased).sampled(later, kept), noise_sd, rng) * kept, scan.grid
    )


def _along_axes(grid: Grid) -> Grid:
    return Grid(grid.shape, np.diag([*grid.spacing_mm, 1]))


def _column(vector: Array) -> Array:
    return as_float32(vector)[:, None, None, None]


def _unit(pull: Array) -> Array:
    return as_float32(pull / np.linalg.norm(pull, axis=0).max())
