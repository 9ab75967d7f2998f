"""The order of the steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.atlas.template import Template, load_template
from bidsapp.checks import Finding
from bidsapp.checks.tissue import CHECKS, GIVEN_NOT_INTRACRANIAL, SKULL_STRIPPED
from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import run_parallel
from bidsapp.methods._progress import Progress, silent
from bidsapp.methods.tissue import _checks as checks
from bidsapp.methods.tissue._assemble import Segmentation, assemble, rating_inputs
from bidsapp.methods.tissue._checks import lost_shares, require_unclipped
from bidsapp.methods.tissue._classification.amap import classify
from bidsapp.methods.tissue._classification.cleanup import clean_up
from bidsapp.methods.tissue._classification.extraction import (
    extract_tissue,
    intracranial_mask,
    is_skull_stripped,
    left_by_stripping,
)
from bidsapp.methods.tissue._classification.fractions import find_fractions
from bidsapp.methods.tissue._classification.repairs import (
    GivenSegmentation,
    as_mask,
    check_segmentation,
    is_too_loose,
    is_too_tight,
    looks_like_wm,
    masked,
    measure_repairs,
    relabelled,
    with_regions,
)
from bidsapp.methods.tissue._contrasts.companion_maps import with_companions
from bidsapp.methods.tissue._contrasts.companions import FLAIR, T2W, as_companion, fit_companion
from bidsapp.methods.tissue._intensity.bias import (
    AFFINE_RIM_MM,
    STIFFEST_MM,
    WARPED_RIM_MM,
    refine_bias,
    rough_bias,
    stiffness_mm_for,
)
from bidsapp.methods.tissue._intensity.local_levels import adapt_locally
from bidsapp.methods.tissue._intensity.tissue_scale import (
    CSF_GM_BORDER,
    PURE_WM,
    TissueLevels,
    to_tissue_scale,
)
from bidsapp.methods.tissue._preparation.denoise import denoise, sharpen
from bidsapp.methods.tissue._preparation.fallback_contrast import FALLBACK_CONTRASTS, as_t1w
from bidsapp.methods.tissue._preparation.input import (
    WorkingGrid,
    checked_volume,
    prepare,
    working_spacing_mm,
)
from bidsapp.methods.tissue._preparation.locate import locate_brain
from bidsapp.methods.tissue._preparation.mending import (
    mend,
)
from bidsapp.methods.tissue._result import TissueResult
from bidsapp.methods.tissue._settings import TissueSettings
from bidsapp.methods.tissue._spaces.registration import (
    Priors,
    brain_only,
    register_coarsely,
    register_finely,
)
from bidsapp.methods.tissue._structures.nuclei import fit_deep_atlas
from bidsapp.methods.tissue._structures.partition import partition
from bidsapp.methods.tissue._structures.region_checks import judge_regions, measure_regions
from bidsapp.registration.deformation import Deformation
from bidsapp.volume.grid import Volume, transform_points
from bidsapp.volume.resample import Sampler

# How far the template's brain surface may be off after each registration.
_AFFINE_SLACK_MM = 6.0
_WARPED_SLACK_MM = 3.0
# Around the template's brain: room for the outer CSF, the skull and the start of the scalp.
_CROP_MARGIN_MM = 13.0
# Times the noise variance, at a `denoising` of 1. More removes more noise, and fine anatomy too.
_WIDEST_BANDWIDTH = 1.6
# The share of the work that is done when each step begins.
_DONE_BEFORE = {
    "turning the contrast over": 0.0,
    "finding the brain": 0.0,
    "denoising": 0.12,
    "correcting bias and extracting the brain": 0.22,
    "classifying tissue": 0.58,
    "registering to the template": 0.76,
    "labelling regions": 0.88,
}


@dataclass(frozen=True, eq=False)
class _Brain:
    """The extracted brain on the working grid. `scaled` is on the global tissue scale.

    `depth_mm` is the depth below where the inner skull is expected.
    """

    bias: Array
    corrected: Volume
    levels: TissueLevels
    scaled: Volume
    tissue: Mask
    depth_mm: Array
    warp: Deformation
    priors: Priors


def segment_tissue(
    image: Array,
    voxel_to_world: Array,
    *,
    contrast: str = "T1w",
    second_inversion: tuple[Array, Array] | None = None,
    flair: tuple[Array, Array] | None = None,
    t2w: tuple[Array, Array] | None = None,
    brain_mask: tuple[Array, Array] | None = None,
    segmentation: GivenSegmentation | None = None,
    undo_wrap_around: bool = False,
    settings: TissueSettings | None = None,
    progress: Progress | None = None,
) -> TissueResult:
    """Segment an image of a head, or of a brain without its skull.

    Each tuple is an image and its own voxel-to-world matrix.

    Parameters
    ----------
    image : (X, Y, Z) ndarray
        In any axis order and intensity range. Voxels that are not finite count as background.
    voxel_to_world : (4, 4) ndarray
        From indices to RAS millimetres. The origin does not matter.
    contrast : {"T1w", "T2w", "PDw"}
        That of `image`. A T2w or a PDw is mapped to a T1w's intensities, with a warning.
    second_inversion : tuple, optional
        Of an MP2RAGE. It darkens the background of `image`, if that is bright noise.
    flair, t2w : tuple, optional
        Of the same head as a T1w, unaligned. One that does not fit is left out, with a finding.
    brain_mask : tuple, optional
        The brain with the CSF around it, in the scan's world. It takes the place of Kopfwerk's.
    segmentation : GivenSegmentation, optional
        Its fractions and regions take the place of Kopfwerk's.
    undo_wrap_around : bool
        Roll `image` back if its brain wraps around the field of view, as the command does. The
        result then lies on its own ``voxel_to_world``, and gives the ``rolled_voxels``.
    settings : TissueSettings, optional
    progress : callable, optional
        Called before each step with its name and the share of the work that is done.

    Raises
    ------
    UnusableImageError
        If the image is empty, holds no whole brain, is badly clipped or lacks the `contrast`.

    References
    ----------
    Dahnke 2018, chapter 5. docs/tissue.md says where this differs.
    """
    settings = settings or TissueSettings()
    _check_contrast(contrast, has_companions=bool(flair or t2w))
    if segmentation:
        check_segmentation(segmentation)
    given_mask = as_mask(*brain_mask) if brain_mask else None

    def announce(step: str) -> None:
        (progress or silent)(step, _DONE_BEFORE[step])

    scan, rolls, notes = mend(
        checked_volume(image, voxel_to_world, "image"),
        contrast,
        checked_volume(*second_inversion, "second_inversion") if second_inversion else None,
        undo_wrap_around=undo_wrap_around,
    )
    del second_inversion
    companions = {
        name: as_companion(name, *pair) for name, pair in ((FLAIR, flair), (T2W, t2w)) if pair
    }
    synthetic = None
    if contrast != "T1w":
        announce("turning the contrast over")
        synthetic = as_t1w(scan.data, scan.grid.voxel_to_world, contrast)
        notes.append(synthetic.finding)

    t1w = Volume(synthetic.t1w, scan.grid) if synthetic else scan
    result = _run_steps(t1w, companions, given_mask, segmentation, settings, announce)
    result = checks.with_cut(result, scan)
    rated = synthetic.t1w * synthetic.field if synthetic else scan.data
    return replace(
        result,
        contrast=contrast,
        corrected=np.nan_to_num(scan.data) / synthetic.field if synthetic else result.corrected,
        rolled_voxels=tuple(rolls.tolist()),
        working_mm=tuple(working_spacing_mm(scan.grid.spacing_mm, settings.working_mm).tolist()),
        rating_inputs=rating_inputs(Volume(rated, scan.grid), result, settings),
        findings=(*notes, *result.findings),
    )


def _check_contrast(contrast: str, *, has_companions: bool) -> None:
    if contrast != "T1w" and contrast not in FALLBACK_CONTRASTS:
        raise ValueError(f'contrast must be "T1w", "T2w" or "PDw", got {contrast!r}.')
    if contrast != "T1w" and has_companions:
        raise ValueError(
            f"flair and t2w need a T1w, but the image is a {contrast}. Leave them out."
        )


def _run_steps(
    t1w: Volume,
    companions: Mapping[str, Volume],
    given_mask: Volume | None,
    given: GivenSegmentation | None,
    settings: TissueSettings,
    announce: Callable[[str], None],
) -> TissueResult:
    """Find, correct, classify, register and label the brain of a mended or a synthetic T1w."""
    # Threaded BLAS would make rounding depend on the thread count; the kernels do the work.
    with threadpool_limits(1, user_api="blas"):
        announce("finding the brain")
        head, template = prepare(t1w.data, t1w.grid.voxel_to_world), load_template()
        pose = locate_brain(head.volume, template)
        checks.require_brain(pose, head.volume.grid, template)
        require_unclipped(head, template, pose.fixed_to_moving)
        outline_mm = transform_points(pose.fixed_to_moving, template.outline_mm)
        working = WorkingGrid.around(
            head.volume.grid, outline_mm, _CROP_MARGIN_MM, settings.working_mm
        )

        announce("denoising")
        # In large voxels, anatomy is as fine as noise and would be filtered with it.
        coarseness = float(np.prod(np.maximum(working.native.spacing_mm, 1))) ** (2 / 3)
        reduced = working.reduce(head.volume.data)
        bandwidth = _WIDEST_BANDWIDTH * settings.denoising / coarseness
        denoised = Volume(working.refine(denoise(reduced, bandwidth)), working.grid)

        announce("correcting bias and extracting the brain")
        brain = _extract(denoised, template, pose.fixed_to_moving, settings)

        announce("classifying tissue")
        voxel_mm = np.maximum(working.native.spacing_mm, working.grid.spacing_mm)
        local, (mask, stripped) = run_parallel(
            lambda: _on_local_scale(brain, voxel_mm, settings), lambda: _enclose(brain)
        )
        extracted, mask, notes = _with_given_mask(brain, given_mask, mask)
        notes += [SKULL_STRIPPED.finding()] * stripped
        label = clean_up(
            classify(local, mask),
            local.data,
            extracted,
            brain.priors,
            settings.cleanup,
            settings.vessel_removal,
        )
        fits = {
            name: fit_companion(name, volume, brain.corrected, label)
            for name, volume in companions.items()
        }
        fractions = automatic = find_fractions(
            label,
            fits,
            brain.priors,
            voxel_mm,
            cleans=settings.cleanup > 0,
            hyperintensities=settings.hyperintensities,
        )
        if theirs := given and given.on(working.grid):
            if given_mask is None:
                mask = mask | (theirs.gm + theirs.wm + theirs.csf > 0.5)
            fractions = relabelled(automatic, theirs, mask)
        of_repairs = {}
        if given_mask or given:
            apparent_wm = looks_like_wm(brain.scaled.data, brain.tissue, brain.priors.labels)
            of_repairs = measure_repairs(automatic, mask, fractions, apparent_wm, working)
        label = fractions.label
        del automatic

        announce("registering to the template")
        healed = _filled(brain.scaled, fractions.as_wm)
        moving = brain_only(healed, tissue := label > CSF_GM_BORDER)
        warp = register_finely(moving, template, brain.warp)

        announce("labelling regions")
        priors = Priors(template, warp.to_moving(working.grid))
        # Not the healed image: on the T1w alone, a caudate's tail can pass for a lesion.
        scaled, local = (_filled(volume, fractions.filled) for volume in (brain.scaled, local))
        fit = fit_deep_atlas(brain_only(scaled, tissue), warp.affine)
        regions = partition(
            local.data, brain.levels, label, fractions.as_wm, fractions.lesions, priors, fit
        )
        regions = with_regions(regions, theirs) if theirs else regions
        segmentation = Segmentation(
            working=working,
            bias=brain.bias,
            levels=brain.levels,
            mask=mask,
            gm=fractions.gm,
            wm=fractions.wm,
            lesions=fractions.lesions,
            lesion_shares=fractions.lesions
            * (fractions.wm + fractions.gm * (settings.hyperintensities == "registration")),
            dark_voxels=fractions.dark_voxels,
            regions=regions,
            warp=warp,
            skull_stripped=stripped,
            given=given,
            scaled=local.data if settings.label_map else None,
        )
        measured = checks.measure(segmentation, head.volume, pose, moving, priors)
        measured |= lost_shares(head, segmentation, priors.depth_mm) | of_repairs
        doubts, doubtful = judge_regions(
            measure_regions(Volume(regions, working.grid), scaled.data, fit, warp.affine)
        )
        findings = (*CHECKS.judge(measured), *notes, *doubts)
        result = assemble(head, segmentation, measured, findings, doubtful)
        if settings.hyperintensities == "separate":
            result = replace(result, wm_ml=result.wm_ml - result.wmh_ml)
        return with_companions(result, head, segmentation, fits)


def _extract(image: Volume, template: Template, affine: Array, settings: TissueSettings) -> _Brain:
    """Correct the bias, extract the brain and register it coarsely.

    Each needs the others, so all are estimated twice.
    """
    grid = image.grid
    placed = Priors(template, Sampler(grid, np.linalg.inv(affine)))
    bias = rough_bias(image, placed)
    bias, levels = refine_bias(image, bias, placed.depth_mm > AFFINE_RIM_MM, placed, STIFFEST_MM)
    checks.require_t1_contrast(levels)
    scaled = Volume(to_tissue_scale(image.data / bias, levels), grid)
    tissue = extract_tissue(scaled.data, placed, _AFFINE_SLACK_MM, settings.skull_stripping)
    warp = register_coarsely(brain_only(scaled, tissue), template, affine)

    priors = Priors(template, warp.to_moving(grid))
    stiffness_mm = stiffness_mm_for(settings.bias_correction)
    bias, levels = refine_bias(image, bias, priors.depth_mm > WARPED_RIM_MM, priors, stiffness_mm)
    checks.require_t1_contrast(levels)
    corrected = Volume(image.data / bias, grid)
    scaled = Volume(to_tissue_scale(corrected.data, levels), grid)
    tissue = extract_tissue(scaled.data, priors, _WARPED_SLACK_MM, settings.skull_stripping)
    # The warp follows a shrunken brain inwards; the affine still knows where the skull is.
    depth_mm = np.maximum(priors.depth_mm, placed.depth_mm - 2)
    return _Brain(bias, corrected, levels, scaled, tissue, depth_mm, warp, priors)


def _enclose(brain: _Brain) -> tuple[Mask, bool]:
    """The intracranial mask, and whether the scan was skull-stripped."""
    mask, image = intracranial_mask(brain.scaled, brain.tissue, brain.depth_mm), brain.corrected
    stripped = is_skull_stripped(image, mask)
    if stripped:
        mask &= brain.tissue | left_by_stripping(image)
    return mask, stripped


def _with_given_mask(
    brain: _Brain, given: Volume | None, automatic_mask: Mask
) -> tuple[Mask, Mask, list[Finding]]:
    """The extracted tissue and the intracranial mask, and a note if that is not the given one."""
    if given is None:
        return brain.tissue, automatic_mask, []
    tissue, mask = masked(given, brain.scaled, brain.tissue, automatic_mask)
    if is_too_loose(mask, automatic_mask, brain.scaled.data):
        # It takes in sinuses and marrow, so only the template can tell a lobe that we missed.
        tissue &= brain.tissue | (brain.priors.depth_mm > _WARPED_SLACK_MM)
    elif not is_too_tight(mask, automatic_mask):
        return tissue, mask, []
    return tissue, _enclose(replace(brain, tissue=tissue))[0], [GIVEN_NOT_INTRACRANIAL.finding()]


def _on_local_scale(brain: _Brain, voxel_mm: Array, settings: TissueSettings) -> Volume:
    grid = brain.corrected.grid
    local = adapt_locally(
        brain.corrected, brain.levels, brain.tissue, brain.priors, settings.local_adaptation
    )
    return Volume(sharpen(local, voxel_mm / grid.spacing_mm), grid)


def _filled(image: Volume, lesions: Mask) -> Volume:
    """Fill lesions with WM, which has one level everywhere on the tissue scale."""
    return Volume(np.where(lesions, np.float32(PURE_WM), image.data), image.grid)
