"""Bring the segmentation back to the scan's own grid, and sum its volumes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import by_slabs, parallel_map, run_parallel
from bidsapp.methods.tissue._classification.repairs import GivenSegmentation
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_WM, TissueLevels
from bidsapp.methods.tissue._preparation.input import PreparedScan, WorkingGrid
from bidsapp.methods.tissue._result import RegionVolume, TemplateWarp, TissueResult
from bidsapp.methods.tissue._settings import TissueSettings
from bidsapp.registration.deformation import Deformation
from bidsapp.volume.distance import nearest_label
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, uncrop
from bidsapp.volume.orientation import from_ras_order
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale

# Fractions in these steps are exact in float32, so they sum to exactly 1, and compress well.
_FRACTION_STEPS = 256
# This slight blur of the mask decides large voxels that are exactly half inside.
_TIE_BREAK_SIGMA_VOXELS = 0.4
# Outside the brain the field is a guess, which must not blow up the noise of the neck. It may
# leave the range that it has in the brain by this factor, downwards and upwards.
_LOWEST_FIELD_FACTOR = 0.8
_HIGHEST_FIELD_FACTOR = 1.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Segmentation:
    """The finished steps' arrays. All but the `given` tissues lie on the working grid.

    `scaled` is kept on request.
    """

    working: WorkingGrid
    bias: Array
    levels: TissueLevels
    mask: Mask
    gm: Array
    wm: Array
    lesions: Mask
    lesion_shares: Array
    regions: Array
    warp: Deformation
    skull_stripped: bool
    dark_voxels: float
    given: GivenSegmentation | None
    scaled: Array | None


def assemble(
    head: PreparedScan,
    segmentation: Segmentation,
    checks: dict[str, float],
    findings: tuple[Finding, ...],
    doubtful_regions: tuple[int, ...],
) -> TissueResult:
    """Build the result of a T1w alone. The pipeline adds what its other steps contribute."""
    native, box = segmentation.working.native, segmentation.working.box
    maps = _on_native_crop(segmentation)
    ml = {
        name: float(maps[name].sum(dtype=np.float64)) * native.voxel_ml
        for name in ("gm", "wm", "csf", "wmh", "brain_mask")
    }

    def to_source_grid(name: str) -> None:
        # Each crop is let go at once: in small voxels, this is the stage's peak of memory.
        maps[name] = from_ras_order(uncrop(maps[name], box, native.shape), head.source_grid)

    corrected, region_volumes, *_ = run_parallel(
        lambda: from_ras_order(_corrected(head, segmentation), head.source_grid),
        lambda: _region_volumes(segmentation),
        *(partial(to_source_grid, name) for name in maps),
    )
    normalised = maps.pop("normalised", None)
    return TissueResult(
        voxel_to_world=head.source_grid.voxel_to_world,
        rolled_voxels=(0, 0, 0),
        working_mm=(),
        corrected=corrected,
        normalised=normalised,
        **maps,
        contrast="T1w",
        gm_ml=ml["gm"],
        wm_ml=ml["wm"],
        csf_ml=ml["csf"],
        wmh_ml=ml["wmh"],
        wm_hypointensities_ml=segmentation.dark_voxels * segmentation.working.grid.voxel_ml,
        tiv_ml=ml["brain_mask"],
        region_volumes=region_volumes,
        warp=TemplateWarp(
            affine=segmentation.warp.affine,
            displacement_mm=segmentation.warp.displacement_mm,
            inverse_displacement_mm=segmentation.warp.inverse_displacement_mm,
            voxel_to_world=segmentation.warp.grid.voxel_to_world,
        ),
        skull_stripped=segmentation.skull_stripped,
        findings=findings,
        checks=checks,
        doubtful_regions=doubtful_regions,
        cut=None,
        rating_inputs={},
        t1w_over_t2w=None,
        companions={},
        lesions=(),
        lesion_zones_ml={},
    )


def rating_inputs(
    image: Volume, result: TissueResult, settings: TissueSettings
) -> dict[str, Array]:
    """Choose what is rated. `image` is the T1w, with its bias, of which `result` is the result."""
    fractions = {"gm": result.gm, "wm": result.wm, "csf": result.csf}
    if result.lesions and settings.hyperintensities != "registration":
        # They are grey on the T1w, and would pass for noise and bias in its WM.
        fractions |= {"gm": result.gm + result.wmh, "wm": result.wm - result.wmh}
    images = {"image": image.data, "corrected": result.corrected}
    return images | fractions | {"spacing_mm": image.grid.spacing_mm}


def _on_native_crop(segmentation: Segmentation) -> dict[str, Array]:
    """The maps by their names in the result, in the scan's own voxels around the brain."""
    working = segmentation.working
    crop = working.native.cropped(working.box)
    mask = rescale(gaussian(segmentation.mask, _TIE_BREAK_SIGMA_VOXELS), crop.shape) > 0.5

    def fraction(data: Array) -> Array:
        steps = np.round(np.clip(rescale(data, crop.shape), 0, 1) * _FRACTION_STEPS)
        return np.asarray(steps * mask / np.float32(_FRACTION_STEPS))

    # Given tissues come straight from their own grid, so that a second blur spares them.
    source = segmentation.given.on(crop) if segmentation.given else segmentation
    wm, wmh, gm = parallel_map(fraction, (source.wm, segmentation.lesion_shares, source.gm))
    wmh = np.minimum(wmh, wm) if segmentation.given else wmh
    gm = np.minimum(gm, 1 - wm)
    csf = mask - gm - wm
    largest = by_slabs(lambda *parts: (np.argmax(parts, axis=0) + 1).astype(np.uint8), gm, wm, csf)
    filled = Volume(nearest_label(segmentation.regions, working.grid.spacing_mm), working.grid)
    scaled = (
        {}
        if segmentation.scaled is None
        else {"normalised": rescale(segmentation.scaled, crop.shape) * mask / PURE_WM}
    )
    return {
        **scaled,
        "gm": gm,
        "wm": wm,
        "csf": csf,
        "wmh": wmh,
        "brain_mask": mask,
        "labels": largest * mask,
        "regions": Sampler(crop).labels(filled).astype(np.uint8) * mask,
    }


def _corrected(head: PreparedScan, segmentation: Segmentation) -> Array:
    """The whole head divided by the field, which keeps its edge values beyond the working grid."""
    working = segmentation.working
    inside = segmentation.bias[segmentation.mask]
    lowest, highest = _LOWEST_FIELD_FACTOR * inside.min(), _HIGHEST_FIELD_FACTOR * inside.max()
    field = np.clip(segmentation.bias, lowest, highest) / np.median(inside)
    pads = [
        (part.start, size - part.stop)
        for part, size in zip(working.box, working.native.shape, strict=True)
    ]
    whole = np.pad(rescale(field, working.crop_shape), pads, mode="edge")
    for plane, data in zip(whole, head.volume.data, strict=True):
        plane[:] = data / plane * np.float32(head.gain) + np.float32(head.offset)
    return whole


def _region_volumes(segmentation: Segmentation) -> tuple[RegionVolume, ...]:
    numbers = segmentation.regions[segmentation.mask]
    total, gm, wm = (
        np.bincount(numbers, weights, max(aseg.NAMES) + 1) * segmentation.working.grid.voxel_ml
        for weights in (
            None,
            segmentation.gm[segmentation.mask],
            segmentation.wm[segmentation.mask],
        )
    )
    return tuple(
        RegionVolume(
            index=n, name=name, volume_ml=float(total[n]), gm_ml=float(gm[n]), wm_ml=float(wm[n])
        )
        for n, name in aseg.NAMES.items()
    )
