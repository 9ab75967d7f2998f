"""Measure how plausible each step's result is, and refuse what cannot be right."""

from dataclasses import replace

import numpy as np

from bidsapp.atlas import aseg
from bidsapp.atlas.template import Template
from bidsapp.checks.tissue import BRAIN_CUT_OFF, POOR_ALIGNMENT
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.tissue._assemble import Segmentation
from bidsapp.methods.tissue._intensity.tissue_scale import TissueLevels
from bidsapp.methods.tissue._preparation.input import PreparedScan
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.methods.tissue._spaces.registration import Priors
from bidsapp.registration.affine import AffineFit
from bidsapp.volume.grid import Grid, Volume, rotation_of, transform_points
from bidsapp.volume.histogram import ceiling_of
from bidsapp.volume.morphology import (
    connected_to,
    edge_voxels,
    grow_one_voxel,
    largest_component,
    opening,
)
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import rescale

# Noise and necks stay below this. A bright ball may pass, and then fails on its contrast.
_LEAST_SIMILARITY = 0.16
_LEAST_COVERAGE = 0.75
# (WM - GM) / WM. Spin-echo images have about 0.12, inversion-prepared ones 0.25 to 0.45.
_LEAST_CONTRAST = 0.04

# The field's range leaves out its extremes at the mask's rim.
_BIAS_QUANTILES = (0.01, 0.99)
# It is smooth, so a sample will do.
_BIAS_STEP_VOXELS = 11

# A blanked region holds a ball of this radius. Single zeros also occur in bone and air.
_BLANK_RADIUS_MM = 3.0
# Tissue is still at full brightness down to this share of the way from GM to CSF.
_FADED_SHARE = 0.25
# The cut through the brainstem is ignored this far around it, where the atlas may be off.
_BRAINSTEM_SLACK_MM = 8.0
# These are so large that a cut harms them no sooner than it harms the totals.
_AS_THE_TOTALS = {0, aseg.CSF, *aseg.CORTEX, *aseg.CEREBRAL_WM}
_MM3_PER_ML = 1000

# WM is a third of the brain. With more than half of it clipped, its level is unknown.
_MOST_CLIPPED = 0.2
# This leaves some 50,000 points of the template's brain, plenty for a share.
_SAMPLE_STEP_VOXELS = 37
# The mask's rim may reach into bone, which is as dark as the background.
_RIM_MM = 5.0


def require_brain(pose: AffineFit, grid: Grid, template: Template, contrast: str = "T1w") -> None:
    """Refuse an image that does not resemble the template, or holds too little of the brain."""
    if not pose.similarity >= _LEAST_SIMILARITY:
        raise UnusableImageError(
            "No brain was found: nothing in the image resembles the template "
            f"(similarity {pose.similarity:.2f}; a head has {POOR_ALIGNMENT.low} or more). "
            f"Check that it is a {contrast[:-1]}-weighted scan of a whole human head, with a "
            "dark background."
        )
    coverage = _coverage(pose, grid, template)
    if coverage < _LEAST_COVERAGE:
        raise UnusableImageError(
            f"The image holds only about {coverage:.0%} of the brain. Slabs cannot be segmented; "
            "leave this acquisition out."
        )


def require_t1_contrast(levels: TissueLevels) -> None:
    """Refuse an image in which CSF, GM and WM are not each brighter than the last."""
    if not levels.csf + _LEAST_CONTRAST < levels.gm < levels.wm - _LEAST_CONTRAST:
        raise UnusableImageError(
            "The image has no T1 contrast: with WM at 1, GM is "
            f"{levels.gm:.2f} and CSF {levels.csf:.2f}, where each should be clearly darker than "
            "the last. It may show no brain, be T2- or PD-weighted, or be of an infant."
        )


def measure(
    segmentation: Segmentation, head: Volume, pose: AffineFit, brain: Volume, priors: Priors
) -> dict[str, float]:
    """Measure what the checks of a segmentation judge.

    `brain` is the image that was registered, and `priors` come from the final warp.
    """
    voxel_ml, tissue = segmentation.working.grid.voxel_ml, segmentation.gm + segmentation.wm
    left, right = (
        float(
            tissue[
                aseg.is_in(segmentation.regions, (aseg.CORTEX[side], aseg.CEREBRAL_WM[side]))
            ].sum()
        )
        for side in range(2)
    )

    def correlation() -> float:
        inside = priors.depth_mm > 0
        return float(np.corrcoef(brain.data[inside], priors.t1[inside])[0, 1])

    similarity, cut_area_mm2, coverage, smallest_jacobian = run_parallel(
        correlation,
        lambda: _cut_area_mm2(segmentation, head, tissue, priors),
        lambda: _coverage(pose, head.grid, priors.template),
        lambda: segmentation.warp.jacobian().min(),
    )
    cosine = (np.trace(rotation_of(pose.fixed_to_moving)) - 1) / 2
    low, high = np.quantile(
        segmentation.bias[segmentation.mask][::_BIAS_STEP_VOXELS], _BIAS_QUANTILES
    )
    measured = {
        "affine_similarity": pose.similarity,
        "rotation_deg": np.degrees(np.arccos(np.clip(cosine, -1, 1))),
        "coverage": coverage,
        "cut_area_mm2": cut_area_mm2,
        "largest_voxel_mm": head.grid.spacing_mm.max(),
        "bias_ratio": high / low,
        "gm_wm_contrast": 1 - segmentation.levels.gm / segmentation.levels.wm,
        "template_correlation": similarity,
        "smallest_jacobian": smallest_jacobian,
        "tiv_ml": segmentation.mask.sum() * voxel_ml,
        "tissue_share": tissue.sum() / segmentation.mask.sum(),
        "gm_wm_ratio": segmentation.gm.sum() / max(segmentation.wm.sum(), 1),
        "hemisphere_asymmetry": 2 * abs(left - right) / max(left + right, 1),
        "ventricle_share": aseg.is_in(segmentation.regions, aseg.VENTRICLES).sum()
        / segmentation.mask.sum(),
        "wmh_ml": segmentation.lesions.sum() * voxel_ml,
    }
    return {name: float(value) for name, value in measured.items()}


def with_cut(result: TissueResult, scan: Volume) -> TissueResult:
    """If the brain is cut off, add where, and name the structures there in that finding."""
    if not any(finding.code == BRAIN_CUT_OFF.code for finding in result.findings):
        return result
    # Stripping may follow the cortex, so then only WM counts.
    share = result.wm if result.skull_stripped else result.gm + result.wm
    cut = ends_of_the_data(scan) & (share > 0.5) & (result.regions != aseg.BRAINSTEM)
    numbers = set(np.unique(result.regions[cut]).tolist()) - _AS_THE_TOTALS
    names = tuple(aseg.NAMES[number] for number in sorted(numbers))
    findings = tuple(
        replace(finding, parts=names) if finding.code == BRAIN_CUT_OFF.code else finding
        for finding in result.findings
    )
    return replace(result, cut=cut, findings=findings)


def ends_of_the_data(image: Volume) -> Mask:
    """Mark the voxels at the image's edge, and those in or beside a blanked region."""
    blank = opening(~(np.abs(image.data) > 0), _BLANK_RADIUS_MM, image.grid.spacing_mm)
    return np.asarray(edge_voxels(image.grid.shape) | grow_one_voxel(blank))


def _coverage(pose: AffineFit, grid: Grid, template: Template) -> float:
    seen = Sampler(template.grid, pose.fixed_to_moving).inside(grid)
    return float(seen[template.mask].mean())


def _cut_area_mm2(segmentation: Segmentation, head: Volume, tissue: Array, priors: Priors) -> float:
    """Where tissue ends abruptly at the image's edge or at a blanked region.

    A natural surface fades through CSF first. Stripping may follow the cortex, so then only
    WM counts, and the brainstem is cut in any scan. What stripping leaves of dura, fat and
    vessels is as bright as WM, but cortex parts it from the brain's WM.
    """
    grid, (csf, gm, wm) = segmentation.working.grid, segmentation.levels
    raw = rescale(head.data[segmentation.working.box], grid.shape, "nearest")
    blank = opening(raw == 0, _BLANK_RADIUS_MM, grid.spacing_mm)
    faded = (gm + wm) / 2 if segmentation.skull_stripped else gm - _FADED_SHARE * (gm - csf)
    full = raw / segmentation.bias > faded
    if segmentation.skull_stripped:
        full = connected_to(full, full & largest_component(segmentation.wm > 0.5))
    # Classification may have trimmed the last voxel before the cut.
    cut = (edge_voxels(grid.shape) | grow_one_voxel(blank)) & full & grow_one_voxel(tissue > 0.5)
    cut &= ~priors.near((aseg.BRAINSTEM, *aseg.VENTRAL_DC), _BRAINSTEM_SLACK_MM)
    return float(cut.sum() * (_MM3_PER_ML * grid.voxel_ml) ** (2 / 3))


class ClippedImageError(UnusableImageError):
    """So much of the brain is clipped that tissues cannot be told apart."""


def require_unclipped(head: PreparedScan, template: Template, template_to_world: Array) -> None:
    """Refuse an image in which so much of the brain is clipped that WM has no level."""
    grid = head.volume.grid
    sample_mm = template.grid.points_mm(template.mask)[::_SAMPLE_STEP_VOXELS]
    brain_mm = transform_points(template_to_world, sample_mm)
    voxels = np.round(transform_points(grid.world_to_voxel, brain_mm[grid.contains(brain_mm)]))
    ceiling = _ceiling(head)
    share = float((head.volume.data[tuple(voxels.astype(int).T)] >= ceiling).mean())
    if share > _MOST_CLIPPED:
        raise ClippedImageError(
            f"Intensities are clipped at {ceiling * head.gain + head.offset:.4g}: about "
            f"{share:.0%} of the brain has this highest value, so WM cannot be told from GM. "
            "Convert or export the scan again with its full range."
        )


def lost_shares(
    head: PreparedScan, segmentation: Segmentation, depth_mm: Array
) -> dict[str, float]:
    """Measure the shares of the brain that are clipped at either end, or missing.

    `depth_mm` is the depth below its surface on the working grid.
    """

    def on_working_grid(data: Array) -> Array:
        return rescale(data[segmentation.working.box], segmentation.working.grid.shape, "nearest")

    def share(lost: Mask, where: Mask) -> float:
        return float((lost & where).sum() / max(where.sum(), 1))

    raw, inner = on_working_grid(head.volume.data), segmentation.mask & (depth_mm > _RIM_MM)
    missing = np.zeros(raw.shape, bool)
    if head.missing is not None:
        missing = on_working_grid(head.missing) > 0.5
    # Stripping blanks the CSF of the sulci on purpose, and has a warning of its own.
    is_whole = not segmentation.skull_stripped
    return {
        "clipped_share": share(raw >= _ceiling(head), segmentation.gm + segmentation.wm > 0.5),
        "black_share": is_whole * head.has_floor * share((raw == 0) & ~missing, inner),
        "missing_share": is_whole * share(missing, inner),
    }


def _ceiling(head: PreparedScan) -> float:
    return ceiling_of(head.volume.data[::3, ::3, ::3])
