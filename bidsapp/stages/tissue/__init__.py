"""The tissue stage: maps, volumes, regions, template space and the quality rating of one T1w."""

from dataclasses import replace
from typing import Any

from bidsapp.atlas import SPACE
from bidsapp.checks.tissue import CHECKS
from bidsapp.dataset.finding.companions import find_flair, find_second_inversion, find_t2w
from bidsapp.dataset.finding.derived import find_reference, find_repairs
from bidsapp.dataset.names import FALLBACK_CONTRASTS
from bidsapp.dataset.products import Foreign, Gathered, Image, Product, Table, column
from bidsapp.stages.declaration import Detail, Metric, Role, Source, Stage, Steps

SECOND_INVERSION = Role(
    "second inversion", find_second_inversion, "An MP2RAGE's `inv-2`, which darkens its background"
)
COMPANIONS = [
    Role(
        name,
        find,
        f"The session's {name}, which shows {what}",
        switch=name.lower(),
        may_be_lost=True,
    )
    for name, find, what in (
        ("FLAIR", find_flair, "lesions"),
        ("T2w", find_t2w, "dura and the inner skull"),
    )
]
REPAIRS = Role(
    "repairs",
    find_repairs,
    "A brain mask or a segmentation of your own, which takes the place of ours",
    source=Source("--anat-derivatives", "take brain masks and segmentations from this dataset"),
)
REFERENCE = Role(
    "reference",
    find_reference,
    "A segmentation that ours is compared with",
    source=Source("--reference-labels", "report kappa against this dataset's segmentations"),
)
# Among the images that a result rests on
GIVEN_MASK, GIVEN_SEGMENTATION = "GivenMask", "GivenSegmentation"

CORRECTED = Image(
    "desc-preproc_T1w.nii.gz",
    "The whole head, bias-corrected and not denoised, in the input's units",
    in_bids=True,
)
MASK = Image("desc-brain_mask.nii.gz", "GM, WM and CSF", keys={"Type": "Brain"}, in_bids=True)
FRACTION = Image(
    "label-{GM,WM,CSF,WMH}_probseg.nii.gz",
    "Fraction of {0}. GM, WM and CSF sum to 1 in the mask, and WMH is a part of WM",
    in_bids=True,
)
LABELS = Image("dseg.nii.gz", "The largest tissue fraction: 1 GM, 2 WM, 3 CSF", in_bids=True)
REGIONS = Image("atlas-aseg_dseg.nii.gz", "Regions, by FreeSurfer's numbers", in_bids=True)
REGION_TABLE = Table(
    "atlas-aseg_morph.tsv",
    "A row for each region",
    {
        "index": column("FreeSurfer's label number"),
        "name": column("FreeSurfer's label name"),
        "volume_ml": column("All voxels with this label", "mL"),
        "gm_ml": column("The grey matter in them", "mL"),
        "wm_ml": column("The white matter in them", "mL"),
        "volume_error_ml": column(
            "Expected error of volume_ml: one standard deviation from a good rescan", "mL"
        ),
    },
    Gathered("aseg", tested=("volume_ml",)),
    measure="aseg",
)
ALIGNED = Image(
    "space-T1w_desc-preproc_{FLAIR,T2w}.nii.gz",
    "The {0} if it was used, bias-corrected and registered; 0 where it does not reach",
    in_bids=True,
)
FROM_COMPANION = Product(
    "from-{FLAIR,T2w}_to-T1w_mode-image_xfm.txt",
    "ITK transform that resamples images from {0} to T1w",
)
LESION_TABLE = Table(
    "label-WMH_morph.tsv",
    "With a FLAIR: a row for each lesion, from the largest down",
    {
        "index": column("The lesion's rank by size"),
        "volume_ml": column("Its volume", "mL"),
        "zone": column("infratentorial, or else periventricular, juxtacortical or deep"),
        "side": column("left or right"),
        **{f"{x}_mm": column(f"Its centre's {x} in scanner RAS", "mm") for x in "xyz"},
        **{f"mni_{x}_mm": column(f"That {x} in MNI space, by the affine", "mm") for x in "xyz"},
    },
    measure="lesions",
)
RATIO = Image(
    "t1wt2wratio.nii.gz",
    "With a T2w: the T1w over the T2w, with 1 at the cortex's median and 0 for no value",
    measure="ratio.map",
)
RATINGS_FILE = Product("desc-quality_metrics.json", "The ratings alone")
WARPED = Image(
    f"space-{SPACE}_desc-preproc_T1w.nii.gz",
    "The warped brain, bias-corrected",
    keys={"SkullStripped": True},
    in_bids=True,
)
_MODULATED = "times the Jacobian, head size included; can exceed 1"
WARPED_FRACTION = Image(
    f"space-{SPACE}_label-{{GM,WM,CSF}}_probseg.nii.gz", "Warped fraction of {0}", in_bids=True
)
MODULATED = Image(
    f"space-{SPACE}_label-{{GM,WM,CSF}}_desc-modulated_probseg.nii.gz",
    f"Fraction of {{0}} {_MODULATED}",
    in_bids=True,
    measure="modulated.{0}",
)
# The group level reads thousands of GM maps, so those get small copies.
SMALL_GM = Image(
    f"space-{SPACE}_res-4_label-GM_probseg.nii.gz",
    "Warped fraction of GM, averaged from the map of 1 mm",
    keys={"Resolution": "About 4 mm"},
    in_bids=True,
    kept="file and sidecar",
)
SMALL_MODULATED = Image(
    f"space-{SPACE}_res-2_label-GM_desc-modulated_probseg.nii.gz",
    f"Fraction of GM {_MODULATED}. Averaged into TemplateFlow's grid of 2 mm",
    keys={"Resolution": "2 mm, on TemplateFlow's grid"},
    in_bids=True,
    kept="file and sidecar",
    measure="modulated.GM",
)
JACOBIAN = Image(f"space-{SPACE}_jacobian.nii.gz", "Native volume per template volume")
_TRANSFORM = "ITK composite transform that resamples images"
TO_TEMPLATE = Product(f"from-T1w_to-{SPACE}_mode-image_xfm.h5", f"{_TRANSFORM} to the template")
FROM_TEMPLATE = Product(f"from-{SPACE}_to-T1w_mode-image_xfm.h5", f"{_TRANSFORM} to the T1w")


def _of_fallback(product: Product) -> Product:
    description = product.description.replace("to the T1w", "to the scan")
    return replace(
        product,
        template=product.template.replace("T1w", f"{{{','.join(FALLBACK_CONTRASTS)}}}"),
        description=f"Without a T1w: {description[0].lower()}{description[1:]}",
    )


# These have the scan's contrast in their names.
BY_CONTRAST = {
    product: _of_fallback(product) for product in (CORRECTED, WARPED, TO_TEMPLATE, FROM_TEMPLATE)
}
LABEL_MAP = Image(
    "labelmap.nii.gz",
    "With `label_map`: CAT's p0, from 1 in CSF through 2 in GM to 3 in WM",
    kept="file and sidecar",
)
NORMALISED = Image(
    "desc-normalised_T1w.nii.gz",
    "With `label_map`: the denoised brain, with CSF at 1/3, GM at 2/3 and WM at 1 everywhere",
    in_bids=True,
    kept="file and sidecar",
)
LINEAR_SPACES = ("rigid", "affine")
LINEAR = Image(
    "space-{rigid,affine}_desc-preproc_{T1w,T2w,PDw}.nii.gz",
    "With `--output-spaces`: the brain on the template's grid, by the {0} part of the transform",
    keys={"SkullStripped": True},
    in_bids=True,
    kept="file and sidecar",
)
LINEAR_FRACTION = Image(
    "space-{rigid,affine}_label-{GM,WM,CSF}_probseg.nii.gz",
    "The fraction of {1} there. Its sum times the sidecar's `VolumeFactor` is the scan's volume",
    in_bids=True,
    kept="file and sidecar",
)
TO_LINEAR = Product(
    "from-{T1w,T2w,PDw}_to-{rigid,affine}_mode-image_xfm.txt",
    "ITK transform that resamples images to that space",
    kept="file and sidecar",
)
ATLAS = Foreign("atlas-aseg_description.json", "The atlas's source and terms")

VOLUMES = (
    Metric("gm_ml", "Grey matter", "mL", "volumes"),
    Metric("wm_ml", "White matter, with its hyperintensities by default", "mL", "volumes"),
    Metric("csf_ml", "Cerebrospinal fluid", "mL", "volumes"),
    Metric("wmh_ml", "White matter hyperintensities; only with a FLAIR", "mL", "volumes"),
    Metric("tiv_ml", "Total intracranial volume: GM + WM + CSF", "mL", "volumes"),
    Metric("wm_hypointensities_ml", "Dark spots in the T1w's white matter", "mL", "volumes"),
)
LESIONS = (
    Metric("wmh_count", "Number of lesions; only with a FLAIR", "", "lesions"),
    Metric(
        "wmh_{periventricular,deep,juxtacortical,infratentorial}_ml",
        "The {0} part of wmh_ml; only with a FLAIR",
        "mL",
        "lesions",
    ),
)
RATINGS = (
    Metric("ncr", "Noise-to-contrast ratio"),
    Metric("icr", "Inhomogeneity-to-contrast ratio"),
    Metric("res_mm", "Root mean square of the voxel's edges", "mm"),
    Metric("noise_rps", "Noise rating, from 100 (best) to 0"),
    Metric("noise_1mm_rps", "The noise rating that voxels of 1 cubic mm would get"),
    Metric("bias_rps", "Bias rating, from 100 (best) to 0"),
    Metric("resolution_rps", "Resolution rating, from 100 (best) to 0"),
    Metric("iqr_rps", "Overall rating from noise and resolution, from 100 (best) to 0"),
    Metric("grade", "The overall rating as a letter from A+ to F"),
    Metric("ripple", "Ghosts and ringing in the white matter, over the contrast"),
    Metric("blur", "Share of the fine detail that is lost in the worst direction"),
    Metric("motion_rps", "Motion rating from ripple and blur, from 100 (best) to 0"),
)
TEMPLATE_TO_WORLD = Detail[list[list[float]]]("template_to_world")
# By how many voxels each axis was rolled to undo a wrap-around
ROLLS = Detail[list[int]]("rolled_voxels", default=[0, 0, 0])
IS_STRIPPED = Detail[bool]("skull_stripped")


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.tissue.steps import STEPS

    return STEPS


STAGE = Stage(
    name="tissue",
    version="0.9.0",
    extras=["label_map"],
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w", *FALLBACK_CONTRASTS],
    roles=[SECOND_INVERSION, *COMPANIONS, REPAIRS, REFERENCE],
    products=[
        *(CORRECTED, MASK, FRACTION, LABELS, REGIONS, REGION_TABLE, RATINGS_FILE),
        *(WARPED, WARPED_FRACTION, MODULATED, SMALL_GM, SMALL_MODULATED, JACOBIAN),
        *(TO_TEMPLATE, FROM_TEMPLATE, ATLAS),
        *(ALIGNED, FROM_COMPANION, LESION_TABLE, RATIO),
        *(LABEL_MAP, NORMALISED, LINEAR, LINEAR_FRACTION, TO_LINEAR, *BY_CONTRAST.values()),
    ],
    metrics=[
        *(*VOLUMES, *RATINGS, *LESIONS),
        Metric("kappa", "With a reference: the mean of Cohen's kappa for GM and WM"),
        Metric("kappa_{gm,wm,csf}", "With a reference: Cohen's kappa for {0}"),
        Metric("contrasts", "The images that were used, such as T1w+FLAIR"),
        Metric(IS_STRIPPED.key, "The scan has no scalp", is_detail=True),
    ],
    checks=CHECKS,
    reported={"regions": REGION_TABLE},
    shown=[
        *("iqr_rps", "noise_rps", "bias_rps", "motion_rps", "homogeneity"),
        *("tiv_ml", "gm_ml", "wm_ml", "csf_ml", "wmh_ml", "wm_hypointensities_ml"),
    ],
    group_table="T1w",
)
