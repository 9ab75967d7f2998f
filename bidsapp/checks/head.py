"""The checks of the head stage."""

from dataclasses import replace

from bidsapp.checks import measures, mri_files
from bidsapp.checks._check import Checks
from bidsapp.checks._remedies import CONVERT, CONVERT_BOTH
from bidsapp.checks.companions import LEAST_PEAK_RATIO, MIRRORED_RATIO

CHECKS = Checks()

PDW_MISMATCH = CHECKS.add(
    "pdw_mismatch",
    "The registered PDw tells less than {low} times as much about the brain as when it is "
    "moved by 5 mm, as for another person. It is not used",
    "The PDw does not match the T1w's brain after registration, and was not used. It may "
    "show another person, or too little of the head. Check the files' names.",
    "Put the right PDw in its place, or add `--ignore pdw`",
    low=LEAST_PEAK_RATIO,
)
PDW_MIRRORED = CHECKS.add(
    "pdw_mirrored",
    "The PDw tells over {high} times as much about the brain when it is mirrored. It is not used",
    "The PDw fits the T1w {value:.1f} times as well with left and right swapped, so one of "
    "the two is stored mirrored. The PDw was not used. If it is the T1w, all its results "
    "have the wrong side: convert both again.",
    CONVERT_BOTH,
    high=MIRRORED_RATIO,
    voids=measures.SIDES,
)
# T1w images had up to 0.4, a FLAIR 0.7, a PDw 1.3 and T2w images 2.5.
PDW_WRONG_CONTRAST = CHECKS.add(
    "pdw_wrong_contrast",
    "Its CSF has under {low} of white matter's signal, as in a T1w or a FLAIR. It is not used",
    "In the PDw, CSF is {value:.1f} times as bright as white matter, as in a T1w or a FLAIR. "
    "It cannot tell CSF from bone, and was not used. Check the file's name.",
    "Put the right PDw in its place, or add `--ignore pdw`",
    low=0.8,
)
PDW_LIKE_T2W = CHECKS.add(
    "pdw_like_t2w",
    "Its CSF has over {high} times that signal. It is used, but dura and venous sinuses may "
    "count as bone",
    "In the PDw, CSF is {value:.1f} times as bright as white matter, as in a T2w. It was "
    "used, but dura and venous sinuses are dark there and may count as bone. Check the "
    "file's name or echo, and the contours.",
    "Give the earliest echo, or add `--ignore pdw`",
    high=1.8,
)
# A skull-stripped PDw keeps a few specks outside the brain.
PDW_WITHOUT_SKULL = CHECKS.add(
    "pdw_without_skull",
    "It shows brain and scalp on under {low:.0%} of the vault, as when skull-stripped. It is "
    "not used",
    "The PDw shows brain and scalp on almost none of the vault, as if skull-stripped, and "
    "was not used. Store the image of the whole head.",
    "Give the whole head's PDw, or add `--ignore pdw`",
    low=0.05,
)
PDW_UNREADABLE = CHECKS.add(
    "pdw_unreadable",
    "The PDw is damaged or refused. It is not used",
    "{error} It was not used.",
    CONVERT,
)
GAP_ENFORCED = CHECKS.add(
    "gap_enforced",
    "Skull or scalp was widened on over {note_up_to} % of the vault. Less is a note",
    "The minimum gap was enforced on {skull:.1f}% of the vault for the skull and on "
    "{scalp:.1f}% for the scalp. These layers are thicker there than the image shows.",
    "The surfaces still serve for a forward model",
    high=0,
    note_up_to=15,
    voids=[measures.LAYERS],
)
HEAD_CUT_OFF = CHECKS.add(
    "head_cut_off",
    "The image ends in the scalp or skull on over {high} % of the vault",
    "The image ends inside the scalp or the skull over {value:.0f}% of the vault. The "
    "surfaces are closed there, but not measured.",
    "Use a scan of the whole head, or distrust sensors and sources near the cut",
    measure="unseen_percent",
    high=3,
    voids=[measures.LAYERS],
)
# From small children to thick-boned adults.
IMPLAUSIBLE_SKULL = CHECKS.add(
    "implausible_skull",
    "The vault's mean thickness is outside {low} to {high} mm",
    "The vault is {value:.1f} mm thick on average, which is rare. Check the contours.",
    "See whether the report's lines miss the dark bone. A PDw helps",
    measure="skull_thickness_mm",
    low=2,
    high=10.5,
    voids=[measures.SKULL],
)
UNEVEN_SKULL = CHECKS.add(
    "uneven_skull",
    "The outer skull leaves the scalp's shape by 2.5 mm on over {high} % of the top of the head",
    "The outer skull does not follow the scalp over {value:.0f}% of the top of the head. It "
    "may have taken the wrong layer there; check the contours.",
    "See whether the report's lines miss the dark bone. A PDw helps",
    measure="uneven_percent",
    high=8,
    voids=[measures.SKULL],
)
# The thickness of the skull's outer table.
COARSE_VOXELS = CHECKS.add(
    "coarse_voxels",
    "A voxel edge of the T1w exceeds {high} mm",
    "Voxels of up to {value:.1f} mm can hide the bone's outer table. Bright marrow then "
    "counts as scalp, and the skull is too thin.",
    "Use a finer scan",
    measure="largest_voxel_mm",
    high=1.6,
    voids=[measures.LAYERS],
)
T1W_ONLY = CHECKS.add(
    "t1w_only",
    "Neither a PDw nor a T2w was used, so the inner skull is less certain",
    "The skull is from the T1w alone, where bone and CSF are both dark. Its inner side, and "
    "so its thickness, is less certain than with a PDw or a T2w.",
)
FROM_T2W = CHECKS.add(
    "from_t2w",
    "A T2w served in the PDw's place",
    "A T2w showed the inner skull on {value:.0f}% of the vault. Any rest is from the T1w "
    "alone, and is marked as less certain.",
)
PARTIAL_PDW = CHECKS.add(
    "partial_pdw",
    "The PDw covers under {low} % of the vault. The rest is from the T1w",
    "The PDw covers {value:.0f}% of the vault. The rest is from the T1w alone, and is marked "
    "as less certain.",
    low=99.5,
)
# With slices of 5 mm, BrainWeb's skull came out no better than without a PDw.
COARSE_PDW = CHECKS.add(
    "coarse_pdw",
    "A voxel edge of the PDw exceeds {high} mm, so it adds little to the T1w",
    "The PDw has voxels of up to {value:.1f} mm, which blur the inner skull. It is hardly "
    "more certain than from the T1w alone.",
    high=4.5,
)

# Here the reader speaks of the PDw. Registration settles its sides, and a refused one is harmless.
REFUSALS = tuple(
    check.code for check in (PDW_MISMATCH, PDW_WRONG_CONTRAST, PDW_WITHOUT_SKULL, PDW_UNREADABLE)
)
_BY_THE_PDW = (measures.SKULL.unless(*REFUSALS, PDW_MIRRORED.code),)
CHECKS += [
    replace(check, voids=_BY_THE_PDW if check.voids and check.voids != measures.SIDES else ())
    for check in mri_files.of_the_reader(without=[mri_files.NEGATIVE_VALUES])
]
