"""The segmented scans, reduced so that many fit into memory, and their fusion into one anatomy."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.filters import gaussian, weighted_gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box, rotation_of, translation
from bidsapp.volume.morphology import dilate, opening
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale
from bidsapp.volume.spline import Spline

# Around the inside of the skull: the vault, and room to blur it.
MARGIN_MM = 14.0
# Finer voxels are averaged, which bounds the memory.
_FINEST_MM = 0.85
# The size to which they are averaged.
_REDUCED_MM = 0.9
# A blanked region holds a ball of this radius. Single zeros also occur in bone and CSF.
_BLANK_RADIUS_MM = 2.0
# Blanks take their neighbours' brightness, or interpolation would ring at their edge.
_FILL_SIGMA_MM = 1.5
_PURE = 0.9
STEPS = 255
# The middle of the brain in MNI space.
CENTRE_MM = np.array([0.0, -20.0, 10.0])

# Two scans that disagree tie, and the neighbours' votes within this distance decide.
_TIE_SIGMA_MM = 1.0
# They count this much.
_TIE_WEIGHT = 0.9
_TIE_MARGIN_VOXELS = 3


class Visit:
    """One scan for `measure_change`: a cropped, compact copy of `segment_tissue`'s result.

    Parameters
    ----------
    corrected : (X, Y, Z) ndarray
        The bias-corrected T1w.
    voxel_to_world : (4, 4) ndarray
        From indices to RAS millimetres.
    gm, wm, wmh : (X, Y, Z) ndarray
        Fractions from 0 to 1.
    regions : (X, Y, Z) ndarray
        FreeSurfer's aseg numbers.
    template_to_world : (4, 4) ndarray
        The ``affine`` of that result's ``warp``.
    skull_stripped : bool
    """

    # All arrays lie on the grid of `image`, in which WM is 1. `gm` and `wm` run to `STEPS`.
    image: Volume
    gm: Array
    wm: Array
    lesions: Mask
    regions: Array
    # False where stripping or defacing has blanked the scan
    seen: Mask
    # Takes the middle of an upright brain at the origin into the scan, rigidly
    pose: Array
    # The share by which GM is darker than WM
    contrast: float
    # Stands for the voxels
    digest: str

    def __init__(
        self,
        corrected: Array,
        voxel_to_world: Array,
        *,
        gm: Array,
        wm: Array,
        wmh: Array,
        regions: Array,
        template_to_world: Array,
        skull_stripped: bool,
    ) -> None:
        shapes = [image.shape for image in (corrected, gm, wm, wmh, regions)]
        if corrected.ndim != 3 or len(set(shapes)) > 1:
            raise ValueError(
                f"corrected, gm, wm, wmh and regions must be 3-D and of one shape, got {shapes}."
            )
        source = Volume(corrected, Grid(corrected.shape, voxel_to_world))
        native_mm = source.grid.spacing_mm
        box = bounding_box(regions > 0, int(np.ceil(MARGIN_MM / native_mm.min())))
        crop, labels = source.cropped(box), np.ascontiguousarray(regions[box], np.uint8)
        blank = crop.data == (np.median(crop.data[labels == 0]) if skull_stripped else 0)
        blank &= dilate(opening(blank, _BLANK_RADIUS_MM, native_mm), _BLANK_RADIUS_MM, native_mm)
        image = as_float32(crop.data / np.median(crop.data[wm[box] >= _PURE * wm[box].max()]))
        if blank.any():
            image[blank] = weighted_gaussian(image, ~blank, _FILL_SIGMA_MM, native_mm)[blank]

        grid = crop.grid.with_spacing(np.where(native_mm < _FINEST_MM, _REDUCED_MM, native_mm))

        def in_steps(fraction: Array) -> Array:
            reduced = np.clip(rescale(fraction[box], grid.shape), 0, 1)
            return np.asarray(np.round(reduced * STEPS), np.uint8)

        self.image = Volume(rescale(image, grid.shape), grid)
        self.seen = rescale(blank, grid.shape) < 0.5
        self.gm, self.wm = in_steps(gm), in_steps(wm)
        self.lesions = in_steps(wmh) > STEPS / 2
        self.regions = Sampler(grid).labels(Volume(labels, crop.grid)).astype(np.uint8)
        self.pose = translation(template_to_world[:3] @ [*CENTRE_MM, 1.0])
        self.pose[:3, :3] = rotation_of(template_to_world)
        self.template_to_world, self.is_stripped = template_to_world, skull_stripped
        self.contrast = 1 - float(np.median(image[gm[box] >= _PURE * gm[box].max()]))
        self.digest = hashlib.sha256(image.tobytes()).hexdigest()

    @property
    def grid(self) -> Grid:
        return self.image.grid


@dataclass(frozen=True, eq=False)
class MeanAnatomy:
    """The person's tissue fractions in the mean space.

    `lesions` are those of any scan. `in_view` is where every scan's field of view reaches.
    """

    grid: Grid
    gm: Array
    wm: Array
    lesions: Mask
    in_view: Mask


def fuse_tissue(
    visits: Sequence[Visit], samplers: Iterable[Sampler], *, sharp: bool
) -> MeanAnatomy:
    """Average the scans' warped tissue maps.

    `sharp` interpolates by splines, which keeps the sulci as open as they are in the scans.
    """
    for n, (visit, sampler) in enumerate(zip(visits, samplers, strict=True)):
        if not n:
            grid = sampler.target
            totals, count = np.zeros((2, *grid.shape), np.float32), np.zeros(grid.shape, np.float32)
            lesions = np.zeros(grid.shape, bool)
        parts = np.stack([visit.gm, visit.wm])
        warped = sampler.channels(parts, visit.grid, 0.0)
        for total, part, linear in zip(totals, parts, warped, strict=True):
            total += (
                Spline(Volume(part, visit.grid)).sampled(sampler, linear > 0) if sharp else linear
            )
        count += sampler.inside(visit.grid)
        lesions |= sampler.linear(Volume(visit.lesions, visit.grid)) > 0.5
    totals /= STEPS * np.maximum(count, 1)
    wm = np.clip(totals[1], 0, 1)
    return MeanAnatomy(grid, np.clip(totals[0], 0, 1 - wm), wm, lesions, count == len(visits))


def fuse_regions(visits: Sequence[Visit], samplers: Iterable[Sampler]) -> Array:
    """The label that most scans give each voxel."""
    ballots = [
        sampler.labels(Volume(visit.regions, visit.grid)).astype(np.uint8)
        for visit, sampler in zip(visits, samplers, strict=True)
    ]
    regions, best = np.zeros_like(ballots[0]), np.zeros(ballots[0].shape, np.float32)
    for number in (0, *aseg.NAMES):
        votes = np.zeros(regions.shape, np.uint16)
        for ballot in ballots:
            votes += ballot == number
        if votes.any():
            box = bounding_box(votes > 0, _TIE_MARGIN_VOXELS)
            score = votes[box] + _TIE_WEIGHT / len(ballots) * gaussian(votes[box], _TIE_SIGMA_MM)
            regions[box][score > best[box]] = number
            np.maximum(best[box], score, out=best[box])
    return regions
