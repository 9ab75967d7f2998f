"""Make a real T1w worse in one known way. Its own segmentation says where and by how much."""

import numpy as np
from scipy import fft, ndimage

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.tissue import TissueResult
from bidsapp.phantoms.artefacts import add_rician_noise, bias_field
from bidsapp.phantoms.motion import Motion, add_motion, turn
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import dilate, erode, opening
from bidsapp.volume.rescale import rescale

_PURE = 0.9
# A blanked region holds a ball of this radius. Single zeros also occur in bone and air.
_BLANK_RADIUS_MM = 2.0
# Enough that lowering the contrast does not lower the noise with it.
_NOISE_SIGMA_VOXELS = 0.7
# The noise is a share of WM - GM, and about that of a good scan.
_RESCAN_BIAS_PERCENT, _RESCAN_NOISE = 20, 0.07


def with_noise(scan: Volume, clean: TissueResult, share: float, seed: int = 0) -> Volume:
    """Add Rician noise whose SD is this share of the contrast between WM and GM."""
    gm, wm = _levels(clean)
    noisy = add_rician_noise(scan.data, share * (wm - gm), np.random.default_rng(seed))
    return Volume(blanked_as(noisy, scan), scan.grid)


def with_bias(scan: Volume, clean: TissueResult, percent: float, seed: int = 0) -> Volume:
    """Multiply by a smooth field, which spans 0.8 to 1.2 over the brain at 40 %."""
    field = bias_field(clean.brain_mask, percent, np.random.default_rng(seed))
    return Volume(scan.data * field, scan.grid)


def with_motion(scan: Volume, motion: Motion) -> Volume:
    return Volume(blanked_as(add_motion(scan.data, scan.grid.spacing_mm, motion), scan), scan.grid)


def rescanned(scan: Volume, clean: TissueResult, angle_deg: float, seed: int = 0) -> Volume:
    """The head lies differently in the voxels and in the coil, and has a little new noise."""
    rng = np.random.default_rng(seed)
    offset_voxels, pivot_axis = rng.uniform(0.25, 0.75, 3), int(rng.integers(3))

    def moved(image: Array) -> Array:
        image = turn(image, scan.grid.spacing_mm, pivot_axis, np.radians(angle_deg))
        return as_float32(np.abs(fft.ifftn(ndimage.fourier_shift(fft.fftn(image), offset_voxels))))

    changed = with_noise(with_bias(scan, clean, _RESCAN_BIAS_PERCENT, seed), clean, _RESCAN_NOISE)
    return Volume(moved(changed.data) * (moved(as_float32(changed.data != 0)) > 0.5), scan.grid)


def with_thick_slices(scan: Volume, slice_mm: float, axis: int) -> Volume:
    shape = list(scan.grid.shape)
    shape[axis] = min(round(shape[axis] * scan.grid.spacing_mm[axis] / slice_mm), shape[axis])
    return Volume(rescale(scan.data, tuple(shape)), scan.grid.with_shape(tuple(shape)))


def with_low_contrast(scan: Volume, clean: TissueResult, lost_share: float) -> Volume:
    """Darken WM towards GM by this share of their difference. The noise stays."""
    gm, wm = _levels(clean)
    smooth = gaussian(clean.corrected, _NOISE_SIGMA_VOXELS)
    excess = np.clip(smooth - gm, 0, wm - gm) * clean.brain_mask
    return Volume(
        as_float32(scan.data * (1 - lost_share * excess / np.maximum(smooth, gm))), scan.grid
    )


def cropped(scan: Volume, clean: TissueResult, depth_mm: float, side: int) -> Volume:
    """End the field of view this deep in the brain. Sides 0 to 5 are each axis's start and end."""
    axis, at_end = divmod(side, 2)
    others = tuple(other for other in range(3) if other != axis)
    planes = np.flatnonzero((clean.gm + clean.wm > 0.5).any(axis=others))
    lost = round(depth_mm / scan.grid.spacing_mm[axis])
    box = [slice(0, size) for size in scan.grid.shape]
    box[axis] = (
        slice(0, planes[-1] + 1 - lost) if at_end else slice(planes[0] + lost, box[axis].stop)
    )
    return scan.cropped(tuple(box))


def stripped(scan: Volume, clean: TissueResult, depth_mm: float) -> Volume:
    """Blank all but the inside of the skull, less a rim of this depth. It may be negative."""
    resize = erode if depth_mm > 0 else dilate
    kept = resize(clean.brain_mask, abs(depth_mm), scan.grid.spacing_mm)
    return Volume(scan.data * kept, scan.grid)


def blanked_as(image: Array, scan: Volume) -> Array:
    """Defacing and stripping come after the scanner, so they remove its artefacts too."""
    return as_float32(image * ~opening(scan.data == 0, _BLANK_RADIUS_MM, scan.grid.spacing_mm))


def _levels(clean: TissueResult) -> tuple[float, float]:
    gm, wm = (
        float(np.median(clean.corrected[fraction > _PURE])) for fraction in (clean.gm, clean.wm)
    )
    return gm, wm
