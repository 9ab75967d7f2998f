"""A T1-weighted head: the label atlas's brain, deformed at random, in a simple skull."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas import aseg
from bidsapp.atlas.template import read_aseg
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field, smooth_displacement_mm
from bidsapp.volume.arrays import Array, Mask
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation, upright_grid
from bidsapp.volume.morphology import closing, fill_holes
from bidsapp.volume.resample import Sampler

# Intensities of CSF, GM and WM, as in an MPRAGE.
_LEVELS = (200.0, 650.0, 1000.0)
# Outwards from the brain: where each layer ends, in millimetres, and its intensity.
_CSF_END_MM = 2.5
_LAYERS = ((_CSF_END_MM, _LEVELS[0]), (8.0, 60.0), (10.0, 550.0), (14.0, 1300.0), (15.5, 600.0))
_MUSCLE, _NECK_RADIUS_MM = 550.0, 45.0
# The atlas is larger than most heads.
_SIZE = 0.9


@dataclass(frozen=True, eq=False)
class SimulatedHead:
    """The image, and the truth on its grid: `labels` are those of `bidsapp.atlas.aseg`."""

    t1w: Volume
    labels: Array
    intracranial: Mask


def simulate_head(
    *, voxel_mm: float = 1.0, noise_percent: float = 3.0, bias_percent: float = 30.0, seed: int = 0
) -> SimulatedHead:
    """Noise is a percentage of WM's intensity. The seed sets shape, pose, bias and noise."""
    rng = np.random.default_rng(seed)
    atlas = read_aseg()
    source = atlas.grid.cropped(tuple(slice(-20, size + 20) for size in atlas.grid.shape))
    labels = np.pad(atlas.data, 20)
    painted, intracranial = _paint(labels, source)

    pose = translation(rng.uniform(-15, 15, 3))
    pose[:3, :3] = _SIZE * Rotation.from_rotvec(rng.normal(0, (8, 3, 3)), degrees=True).as_matrix()
    grid = upright_grid(transform_points(pose, source.points_mm(painted > 0)[::97]), voxel_mm, 6.0)
    sampler = Sampler(grid, np.linalg.inv(pose), smooth_displacement_mm(grid.shape, 1.5, rng))
    inside = sampler.linear(Volume(intracranial, source)) > 0.5
    image = sampler.linear(Volume(gaussian(painted, 0.45 * voxel_mm), source))
    image = add_rician_noise(
        image * bias_field(inside, bias_percent, rng), noise_percent / 100 * _LEVELS[2], rng
    )
    t1w = Volume(np.round(image).astype(np.int16), grid)
    return SimulatedHead(t1w, sampler.labels(Volume(labels, source)), inside)


def _paint(labels: Array, grid: Grid) -> tuple[Array, Mask]:
    beyond_mm = distance_mm(fill_holes(closing(labels > 0, 12.0, grid.spacing_mm)), grid.spacing_mm)
    beyond_mm = gaussian(beyond_mm, 1.5) * (labels == 0)
    x, y, z = (grid.coordinate_mm(axis) for axis in range(3))
    image = np.where((np.hypot(x, y + 30) < _NECK_RADIUS_MM) & (z < -30), _MUSCLE, 0.0)
    for end_mm, intensity in reversed(_LAYERS):
        image[beyond_mm <= end_mm] = intensity
    intracranial = beyond_mm <= _CSF_END_MM
    image[intracranial] = np.interp(
        aseg.typical_brightness(labels[intracranial]), (1, 2, 3), _LEVELS
    )
    return image, intracranial
