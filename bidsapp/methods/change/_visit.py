"""One segmented scan, reduced to what a comparison needs, so that many fit into memory."""

import hashlib
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import weighted_gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box, rotation_of, translation
from bidsapp.volume.morphology import dilate, opening
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale

# Around the inside of the skull: the vault, and room to blur it.
MARGIN_MM = 14.0
# Finer voxels are averaged to this size, which bounds the memory.
_FINEST_MM, _REDUCED_MM = 0.85, 0.9
# A blanked region holds a ball of this radius. Single zeros also occur in bone and CSF.
_BLANK_RADIUS_MM = 2.0
# Blanks take their neighbours' brightness, or interpolation would ring at their edge.
_FILL_SIGMA_MM = 1.5
_PURE = 0.9
STEPS = 255
# The middle of the brain in MNI space.
CENTRE_MM = np.array([0.0, -20.0, 10.0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Visit:
    """All arrays lie on the grid of `image`, in which WM is 1. `gm` and `wm` run to `STEPS`.

    `seen` is False where stripping or defacing has blanked the scan. `pose` takes the middle of an
    upright brain at the origin into the scan, rigidly. `digest` stands for the voxels.
    `contrast` is the share by which GM is darker than WM.
    """

    image: Volume
    seen: Mask
    gm: Array
    wm: Array
    lesions: Mask
    regions: Array
    pose: Array
    template_to_world: Array
    is_stripped: bool
    contrast: float
    digest: str

    @property
    def grid(self) -> Grid:
        return self.image.grid


def make_visit(
    corrected: Volume,
    gm: Array,
    wm: Array,
    wmh: Array,
    regions: Array,
    template_to_world: Array,
    *,
    is_stripped: bool,
) -> Visit:
    """From the tissue method's results, which share one grid."""
    native_mm = corrected.grid.spacing_mm
    box = bounding_box(regions > 0, int(np.ceil(MARGIN_MM / native_mm.min())))
    crop, labels = corrected.cropped(box), np.ascontiguousarray(regions[box], np.uint8)
    blank = crop.data == np.median(crop.data[labels == 0]) if is_stripped else crop.data == 0
    blank &= dilate(opening(blank, _BLANK_RADIUS_MM, native_mm), _BLANK_RADIUS_MM, native_mm)
    image = as_float32(crop.data / np.median(crop.data[wm[box] >= _PURE * wm[box].max()]))
    if blank.any():
        image[blank] = weighted_gaussian(image, ~blank, _FILL_SIGMA_MM, native_mm)[blank]

    grid = crop.grid.with_spacing(np.where(native_mm < _FINEST_MM, _REDUCED_MM, native_mm))

    def in_steps(fraction: Array) -> Array:
        reduced = np.clip(rescale(fraction[box], grid.shape), 0, 1)
        return np.asarray(np.round(reduced * STEPS), np.uint8)

    pose = translation(template_to_world[:3] @ [*CENTRE_MM, 1.0])
    pose[:3, :3] = rotation_of(template_to_world)
    return Visit(
        image=Volume(rescale(image, grid.shape), grid),
        seen=rescale(blank, grid.shape) < 0.5,
        gm=in_steps(gm),
        wm=in_steps(wm),
        lesions=in_steps(wmh) > STEPS / 2,
        regions=Sampler(grid).labels(Volume(labels, crop.grid)).astype(np.uint8),
        pose=pose,
        template_to_world=template_to_world,
        is_stripped=is_stripped,
        contrast=1 - float(np.median(image[gm[box] >= _PURE * gm[box].max()])),
        digest=hashlib.sha256(image.tobytes()).hexdigest(),
    )
