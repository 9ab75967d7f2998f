"""Add a FLAIR's and a T2w's maps to the result, and measure how far they can be trusted."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.companions import OF_COMPANIONS
from bidsapp.checks.tissue import MANY_LESIONS
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._assemble import Segmentation
from bidsapp.methods.tissue._contrasts.companions import FLAIR, T2W, Companion, CompanionFit
from bidsapp.methods.tissue._contrasts.lesions import describe_lesions, wm_scatter
from bidsapp.methods.tissue._preparation.input import PreparedScan
from bidsapp.methods.tissue._result import AlignedImage, TissueResult
from bidsapp.volume.cones import cones, windowed_spectrum
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, bounding_box
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.orientation import from_ras_order
from bidsapp.volume.resample import Sampler

_FIELD_QUANTILES = (0.01, 0.99)
_FIELD_STEP_VOXELS = 11
# Of WM's signal. Flow voids and bone would give ratios without a bound.
_DARKEST_T2W = 0.2
_PURE_WM = 0.9

# For motion, in cycles per mm. The first band is the yardstick. In the others, half a wave is as
# wide as a small lesion, and a move may spare either.
_BAND_EDGES = (0.05, 0.09, 0.14, 0.2)
# Cones of 26° overlap, and hold enough waves for a steady estimate.
_CONE_COSINE = 0.9
# The window keeps clear of the skull and of lesions, which the tissues do not predict.
_RIM_MM = 6.0
_LESION_RIM_MM = 3.0
_FADE_SIGMA_MM = 1.5


def with_companions(
    result: TissueResult,
    head: PreparedScan,
    segmentation: Segmentation,
    fits: Mapping[str, CompanionFit],
) -> TissueResult:
    """Add the aligned images, the lesions, the T1w/T2w ratio and their checks to a result."""
    grid, findings, checks = head.source_grid, list(result.findings), dict(result.checks)
    aligned, used = {}, {}
    for name, (companion, measured, refusal) in fits.items():
        checks |= measured
        findings += [refusal] if refusal else []
        if companion:
            aligned[name] = _aligned(companion, segmentation, grid, is_used=not refusal)
        if companion and not refusal:
            used[name] = companion
            checks[f"{name.lower()}_coverage"] = float(
                np.average(companion.seen, weights=segmentation.wm)
            )
            checks[f"{name.lower()}_lost_edges"] = lost_edges(
                companion, segmentation.gm, segmentation.wm, segmentation.mask, segmentation.lesions
            )
    if FLAIR in used:
        checks["flair_noise"] = wm_scatter(
            used[FLAIR], (segmentation.wm > _PURE_WM) & ~segmentation.lesions
        )
        share = Volume(result.wmh, grid)
        lesions, zones_ml = describe_lesions(share, result.regions, result.warp.affine)
        # It says that the T1w alone may have left lesions in GM.
        findings = [finding for finding in findings if finding.code != MANY_LESIONS.code]
        result = replace(result, lesions=lesions, lesion_zones_ml=zones_ml)
    if T2W in used:
        fields = (segmentation.bias / used[T2W].field)[segmentation.mask & used[T2W].seen]
        low, high = np.quantile(fields[::_FIELD_STEP_VOXELS], _FIELD_QUANTILES)
        checks["ratio_unevenness"] = float(high / low)
        result = replace(result, t1w_over_t2w=_ratio(head, used[T2W], segmentation, result))
    findings += OF_COMPANIONS.judge(checks)
    return replace(result, companions=aligned, checks=checks, findings=tuple(findings))


def _aligned(
    companion: Companion, segmentation: Segmentation, grid: Grid, *, is_used: bool
) -> AlignedImage:
    field = companion.field / np.median(companion.field[segmentation.mask])
    image = Sampler(grid, companion.t1w_to_own).linear(companion.given)
    image /= Sampler(grid).linear(Volume(field, segmentation.working.grid), outside=None)
    return AlignedImage(image=image, t1w_to_own=companion.t1w_to_own, is_used=is_used)


def _ratio(
    head: PreparedScan, t2w: Companion, segmentation: Segmentation, result: TissueResult
) -> Array:
    """Divide the T1w by the T2w.

    Neither image is corrected: their shared receive field cancels (Glasser, Van Essen 2011).
    """
    grid = head.source_grid
    usable = Volume(t2w.image > _DARKEST_T2W, segmentation.working.grid)
    divisor = Sampler(grid, t2w.t1w_to_own).linear(t2w.given)
    inside = result.brain_mask & (Sampler(grid).linear(usable) > 0.5) & (divisor > 0)
    ratio = np.zeros(grid.shape, np.float32)
    ratio[inside] = from_ras_order(head.volume.data, grid)[inside] / divisor[inside]
    cortex = inside & aseg.is_in(result.regions, aseg.CORTEX)
    return np.asarray(ratio / np.median(ratio[cortex if cortex.any() else inside]))


def lost_edges(companion: Companion, gm: Array, wm: Array, mask: Mask, lesions: Mask) -> float:
    """Measure the share of the edges' contrast that the worst direction lacks, against the median.

    A head that moves spreads each edge along its path. So the companion keeps less of the edges
    that the T1w's tissues predict in that direction than in the others, whatever its contrast and
    noise.

    All arrays lie on the companion's grid. It is 0 if too little of the brain is seen.
    """
    spacing_mm, box = companion.grid.spacing_mm, bounding_box(mask)
    core = erode((mask & companion.seen)[box], _RIM_MM, spacing_mm)
    core &= ~dilate(lesions[box], _LESION_RIM_MM, spacing_mm)
    if not core.any():
        return 0.0
    csf_level, gm_level, wm_level = companion.levels
    tissues = csf_level + (gm_level - csf_level) * gm[box] + (wm_level - csf_level) * wm[box]
    window = gaussian(core, _FADE_SIGMA_MM, spacing_mm)
    predicted, measured = (
        windowed_spectrum(image, window)
        for image in (gaussian(tissues, companion.blur_mm, spacing_mm), companion.image[box])
    )
    coarse, *fine = (
        (weights * (measured[band] * predicted[band].conj()).real).sum(axis=1)
        / (weights * np.abs(predicted[band]) ** 2).sum(axis=1)
        for band, weights in cones(core.shape, spacing_mm, _BAND_EDGES, _CONE_COSINE)
    )
    kept = np.array(fine) / coarse
    # More than all is kept only where the T1w is the blurrier of the two.
    return float(1 - (kept.min(axis=1) / np.minimum(np.median(kept, axis=1), 1)).min())
