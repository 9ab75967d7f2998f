"""The checks of the tissue stage. Its ranges hold healthy brains from early childhood to old age.

What disease causes, such as large ventricles or a small hippocampus, voids nothing.
"""

from collections.abc import Mapping
from typing import Any

from bidsapp.checks import measures, mri_files, quality
from bidsapp.checks._check import Checks, Condition, beyond
from bidsapp.checks._remedies import CONFIRM_SIDES, FULL_RANGE, SAME_VOXELS
from bidsapp.checks.companions import OF_COMPANIONS


def _lacks_flair(stored: Mapping[str, Any]) -> bool:
    return "FLAIR" not in stored["contrasts"]


# Up to this size, voxels are a protocol of their own. Beyond it, they are wider than most sulci.
COARSEST_CUBE_MM = 2.05


def _is_stripped(stored: Mapping[str, Any]) -> bool:
    return bool(stored.get("skull_stripped"))


CHECKS = Checks()

POOR_ALIGNMENT = CHECKS.add(
    "poor_alignment",
    "The affine's local correlation is below {low}",
    "The head matches the template poorly (similarity {value:.2f}), so the brain may not "
    "have been found. Check the contours.",
    "See in the report's contours what was taken for the brain, and give a brain mask of your own",
    measure="affine_similarity",
    low=0.25,
    voids=[measures.EVERYTHING],
)
UNUSUAL_ORIENTATION = CHECKS.add(
    "unusual_orientation",
    "The head is turned over {high}° against its header",
    "The head is turned by {value:.0f}° against its header's axes. If the header is wrong, "
    "left and right may be swapped, which the image cannot show.",
    CONFIRM_SIDES,
    measure="rotation_deg",
    high=60,
    voids=measures.SIDES,
)
# The totals were 3 % too small from a cut of about 2,000 mm² on.
BRAIN_CUT_OFF = CHECKS.add(
    "brain_cut_off",
    "The image's edge or a blanked region cuts over {high} mm² of brain",
    "The edge of the image or a blanked region cuts through the brain ({value:.0f} mm²). "
    "Volumes at the cut are too small; check the field of view and any defacing.",
    "Use the scan from before any defacing or cropping",
    measure="cut_area_mm2",
    high=200,
    voids=[
        measures.STRUCTURES.named("The structures at the cut"),
        measures.MODULATED,
        measures.BRAIN.when(beyond("cut_area_mm2", high=1500)),
        # A mask that was too tight has also shaved the cortex where it left no sharp cut.
        measures.GM.when(Condition("the scan is skull-stripped", _is_stripped)),
    ],
)
SKULL_STRIPPED = CHECKS.add(
    "skull_stripped",
    "There is no scalp. The mask then stays inside the given brain",
    "The skull was removed before this run. CSF and intracranial volume depend on how "
    "tightly that was done, and are not given.",
    "For CSF and TIV, use the whole head",
    voids=measures.OUTER_CSF,
)
COARSE_VOXELS = CHECKS.add(
    "coarse_voxels",
    "A voxel edge exceeds {high} mm",
    "Voxels are up to {value:.1f} mm long, near or above the thickness of the cortex. "
    "Tissues mix, so GM and small structures are approximate; compare only scans of the same "
    "resolution.",
    SAME_VOXELS,
    measure="largest_voxel_mm",
    high=1.6,
    voids=[group.when(beyond("largest_voxel_mm", high=COARSEST_CUBE_MM)) for group in measures.CSF],
)
CLIPPED_INTENSITIES = CHECKS.add(
    "clipped_intensities",
    "Over {high:.0%} of GM and WM has the image's highest value. Clipped fat does not count",
    "Intensities are clipped: {value:.0%} of the brain has the image's highest value. The "
    "level of WM, the bias field and the noise rating are then off. Convert or export the "
    "scan again with its full range.",
    FULL_RANGE,
    measure="clipped_share",
    high=0.01,
    voids=[measures.EVERYTHING],
)
CLIPPED_FROM_BELOW = CHECKS.add(
    "clipped_intensities",
    "Over {high:.0%} of the brain has the image's lowest value",
    "Intensities are clipped from below: {value:.0%} of the brain has the image's lowest "
    "value, as after a threshold. The border between GM and CSF is then off; use the "
    "original scan.",
    FULL_RANGE,
    measure="black_share",
    high=0.03,
    voids=[measures.EVERYTHING],
)
MISSING_BRAIN = CHECKS.add(
    "missing_brain",
    "Over {high:.1%} of the brain's voxels hold no finite number",
    "{value:.1%} of the brain's voxels hold no finite number. They count as CSF, so GM and "
    "WM are too small; use the original scan.",
    "Use the original scan: these voxels count as CSF",
    measure="missing_share",
    high=0.005,
    voids=[measures.EVERYTHING],
)
STRONG_BIAS = CHECKS.add(
    "strong_bias",
    "The field varies more than {high}-fold over the brain",
    "Brightness varies {value:.1f}-fold over the brain. It was corrected, but the darkest "
    "parts are noisier; check the contours there.",
    "Leave the scan out if the report's contours fail where it was darkest",
    measure="bias_ratio",
    high=4,
)
LOW_CONTRAST = CHECKS.add(
    "low_contrast",
    "GM is less than {low:.0%} darker than WM",
    "GM is only {value:.0%} darker than WM, so the border between them is uncertain. This is "
    "usual for spin-echo scans, blurred scans and very young children.",
    "Leave the scan out if the report's WM contour strays from the white matter",
    measure="gm_wm_contrast",
    low=0.16,
)
CHECKS += quality.CHECKS
POOR_REGISTRATION = CHECKS.add(
    "poor_registration",
    "The warped brain correlates with the template below {low}",
    "The warped brain agrees poorly with the template (r = {value:.2f}). Region labels and "
    "maps in template space are doubtful.",
    "See in the report where the template's contours miss the scan",
    measure="template_correlation",
    low=0.8,
    voids=[measures.STRUCTURES, measures.WARPED],
)
FOLDED_WARP = CHECKS.add(
    "folded_warp",
    "A Jacobian is not positive",
    "The warp to the template folds (Jacobian {value:.2f}). The modulated maps are not given.",
    "Look for a lesion or a missing part",
    measure="smallest_jacobian",
    low=1e-6,
    voids=[measures.WARPED],
)
# These three void only beyond what any living head has.
IMPLAUSIBLE_VOLUME = CHECKS.add(
    "implausible_volume",
    "TIV is outside {low} to {high:,} ml",
    "The intracranial volume of {value:.0f} ml is outside the usual {low} to {high:,} ml. "
    "Check the brain mask, and the voxel size in the header.",
    "Compare the header's voxel size with the protocol. Leave the scan out if the report's "
    "contours miss brain or take in other tissue",
    measure="tiv_ml",
    low=900,
    high=2200,
    voids=[measures.EVERYTHING.when(beyond("tiv_ml", low=300, high=4000))],
)
IMPLAUSIBLE_CSF = CHECKS.add(
    "implausible_csf",
    "GM and WM fill under {low:.0%} or over {high:.0%} of TIV",
    "GM and WM fill {value:.0%} of the skull, where {low:.0%} to {high:.0%} is usual. Check "
    "the brain mask.",
    "Leave out CSF and TIV if the report's mask does not follow the inner skull",
    measure="tissue_share",
    low=0.6,
    high=0.97,
    voids=[group.when(beyond("tissue_share", high=0.99)) for group in measures.OUTER_CSF],
)
IMPLAUSIBLE_TISSUE_RATIO = CHECKS.add(
    "implausible_tissue_ratio",
    "GM/WM is outside {low} to {high}",
    "There is {value:.2f} times as much GM as WM, where {low} to {high} is usual. Check the "
    "WM contour.",
    "Leave the scan out if the report's WM contour strays from the white matter",
    measure="gm_wm_ratio",
    low=0.9,
    high=2.4,
    voids=[measures.BRAIN.when(beyond("gm_wm_ratio", low=0.4, high=6))],
)
ASYMMETRIC_BRAIN = CHECKS.add(
    "asymmetric_brain",
    "The hemispheres differ by over {high:.0%}",
    "The hemispheres differ by {value:.0%} in volume, as after a stroke or surgery. Lesions "
    "have no class: they count as CSF or GM, and labels and warps near them are unreliable.",
    "Look for a stroke, a tumour or surgery, and leave out the regions near it",
    measure="hemisphere_asymmetry",
    high=0.07,
)
LARGE_VENTRICLES = CHECKS.add(
    "large_ventricles",
    "The ventricles exceed {high:.0%} of TIV",
    "The ventricles fill {value:.0%} of the skull, far more than in the template. Check the "
    "labels of the nuclei beside them.",
    "Leave out the nuclei beside them if the report shows their labels astray",
    measure="ventricle_share",
    high=0.06,
)
# At one head size, healthy structures vary by about 10 %, and their sides differ by about 5 %. The
# limits lie four such deviations out. The two smallest structures vary almost twice as much.
IMPLAUSIBLE_REGION = CHECKS.add(
    "implausible_region",
    "A nucleus or the cerebellar cortex has under {low:.0%} or over {high:.0%} of the "
    "atlas's volume at this head size (amygdala, accumbens: {small_low:.0%} and "
    "{small_high:.0%})",
    "Outside the usual range for a head of this size: {regions}. The cause is disease or a "
    "wrong label. Look at the outline in the report before you use the volume.",
    "Leave the named region out if its outline in the report is wrong",
    low=0.65,
    high=1.5,
    limits={"small_low": 0.5, "small_high": 1.9},
)
ASYMMETRIC_REGION = CHECKS.add(
    "asymmetric_region",
    "Its sides differ by over {high:.0%} of their mean (amygdala, accumbens: {small_high:.0%})",
    "The sides differ more than in healthy people: {regions}. The cause is disease or a "
    "wrong label. Look at the outlines in the report before you use the volumes.",
    "Leave the named region out if its outline in the report is wrong",
    high=0.2,
    limits={"small_high": 0.35},
)
# A shrunken structure, or one beside large ventricles, is unlike the atlas too, and keeps its
# value.
POOR_REGION_FIT = CHECKS.add(
    "poor_region_fit",
    "Within {reach_mm} mm of a nucleus, over {high:.0%} of the voxels are half a tissue off "
    "the fitted atlas",
    "The scan does not look like the atlas in and around: {regions}. A lesion or an artefact "
    "may lie there, and the label is doubtful. Look at the outline in the report.",
    "Look at its outline in the report for a lesion or an artefact",
    high=1 / 3,
    limits={"reach_mm": 2},
    voids=[
        measures.STRUCTURES.named("That structure").unless(
            LARGE_VENTRICLES.code, IMPLAUSIBLE_REGION.code, ASYMMETRIC_REGION.code
        )
    ],
)
MANY_LESIONS = CHECKS.add(
    "many_lesions",
    "Hyperintensities exceed {high} ml, and no FLAIR was used",
    "About {value:.0f} ml of WM is dark, as with small-vessel disease or multiple sclerosis. "
    "It counts as WM, but lesions that touch cortex or nuclei may remain in GM.",
    "If the report shows lesions inside GM, fill them first, or leave out GM and WM",
    measure="wmh_ml",
    high=15,
    voids=[measures.LESIONS],
)
NO_FLAIR = CHECKS.add(
    "no_flair",
    "No FLAIR was used. This follows from `contrasts`, and is not listed among the findings",
    "The T1w alone misses most lesions, and no FLAIR was used. Its dark spots are given as "
    "wm_hypointensities_ml.",
    voids=[measures.LESIONS],
    implied=Condition("", _lacks_flair),
)
ECHOES_COMBINED = CHECKS.add(
    "echoes_combined",
    "The scan is stored as several echoes. Their root mean square is used",
    "The scan is the root mean square of {names}.",
)
MP2RAGE = CHECKS.add(
    "mp2rage",
    "A uniform image's background was darkened, with its second inversion if there is one",
    "This MP2RAGE image's background was darkened with {name}. Its contrast differs from "
    "that of other T1w scans; do not pool their volumes.",
    "Do not pool its volumes with those of other kinds of T1w",
)
MP2RAGE_ALONE = MP2RAGE.worded(
    "The background is bright noise, as in an MP2RAGE's uniform image, and was darkened where it "
    "is rough. That contrast differs from other T1w scans'; do not pool their volumes."
)
NO_T1W = CHECKS.add(
    "no_t1w",
    "A T2w or a PDw stood in for the T1w",
    "There is no T1w, so the {contrast} stood in. The border between GM and WM, the outer "
    "CSF and the nuclei are less certain, and lesions count as GM or CSF. Do not pool the "
    "volumes with a T1w's. The later stages need a T1w, and do not run.",
    "Check the contours, and do not pool its volumes with those of a T1w",
)
GIVEN = CHECKS.add(
    "given",
    "A mask or a segmentation of your own was used. The note names the files",
    "The results follow from these files of {dataset}: {names}.",
)
GIVEN_NOT_INTRACRANIAL = CHECKS.add(
    "given_not_intracranial",
    "Most of the given mask lies inside the outer CSF, or in the skull. It only bounds the tissue",
    "The given mask does not follow the inner skull, as is usual for a skull-stripper's. It "
    "decides what may be tissue, and the CSF around that was found in the image.",
)
# No one removes this much WM on purpose: it lies under the cortex, clear of dura and vessels.
GIVEN_CUTS_BRAIN = CHECKS.add(
    "given_cuts_brain",
    "It leaves out over {high} ml of what looks like the brain's WM",
    "The given mask or segmentation leaves out {value:.0f} ml of white matter, and the "
    "cortex over it. Correct it.",
    "Correct it, and run the same command again",
    measure="cut_wm_ml",
    high=3,
    voids=[measures.EVERYTHING],
)
# The thesis counts a kappa under 0.7 as a failure. Labels that are 2 mm off reach about the limit.
GIVEN_MISMATCH = CHECKS.add(
    "given_mismatch",
    "The given segmentation has a kappa under {low} with ours",
    "The given segmentation agrees poorly with the image (kappa {value:.2f}). It was used "
    "all the same. Check that it is this scan's, and which number stands for which tissue.",
    "Check that it is this scan's, and which number stands for which tissue",
    measure="given_kappa",
    low=0.6,
    voids=[measures.EVERYTHING],
)
GIVEN_NOT_USED = CHECKS.add(
    "given_not_used",
    "Images were handed in for the scan, but none has a name that counts",
    "Nothing that was handed in for this scan was used ({names}). A brain mask must be "
    "{expected}. The page on repairs has the other names.",
    "Name them as the [page on repairs](repairs.md#which-files-count) says",
    voids=[measures.EVERYTHING],
)
GIVEN_FILES_DIFFER = CHECKS.add(
    "given_files_differ",
    "Given labels differ from the given fractions, which are used",
    "{name} differs from the fractions beside it, and was not used. If it is the file that "
    "you corrected, take the fractions away.",
    "Leave only the files that you corrected",
    voids=[measures.EVERYTHING],
)

CHECKS += OF_COMPANIONS
CHECKS += mri_files.of_the_reader(
    without=(mri_files.CLIPPED_INTENSITIES, mri_files.NEGATIVE_VALUES, mri_files.TWO_ECHOES)
)
