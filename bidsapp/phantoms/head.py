"""A head in T1w and PDw: the label atlas's brain with a new cortex, deformed, in a simple skull."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas import aseg
from bidsapp.atlas.sources import read_source
from bidsapp.atlas.template import read_aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field, smooth_displacement_mm
from bidsapp.volume.distance import distance_mm, nearest_label
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation, upright_grid
from bidsapp.volume.morphology import closing, dilate, fill_holes, grow_one_voxel, largest_component
from bidsapp.volume.resample import Sampler

# Intensities of CSF, GM and WM, and then of CSF, bone, muscle, fat and skin.
_T1W = (200.0, 650.0, 1000.0), (200.0, 60.0, 550.0, 1300.0, 600.0)
_PDW = (1000.0, 950.0, 780.0), (1000.0, 80.0, 750.0, 1050.0, 800.0)
# Outwards from the brain, where each of those five layers ends.
_CSF_END_MM = 2.5
_BONE_END_MM = 8.0
_LAYERS_END_MM = (_CSF_END_MM, _BONE_END_MM, 10.0, 14.0, 15.5)
_NECK_RADIUS_MM = 45.0
_PDW_VOXEL_MM = 1.5
# The atlas is larger than most heads.
_SIZE = 0.9
# The middle of the nuclei in the atlas, and the radius within which the deformation fades.
_CENTRE_MM, _CALM_MM = (0.0, -12.0, -4.0), 45.0
# A young adult's cortex, and the Desikan-Killiany regions that differ, by FreeSurfer's numbers.
_USUAL_THICKNESS_MM = 2.6
_THICKNESS_MM = {
    (5, 13, 21): 2.0,  # cuneus, lingual and pericalcarine
    (22,): 2.0,  # postcentral
    (11, 29): 2.3,  # lateral occipital and superior parietal
    (7, 9, 15, 28, 30): 2.9,  # temporal lobe and superior frontal
    (35,): 3.3,  # insula
    (6, 33): 3.5,  # entorhinal and temporal pole
}


@dataclass(frozen=True, eq=False)
class SimulatedHead:
    """The images, and the truth on the T1w's grid: `labels` are those of `bidsapp.atlas.aseg`."""

    t1w: Volume
    labels: Array
    intracranial: Mask
    bone: Mask
    pdw: Volume
    t1w_to_pdw: Array


def simulate_head(
    *, voxel_mm: float = 1.0, noise_percent: float = 3.0, bias_percent: float = 30.0, seed: int = 0
) -> SimulatedHead:
    """Noise is a percentage of WM's intensity. The seed sets shape, pose, bias and noise."""
    rng = np.random.default_rng(seed)
    atlas = read_aseg()
    source = atlas.grid.cropped(tuple(slice(-20, size + 20) for size in atlas.grid.shape))
    labels = _with_new_cortex(np.pad(atlas.data, 20), np.pad(read_source("aseg").data, 20), source)
    _trim_nuclei(labels)
    beyond_mm = distance_mm(
        fill_holes(closing(labels > 0, 12.0, source.spacing_mm)), source.spacing_mm
    )
    beyond_mm = gaussian(beyond_mm, 1.5) * (labels == 0)
    intracranial, painted = beyond_mm <= _CSF_END_MM, _paint(labels, beyond_mm, source, *_T1W)

    pose = translation(rng.uniform(-15, 15, 3))
    pose[:3, :3] = _SIZE * Rotation.from_rotvec(rng.normal(0, (8, 3, 3)), degrees=True).as_matrix()
    grid = upright_grid(transform_points(pose, source.points_mm(painted > 0)[::97]), voxel_mm, 6.0)
    displacement_mm = smooth_displacement_mm(grid.shape, 1.5, rng)
    sampler = Sampler(grid, np.linalg.inv(pose), _calm_at_centre(displacement_mm, grid, pose))
    inside = sampler.linear(Volume(intracranial, source)) > 0.5
    image = sampler.linear(Volume(gaussian(painted, 0.45 * voxel_mm), source))
    image = add_rician_noise(
        image * bias_field(inside, bias_percent, rng), noise_percent / 100 * _T1W[0][2], rng
    )
    t1w = Volume(np.round(image).astype(np.int16), grid)

    # The head has moved between the scans.
    moved = translation(rng.uniform(-8, 8, 3))
    moved[:3, :3] = Rotation.from_rotvec(rng.normal(0, 4, 3), degrees=True).as_matrix()
    density = gaussian(_paint(labels, beyond_mm, source, *_PDW), 0.45 * _PDW_VOXEL_MM)
    density = sampler.linear(Volume(density, source)) * bias_field(inside, bias_percent, rng)
    pdw_grid = upright_grid(transform_points(moved, grid.corners_mm()), _PDW_VOXEL_MM)
    density = Sampler(pdw_grid, np.linalg.inv(moved)).linear(Volume(density, grid))
    density = add_rician_noise(density, noise_percent / 100 * _PDW[0][2], rng)
    return SimulatedHead(
        t1w=t1w,
        labels=sampler.labels(Volume(labels, source)),
        intracranial=inside,
        bone=(sampler.linear(Volume(beyond_mm <= _BONE_END_MM, source)) > 0.5) & ~inside,
        pdw=Volume(np.round(density).astype(np.int16), pdw_grid),
        t1w_to_pdw=moved,
    )


def _calm_at_centre(displacement_mm: Array, grid: Grid, pose: Array) -> Array:
    """The full deformation would make the nuclei as unequal as a disease does."""
    centre_mm = transform_points(pose, np.array([_CENTRE_MM]))[0]
    squared_mm2 = sum((grid.coordinate_mm(axis) - centre_mm[axis]) ** 2 for axis in range(3))
    return as_float32(displacement_mm * (1 - np.exp(-((squared_mm2 / _CALM_MM**2) ** 2))))


def _trim_nuclei(labels: Array) -> None:
    """The atlas draws them about a voxel into the WM, larger than in any head."""
    for side, wm in enumerate(aseg.CEREBRAL_WM):
        nuclei = (aseg.THALAMUS[side], aseg.CAUDATE[side], aseg.PUTAMEN[side], aseg.PALLIDUM[side])
        labels[aseg.is_in(labels, nuclei) & grow_one_voxel(labels == wm)] = wm


def _with_new_cortex(labels: Array, parcels: Array, grid: Grid) -> Array:
    """Grow a cortex of lifelike thickness on the WM. `parcels` are the numbers of aparc+aseg.

    The atlas is an average of many brains, whose own cortex is from 1 to 10 mm thick.
    """
    spacing_mm, old = grid.spacing_mm, aseg.is_in(labels, aseg.CORTEX)
    table = np.full(36, _USUAL_THICKNESS_MM, np.float32)
    for numbers, thickness_mm in _THICKNESS_MM.items():
        table[list(numbers)] = thickness_mm
    nearest = nearest_label(np.where(old, parcels, 0), spacing_mm)
    wanted_mm = gaussian(table[nearest % 1000], 2.0, spacing_mm) / _SIZE

    white = aseg.is_in(labels, aseg.CEREBRAL_WM)
    height_mm = gaussian(distance_mm(white, spacing_mm), 0.7, spacing_mm)
    # Distances run from the centres of voxels, whose faces lie about this much further out.
    in_reach = height_mm < wanted_mm + 0.35
    # Where the atlas has no cortex near, as on the corpus callosum, the WM stays bare.
    new = in_reach & (old | (labels == 0)) & dilate(old, 2.5, spacing_mm)
    sides = nearest_label(np.where(white, labels, 0), spacing_mm)
    cortex = np.where(sides == aseg.CEREBRAL_WM.left, *aseg.CORTEX)
    grown = np.where(new, cortex, labels * ~old).astype(labels.dtype)
    return np.asarray(grown * largest_component(grown > 0))


def _paint(
    labels: Array, beyond_mm: Array, grid: Grid, tissues: Sequence[float], layers: Sequence[float]
) -> Array:
    x, y, z = (grid.coordinate_mm(axis) for axis in range(3))
    image = np.where((np.hypot(x, y + 30) < _NECK_RADIUS_MM) & (z < -30), layers[2], 0.0)
    for end_mm, intensity in zip(_LAYERS_END_MM[::-1], layers[::-1], strict=True):
        image[beyond_mm <= end_mm] = intensity
    inside = beyond_mm <= _CSF_END_MM
    image[inside] = np.interp(aseg.typical_brightness(labels[inside]), (1, 2, 3), tissues)
    return image
