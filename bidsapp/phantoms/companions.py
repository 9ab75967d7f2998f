"""Lesions, and a FLAIR or a T2w for a head whose labels are known."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, transform_points, translation, upright_grid
from bidsapp.volume.morphology import closing, dilate, fill_holes, grow_one_voxel
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale


class _Signals(NamedTuple):
    """With WM at 1. Healthy brains are bright in their `limbic` parts and at the ventricles."""

    csf: float
    gm: float
    limbic: float
    lesion: float


_SIGNALS = {"FLAIR": _Signals(0.15, 1.2, 1.35, 1.6), "T2w": _Signals(3.0, 1.35, 1.5, 2.0)}
_LIMBIC = (*aseg.HIPPOCAMPUS, *aseg.AMYGDALA, *aseg.CHOROID_PLEXUS)
_WM_VALUE = 500
# Of WM's signal on the T1w: about that of GM, which is what misleads a segmentation.
_LESION_ON_T1W = 0.68
_RADII_MM = (2.5, 7.0)
# Lesions spare the U-fibres, and become rarer by 1/e over this distance from the ventricles.
_SPARED_MM, _CLUSTERING_MM = 1.5, 8.0
_MOST_LESIONS = 1000
_BLUR_MM, _SULCI_MM, _OUTER_CSF_MM = 0.5, 10.0, 2.0


def draw_lesions(labels: Volume, total_ml: float, rng: np.random.Generator) -> Mask:
    """Balls in the cerebral WM, cut off at its border, until they have at least this volume."""
    grid, spacing_mm = labels.grid, labels.grid.spacing_mm
    wm = aseg.is_in(labels.data, aseg.CEREBRAL_WM)
    grey = aseg.is_in(labels.data, (0, *aseg.CORTEX, *aseg.NUCLEI))
    allowed = wm & ~dilate(grey, _SPARED_MM, spacing_mm)
    points_mm = grid.points_mm(allowed)
    away_mm = distance_mm(aseg.is_in(labels.data, aseg.LATERAL_VENTRICLE), spacing_mm)[allowed]
    odds = np.exp(-away_mm.astype(float) / _CLUSTERING_MM)
    hit = np.zeros(len(points_mm), bool)
    for centre_mm in points_mm[rng.choice(len(odds), _MOST_LESIONS, p=odds / odds.sum())]:
        if hit.sum() * grid.voxel_ml >= total_ml:
            break
        hit |= np.linalg.norm(points_mm - centre_mm, axis=1) < rng.uniform(*_RADII_MM)
    lesions = np.zeros(grid.shape, bool)
    lesions[allowed] = hit
    return lesions


def with_lesions(t1w: Volume, lesions: Mask) -> Volume:
    share = gaussian(lesions, _BLUR_MM, t1w.grid.spacing_mm)
    return Volume((t1w.data * (1 - (1 - _LESION_ON_T1W) * share)).astype(t1w.data.dtype), t1w.grid)


def simulate_companion(
    name: str,
    t1w: Volume,
    labels: Array,
    lesions: Mask | None = None,
    *,
    slice_mm: float = 1.0,
    bias_percent: float = 30.0,
    noise_percent: float = 4.0,
    seed: int = 0,
) -> tuple[Volume, Array]:
    """A "FLAIR" or "T2w" in axial slices after the head has moved, and the map from the T1w to it.

    `labels` are those of `bidsapp.atlas.aseg`. The scalp is borrowed from the T1w.
    """
    rng, signals, spacing_mm = np.random.default_rng(seed), _SIGNALS[name], t1w.grid.spacing_mm
    inside = dilate(
        fill_holes(closing(labels > 0, _SULCI_MM, spacing_mm)), _OUTER_CSF_MM, spacing_mm
    )
    wm = aseg.is_in(labels, aseg.CEREBRAL_WM)
    image = as_float32(t1w.data / np.median(t1w.data[wm]))
    brightness = aseg.typical_brightness(labels[inside])
    image[inside] = np.interp(brightness, (1, 2, 3), (signals.csf, signals.gm, 1))
    lining = wm & grow_one_voxel(aseg.is_in(labels, aseg.VENTRICLES))
    image[aseg.is_in(labels, _LIMBIC) | lining] = signals.limbic
    if lesions is not None:
        image[lesions] = signals.lesion
    image = gaussian(image, _BLUR_MM, spacing_mm) * bias_field(inside, bias_percent, rng)

    moved = translation(rng.uniform(-8, 8, 3))
    moved[:3, :3] = Rotation.from_rotvec(rng.normal(0, 4, 3), degrees=True).as_matrix()
    fine = upright_grid(transform_points(moved, t1w.grid.points_mm(inside)[::97]), 1.0, 18.0)
    image = Sampler(fine, np.linalg.inv(moved)).linear(Volume(image, t1w.grid))
    grid = fine.with_spacing(np.array([1.0, 1.0, slice_mm]))
    image = add_rician_noise(rescale(image, grid.shape), noise_percent / 100, rng)
    return Volume(np.round(_WM_VALUE * image).astype(np.int16), grid), moved
