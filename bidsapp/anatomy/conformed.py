"""FreeSurfer's grid of 256 cubed voxels of 1 mm, the images on it, and its Talairach transform."""

from collections.abc import Mapping

import numpy as np

from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import FIRST_INDEX
from bidsapp.compute.arrays import Array
from bidsapp.surface.raster import inside_mask
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.grid import Grid, Volume, transform_points, translation, uncrop
from bidsapp.volume.resample import Sampler

_SIZE = 256
_WM_BYTE = 110
# From here, the grid reaches the nose, the back of the head and the upper neck.
_CENTRE_IN_TEMPLATE_MM = np.array([0.0, -12.0, -10.0])
# From FreeSurfer's page on its coordinate systems
_MNI305_TO_MNI152 = np.array(
    [
        (0.9975, -0.0073, 0.0176, -0.0429),
        (0.0146, 1.0009, -0.0024, 1.5496),
        (-0.0130, -0.0093, 0.9971, 1.1840),
        (0, 0, 0, 1),
    ]
)


def conformed_grid(source: Grid, template_to_world: Array, axes: Array) -> Grid:
    """Lay FreeSurfer's grid around the head, along the rows of `axes`.

    It meets a voxel's centre, so an upright 1 mm scan stays sharp.
    """
    voxel = transform_points(source.world_to_voxel @ template_to_world, _CENTRE_IN_TEMPLATE_MM)
    return centred_grid(transform_points(source.voxel_to_world, voxel.round()), axes)


def centred_grid(centre_mm: Array, axes: Array) -> Grid:
    # An MGH header holds the centre in single precision.
    placed = translation(centre_mm.astype(np.float32))
    placed[:3, :3] = axes.T
    return Grid((_SIZE,) * 3, placed @ translation(np.full(3, -_SIZE / 2)))


def world_to_mni305(template_to_world: Array) -> Array:
    return np.linalg.inv(template_to_world @ _MNI305_TO_MNI152)


def conform_t1w(t1w: Volume, tissues: Array, grid: Grid) -> Array:
    """Resample to bytes, with the white matter (2 in `tissues`) as bright as in FreeSurfer."""
    sample = (slice(None, None, 2),) * 3
    wm_level = np.median(t1w.data[sample][tissues[sample] == 2])
    box = grid.box_around(t1w.grid.corners_mm(), float(t1w.grid.spacing_mm.max()))
    # Both files have their first axis innermost. In that order, nothing needs to be transposed.
    scaled = Sampler(_reversed(grid.cropped(box))).linear(Volume(t1w.data.T, _reversed(t1w.grid)))
    scaled *= np.float32(_WM_BYTE / wm_level)
    return uncrop(scaled.clip(0, 255, out=scaled).astype(np.uint8), box[::-1], grid.shape).T


def conform_labels(
    regions: Volume, ribbons: Mapping[int, Ribbon], grid: Grid
) -> tuple[Array, Array]:
    """Make aseg, and aparc+aseg, in which a cortical voxel has the region of the nearest vertex.

    `ribbons` are by side, with 0 for the left. As in FreeSurfer, the cortex is what lies between
    the surfaces. A side without surfaces keeps its cortex from `regions`, undivided.
    """
    box = grid.box_around(regions.grid.corners_mm())
    brain = grid.cropped(box)
    plain = Sampler(brain).labels(regions)
    divided = plain.copy()
    for side, ribbon in ribbons.items():
        part = brain.box_around(ribbon.pial.vertices, 3.0)
        side_grid, numbers = brain.cropped(part), plain[part]
        cortex, wm = aseg.CORTEX[side], aseg.CEREBRAL_WM[side]
        nearest = _nearest_region(ribbon, side_grid)
        is_free = aseg.is_in(numbers, (0, cortex, wm, aseg.CSF)) & (nearest > 0)
        in_white, in_pial = (
            inside_mask(ribbon.white, side_grid),
            inside_mask(ribbon.pial, side_grid),
        )
        was_cortex = numbers == cortex
        numbers[was_cortex & is_free] = aseg.CSF
        numbers[is_free & in_pial] = cortex
        numbers[is_free & in_white] = wm
        changed = is_free | was_cortex
        labelled = np.where(numbers == cortex, FIRST_INDEX["LR"[side]] + nearest, numbers)
        divided[part][changed] = labelled[changed]
    plain, divided = (uncrop(labels.T, box[::-1], grid.shape).T for labels in (plain, divided))
    return plain, divided


def _reversed(grid: Grid) -> Grid:
    return Grid(grid.shape[::-1], grid.voxel_to_world[:, [2, 1, 0, 3]])


def _nearest_region(ribbon: Ribbon, grid: Grid) -> Array:
    """Give each voxel the region of the nearest point in the middle of the cortex.

    Sulci part the middle of the cortex by more than a voxel, unlike its outside.
    """
    middle_mm = (ribbon.white.vertices + ribbon.pial.vertices) / 2
    inside = grid.contains(middle_mm)
    voxels = transform_points(grid.world_to_voxel, middle_mm[inside]).round().astype(int)
    seeds = np.zeros(grid.shape, np.int16)
    seeds[tuple(voxels.T)] = ribbon.labels[inside] + 1
    return np.asarray(nearest_label(seeds, grid.spacing_mm) - 1)
