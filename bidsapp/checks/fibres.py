"""The checks of the fibres stage."""

from bidsapp.checks import distortion, measures, mri_files
from bidsapp.checks._check import Checks, beyond
from bidsapp.checks._remedies import CONFIRM_SIDES, CONVERT, CONVERT_BOTH, SAME_VOXELS
from bidsapp.checks.companions import MIRRORED_RATIO

CHECKS = Checks()

GRADIENTS_IMPLAUSIBLE = CHECKS.add(
    "gradients_implausible",
    "Another order or sign of the bvec rows fits clearly better, but none is clearly the right one",
    "The gradient table does not fit the image, and the image cannot tell which would. So all "
    "directions and pictures are probably wrong. FA and MD are not affected. One fix for the "
    "bvec file that fits better: {fix}.",
    "Compare the bvec file with the protocol, and correct it. FA and MD are not affected",
    voids=[measures.DIRECTIONS],
)
GRADIENTS_UNCHECKED = CHECKS.add(
    "gradients_unchecked",
    "The table does not fit clearly better than all 23 others, as in a few slices",
    "The image has too few slices or too little coherent anisotropy to confirm the gradient "
    "table. Check that the table belongs to this series, and that known tracts run as they "
    "should.",
    "Use the directions only if known tracts run as they should",
)
GRADIENTS_AMBIGUOUS = CHECKS.add(
    "gradients_ambiguous",
    "Two tables in one folder apply, and neither name is the more specific. It is a note if they "
    "hold the same numbers, and else the series is skipped",
    "Both {used} and {other} apply to this series, which BIDS forbids. They hold the same numbers.",
    "Put the right one beside the image, under the image's name",
)
GRADIENTS_NOT_ROTATED = CHECKS.add(
    "gradients_not_rotated",
    "A series named with `space` or `desc` inherits a bvec file without that entity. It is a "
    "note if the image confirms the table",
    "The series is named as a processed one, but {table} is not. If that is the raw series' "
    "table, its directions were not turned with the images.",
    "Put the preprocessing's bvec file beside it, under its name",
    voids=[measures.DIRECTIONS],
)
# Three printed decimals change a vector's length by less.
BVEC_NOT_UNIT = CHECKS.add(
    "bvec_not_unit",
    "A vector's length differs from 1 by over {high:.0%}. It is a note if the signal shows "
    "whether the lengths encode the b-value",
    "The bvec file's vectors are {shortest:.2f} to {longest:.2f} long, and the signal does not "
    "show whether their lengths encode the b-value. If they do, multiply each value in the "
    "bval file by its vector's squared length. Then scale the vectors to 1.",
    "Scale the vectors to 1. If their lengths encode the weighting, first multiply each "
    "b-value by the squared length",
    high=0.01,
    voids=[measures.TENSOR],
)
LENGTHS_USED = BVEC_NOT_UNIT.worded(
    "The bvec file's vectors are {shortest:.2f} to {longest:.2f} long, and the signal follows "
    "their lengths. Each b-value was multiplied by its vector's squared length."
)
LENGTHS_IGNORED = BVEC_NOT_UNIT.worded(
    "The bvec file's vectors are {shortest:.2f} to {longest:.2f} long, and were scaled to 1. The "
    "b-values fit the signal as they are."
)
UNKNOWN_VOLUMES = CHECKS.add(
    "unknown_volumes",
    "A volume without weighting or direction is neither unweighted nor a known map. It is left out",
    "The gradient table has no weighting or no direction for {volumes}, counting from 0, but "
    "the signal there is that of neither an unweighted image nor a known map, and was left "
    "out. Check that the table is in the volumes' order.",
    "Compare the bval file's values and order with the protocol, and correct it",
)
# Releases up to 0.8 fitted a small b-value as 0, and warned where that lowered MD.
B0_RELABELLED = CHECKS.add(
    "b0_relabelled",
    "A volume with another b-value serves as an unweighted one. It is a note, except in results "
    "of release 0.8 and earlier",
    "The bval file gives up to b = {b:g} for {volumes}, counting from 0. The signal there is "
    "like that of an unweighted image, and {effect}.",
    "If that b-value is a wrong label, correct it to 0",
    voids=[measures.DIFFUSIVITIES],
)
GAIN_UNCERTAIN = CHECKS.add(
    "gain_uncertain",
    "The signal steps, and a run has no unweighted volume",
    "The signal steps {changes}, counting from 0, as between runs of different gain. That "
    "was scaled away, but a run has no unweighted volume to confirm it. If its b-values "
    "differ from the bval file's instead, FA and MD are wrong.",
    "Compare the bval file's values and order with the protocol, and correct it",
    voids=[measures.TENSOR],
)
# In CSF over white matter. An echo time that is 10 ms longer adds this much.
RUNS_DIFFER = CHECKS.add(
    "runs_differ",
    "Runs of different gain also differ by {high:.0%} in the unweighted contrast, as with "
    "two echo times",
    "The runs' unweighted images differ in contrast, as with different echo times, so no "
    "factor makes them alike. FA and MD are biased. Store each run as its own series.",
    "Store each run as its own series, with no shared `MultipartID`",
    high=0.1,
    voids=[measures.TENSOR],
)
# Repeats of an unweighted image differ by about 0.01, and opposite distortions by 0.05.
UNWEIGHTED_DIFFER = CHECKS.add(
    "unweighted_differ",
    "An unweighted volume differs from the first by over {high:.1%} after any motion "
    "correction, as in joined runs of opposite phase encoding",
    "The unweighted volumes do not lie on each other, which blurs the maps and biases FA. "
    "The series may join runs of different phase encoding, or the head moved. Store each run "
    "as its own series, or correct the distortion first.",
    "Store each run as its own series, with no shared `MultipartID`",
    measure="mismatch",
    high=0.025,
    voids=[measures.TENSOR],
)
PARTS_RESAMPLED = CHECKS.add(
    "parts_resampled",
    "A part lies on another grid than the first, and was resampled",
    "{part} lies on another grid than the first part, and was resampled. That smooths it, "
    "and where it does not reach the maps are wrong.",
    "Give it another `MultipartID`",
    voids=[measures.MEDIANS, measures.TENSOR_REGIONS],
)
# Scanners drift by a few per cent.
SIGNAL_DRIFT = CHECKS.add(
    "signal_drift",
    "The drift exceeds {note_up_to:.0%}. Less is a note",
    "The signal drifts by {drift:+.1%} along the series, as the {source} volumes show. That "
    "was corrected.{advice}",
    "Compare the bval file's values and order with the protocol, and correct it",
    note_up_to=0.2,
    voids=[measures.TENSOR],
)
# One volume strays so far only by a fault.
UNEVEN_SIGNAL = CHECKS.add(
    "uneven_signal",
    "Volumes are about {off:.0%} brighter or darker than the others predict, and are left out. "
    "Up to {note_up_to:.0%} of the series are a note",
    "The signal of {volumes}, counting from 0, is up to {largest:.0%} off what the others "
    "predict, and was left out.",
    "Look for lost signal there, and compare the bval file with the protocol",
    note_up_to=0.1,
    limits={"off": 0.15},
)
SIGNAL_UNEXPLAINED = CHECKS.add(
    "signal_unexplained",
    "A shell's volumes scatter more than tissue and gain explain, over {share:.0%} of them "
    "stray, or the others give no tensor",
    "The volumes at b = {b} differ in brightness as no tissue and no gain would make them, and "
    "too few agree to tell which are right. Check that the bval and bvec files fit the series.",
    "Compare the bval file's values and order with the protocol, and correct it",
    limits={"share": 0.25},
    voids=[measures.TENSOR, measures.DIRECTIONS],
)
UNFIT_SCHEME = CHECKS.add(
    "unfit_scheme",
    "There are enough directions for CSD, but they are bunched or form no shell. If order 6 "
    "will do, it is a note",
    "{flaw} {used} was used instead.{effect}",
    'Keep `model = "auto"`, which takes order 4 or the tensor, and expect few crossings',
)
FORCED_SCHEME = UNFIT_SCHEME.worded(
    '{flaw} The peaks are unreliable. Set model = "auto" under [fibres].'
)
# Evenly spread directions have 2.3, and FA's noise grows with it.
NOISY_TENSOR = CHECKS.add(
    "noisy_tensor",
    "The tensor's design matrix has a condition number over {high}",
    "The directions leave much of the sphere out (condition number {value:.0f}, where even "
    "ones have 2.3). Noise then raises FA and turns the fibres.",
    "Use a series with more even directions and a higher b-value",
    high=10,
    voids=[measures.TENSOR],
)
# Below this, perfusion and noise outweigh the anisotropy.
WEAK_WEIGHTING = CHECKS.add(
    "noisy_tensor",
    "No b-value reaches {low}",
    "The highest b-value is {value:g} s/mm². With so little weighting, noise raises FA and "
    "blood flow raises MD.",
    "Use a series with more even directions and a higher b-value",
    low=400,
    voids=[measures.TENSOR],
)
# Spins that move further than this were excited in another slice, which registration cannot undo.
# The limit that voids is several slices; it is not calibrated.
LARGE_MOTION = CHECKS.add(
    "large_motion",
    "A volume lay over {high} mm from the first",
    "The head moved by up to {value:.1f} mm. That was corrected, but motion within a volume "
    "was not.",
    "Remove volumes with striped slices, or leave the series out",
    measure="largest_motion_mm",
    high=4,
    voids=[measures.TENSOR.when(beyond("largest_motion_mm", high=10))],
)
# From small children to the largest adults, with the CSF.
IMPLAUSIBLE_MASK = CHECKS.add(
    "implausible_mask",
    "The mask is outside {low} to {high:,} ml",
    "The mask holds {value:.0f} ml, which is not a whole human brain. Check its outline.",
    "See whether the report's outline holds the brain and only that",
    measure="mask_ml",
    low=500,
    high=2300,
    voids=[measures.MEDIANS],
)
# Living brain at b up to 3000. A tenfold error in the b-values leaves this range.
IMPLAUSIBLE_DIFFUSIVITY = CHECKS.add(
    "implausible_diffusivity",
    "The median MD is outside {low} to {high} mm²/s",
    "The median diffusivity is {value:.2g} mm²/s; living brain has about 0.0008. Check that "
    "the b-values are in s/mm² and in the volumes' order.",
    "Compare the bval file's values and order with the protocol, and correct it",
    measure="median_md",
    low=0.35e-3,
    high=1.3e-3,
    voids=[measures.TENSOR],
)
COARSE_VOXELS = CHECKS.add(
    "coarse_voxels",
    "A voxel edge exceeds {high} mm",
    "Voxels of up to {value:.1f} mm mix neighbouring tracts. The picture looks finer than "
    "the data are.",
    SAME_VOXELS,
    measure="largest_voxel_mm",
    high=3.6,
)
T1W_MISMATCH = CHECKS.add(
    "t1w_mismatch",
    "The T1w does not match the series. Nothing is fused",
    "{name} does not match the series after registration, so there are no fused pictures. It "
    "may show another person, or the distortion may be severe.",
    "Put this person's T1w in its place, or give the series a field map",
)
T1W_EMPTY = T1W_MISMATCH.worded("{name} is empty, so there are no fused pictures.")
T1W_UNREADABLE = CHECKS.add(
    "t1w_unreadable",
    "The T1w is damaged or refused. Nothing is fused",
    "{error} There are no fused pictures.",
    CONVERT,
)
T1W_FILE = CHECKS.add(
    "t1w_file",
    "The T1w's header disagrees about left and right",
    "In the T1w: {fault}",
    CONFIRM_SIDES,
)
T1W_MIRRORED = CHECKS.add(
    "t1w_mirrored",
    "The T1w shares over {high} times as much information with the series when it is "
    "mirrored. Nothing is fused",
    "{name} fits the series {value:.1f} times as well with left and right swapped, so one of "
    "the two is stored mirrored, and its results have the wrong side. There are no fused "
    "pictures. Convert both again.",
    CONVERT_BOTH,
    high=MIRRORED_RATIO,
    voids=measures.SIDES,
)
SLAB_OUTSIDE = CHECKS.add(
    "slab_outside",
    "A requested slab misses the brain, and is not drawn",
    "{error} It was not drawn.",
    "Give a position within the brain, in the scanner's millimetres",
)
# Predictions hold nothing new, and so many make the tensors rounder and noisier.
SLICES_REPLACED = CHECKS.add(
    "slices_replaced",
    "Over {note_up_to} % of the slices had lost signal. Fewer are a note",
    "{count} of the slices ({value:.1f} %) had lost signal, in {volumes}, counting from 0. "
    "They were replaced by what the other volumes predict.{effect}",
    "Repeat the series if you can",
    note_up_to=5,
    voids=[measures.TENSOR],
)
# Real brains reach about twice this similarity.
REGIONS_UNPLACED = CHECKS.add(
    "regions_unplaced",
    "The atlas does not fit a whole brain, so the table has no values. For a slab it is a note",
    "The atlas does not fit the series (similarity {value:.2f}), so no region has values. "
    "Look at the mask, and check the orientation in the header.",
    "Look at the mask, and check the header's orientation",
    low=0.3,
)
TOO_THIN_FOR_REGIONS = REGIONS_UNPLACED.worded(
    "The series shows too little of a brain for the atlas, so no region has values."
)
PARTS_JOINED = CHECKS.add(
    "parts_joined",
    "Several files were joined by their `MultipartID`",
    "One MultipartID joins {names}.",
)
GRADIENTS_REPAIRED = CHECKS.add(
    "gradients_repaired",
    "Another order or sign of the bvec rows clearly beats all others, and was used",
    "The gradient table did not fit the image, and was repaired for all results and in the "
    "written bvec file. To mend the original: {fix}.",
)
TRACE_VOLUMES = CHECKS.add(
    "trace_volumes",
    "Maps that the scanner computed, such as a trace, were left out",
    "The series holds images that were computed from it. Left out, counting from 0: {volumes}.",
)
GAIN_STEPS = CHECKS.add(
    "gain_steps",
    "The signal steps, and each run was scaled by its unweighted volumes",
    "The signal steps {changes}, counting from 0, as between runs of different gain. Each "
    "run was scaled by its unweighted volumes.",
)
MOTION_UNCORRECTED = CHECKS.add(
    "motion_uncorrected",
    "The image shows too little of a brain to correct motion",
    "Motion was not corrected: the image shows too little of a brain's outline.",
)
NO_CROSSINGS = CHECKS.add(
    "no_crossings",
    "The model is the tensor, which has one direction per voxel",
    "The tensor has one direction per voxel, so crossings do not show.",
)

CHECKS += distortion.CHECKS
CHECKS += mri_files.of_the_reader(without=[mri_files.TWO_ECHOES, mri_files.WRAP_AROUND])
