"""Bring the companions to the scan's own grid, and divide the T1w by the T2w."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.checks.companions import OF_COMPANIONS
from bidsapp.checks.tissue import MANY_LESIONS
from bidsapp.compute.arrays import Array
from bidsapp.methods.tissue._assemble import Segmentation
from bidsapp.methods.tissue._contrasts.companion_motion import lost_edges
from bidsapp.methods.tissue._contrasts.companions import FLAIR, T2W, Companion, CompanionFit
from bidsapp.methods.tissue._contrasts.lesion_table import describe_lesions
from bidsapp.methods.tissue._contrasts.lesions import wm_scatter
from bidsapp.methods.tissue._preparation.input import PreparedScan
from bidsapp.methods.tissue._result import AlignedImage, TissueResult
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.orientation import from_ras_order
from bidsapp.volume.resample import Sampler

_FIELD_QUANTILES, _FIELD_STEP_VOXELS = (0.01, 0.99), 11
# Of WM's signal. Flow voids and bone would give ratios without a bound.
_DARKEST_T2W = 0.2
_PURE_WM = 0.9


def with_companions(
    result: TissueResult,
    head: PreparedScan,
    segmentation: Segmentation,
    fits: Mapping[str, CompanionFit],
) -> TissueResult:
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
    """Neither image is corrected: their shared receive field cancels (Glasser, Van Essen 2011)."""
    grid = head.source_grid
    usable = Volume(t2w.image > _DARKEST_T2W, segmentation.working.grid)
    divisor = Sampler(grid, t2w.t1w_to_own).linear(t2w.given)
    inside = result.brain_mask & (Sampler(grid).linear(usable) > 0.5) & (divisor > 0)
    ratio = np.zeros(grid.shape, np.float32)
    ratio[inside] = from_ras_order(head.volume.data, grid)[inside] / divisor[inside]
    cortex = inside & aseg.is_in(result.regions, aseg.CORTEX)
    return np.asarray(ratio / np.median(ratio[cortex if cortex.any() else inside]))
