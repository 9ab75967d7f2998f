"""The checks of MRI files, which each stage that reads such a file passes on."""

from collections.abc import Collection

from bidsapp.checks import measures
from bidsapp.checks._check import Check, Checks, Finding
from bidsapp.checks._remedies import CONFIRM_SIDES, CONVERT, FULL_RANGE

GEOMETRY, VALUES, ACQUISITION = Checks(), Checks(), Checks()

# Rounded sizes stay within the limit. On all three axes it makes 1.5 % of a volume.
VOXEL_SIZE_CONFLICT = GEOMETRY.add(
    "voxel_size_conflict",
    "The sform's voxel size is over {high:.1%} off `pixdim` on an axis",
    "The header disagrees about the voxel size: its sform says {sform} mm, and its pixdim, "
    "which the qform uses, {pixdim} mm. The sform was used. If pixdim is right, lengths are "
    "wrong and volumes must change by {change:+.1%}. Look up the size in the protocol and "
    "correct the header.",
    "Correct the header from the protocol. The message gives the change in volume",
    high=0.005,
    voids=[measures.SIZES],
)
HANDEDNESS_CONFLICT = GEOMETRY.add(
    "handedness_conflict",
    "sform and qform mirror each other, or the qform is used and a voxel size is negative",
    "The header's sform and qform disagree about left and right. The sform was used; confirm "
    "the sides before you use any result by hemisphere.",
    CONFIRM_SIDES,
    voids=measures.SIDES,
)
NEGATIVE_VOXEL_SIZE = HANDEDNESS_CONFLICT.worded(
    "The header has a negative voxel size, by which some programs mean a mirrored axis. The sign "
    "was ignored; confirm the sides before you use any result by hemisphere."
)
# Alignment with a template turns a head by less. Beyond it, axes change their names.
AXES_CONFLICT = GEOMETRY.add(
    "axes_conflict",
    "sform and qform are turned over {high}° apart",
    "The header's sform and qform are turned {value:.0f}° apart. The sform was used; confirm "
    "the sides before you use any result by hemisphere.",
    CONFIRM_SIDES,
    high=45,
    voids=measures.SIDES,
)
# Filters take the axes for square; at 10 degrees, their distances are up to a tenth off.
SHEARED_VOXELS = GEOMETRY.add(
    "sheared_voxels",
    "The axes are over {note_up_to}° out of square, as after an affine registration. From "
    "{high}° to {note_up_to}° it is a note",
    "The header's axes are {value:.0f}° out of square, as after an affine registration. "
    "Shapes and volumes follow the header; use the scanner's own image if you have it.",
    "Use the scanner's own image",
    high=1,
    note_up_to=10,
    voids=[measures.SIZES],
)
FORM_CONFLICT = GEOMETRY.add(
    "form_conflict",
    "The forms differ otherwise, as after a rigid alignment, or the sform is not valid",
    "The header's sform and qform differ. The sform was used.",
)
INVALID_SFORM = FORM_CONFLICT.worded("The header's sform is not valid. The qform was used.")
CONVERTED_UNITS = GEOMETRY.add(
    "converted_units",
    "The header's lengths are metres or micrometres",
    "The header gives lengths in {unit}. All results are in millimetres.",
)
WRAP_AROUND = GEOMETRY.add(
    "wrap_around",
    "The head continues from one end of the image into the other. The image is rolled back",
    "A part of the head lay beyond the field of view, and showed at its other end. The image was "
    "rolled back by {value:.0f} mm, and its grid moved with it.",
)
# The limit is the share of the inner head in which neighbours leap from the top tenth of the range
# to the bottom tenth.
WRAPPED_INTENSITIES = VALUES.add(
    "wrapped_intensities",
    "Integers have probably overflowed, or values inside the head leap from the top of the "
    "range to its bottom",
    "Inside the head, the brightest voxels lie right beside the darkest, as when values "
    "overflow their integer type and start again from zero. Look for black spots in bright "
    "tissue, and convert the scan again.",
    CONVERT,
    high=0.002,
    voids=[measures.EVERYTHING],
)
PERHAPS_WRAPPED = WRAPPED_INTENSITIES.worded(
    "Bright values may have wrapped around the range of signed {bits}-bit integers and become "
    "negative. That is not certain, so they were left. Look for black spots in bright tissue, "
    "and convert the scan again."
)
# Scalp and marrow are left out, since their fat is clipped in many sound scans. Fat in the orbits
# and the neck, and arteries, stay below the limit.
CLIPPED_INTENSITIES = VALUES.add(
    "clipped_intensities",
    "Over {high:.0%} of the head, below its outer {scalp_mm} mm, has the highest value. In a "
    "series the brightest volume counts",
    "Intensities are clipped at {ceiling:.4g}: about {value:.0%} of the brain and the other "
    "tissue deep in the head has this highest value, so contrast is lost there. Convert or "
    "export the scan again with its full range.",
    FULL_RANGE,
    high=0.02,
    limits={"scalp_mm": 15},
    voids=[measures.EVERYTHING],
)
# Noise about zero stays far below the limit.
NEGATIVE_VALUES = VALUES.add(
    "negative_values",
    "The negative values of a series sum to over {high:.0%} of the positive ones",
    "Much of the signal is negative, so this is no magnitude image. It may hold phase or "
    "real values, or have been normalised. Use the scanner's magnitude series.",
    "Use the magnitude series",
    high=0.5,
    voids=[measures.EVERYTHING],
)
UNWRAPPED_INTEGERS = VALUES.add(
    "unwrapped_integers",
    "Unsigned integers are declared as signed, or the reverse. Neighbouring voxels show "
    "which reading is right, and that one is used",
    "The header declares signed {bits}-bit integers, but the values are unsigned: the "
    "brightest had wrapped around and become negative. They were unwrapped.",
)
READ_AS_SIGNED = UNWRAPPED_INTEGERS.worded(
    "The header declares unsigned {bits}-bit integers, but the values are signed: those just "
    "below zero had become the brightest. They were read as signed."
)
MISSING_VOXELS = VALUES.add(
    "missing_voxels",
    "Some voxels hold no finite number. They count as background",
    "{value:,} voxels hold no finite number and count as background.",
)
TWO_ECHOES = VALUES.add(
    "two_echoes",
    "A PDT2 file holds two volumes. The brighter one is used",
    "The file holds two volumes. The brighter one, number {number}, was used.",
)
CONTRAST_AGENT = ACQUISITION.add(
    "contrast_agent",
    "The name or a sidecar tells of one. For a diffusion series it is a note",
    "The scan was made with a contrast agent ({evidence}). Vessels and dura are then bright "
    "and count as tissue, which changes volumes, thickness and surfaces. Use a scan without "
    "it, or do not pool the two kinds.",
    "Use a scan without it: bright vessels and dura count as tissue",
)
AGENT_IN_DIFFUSION = CONTRAST_AGENT.worded(
    "The scan was made with a contrast agent ({evidence}). It can change diffusion measures "
    "slightly."
)
NO_MAGNITUDE = ACQUISITION.add(
    "no_magnitude",
    "A sidecar says that the file holds the phase or the imaginary part",
    "The sidecar says that this is the {part} part of the signal, not its magnitude, so the "
    "results may mean nothing. If so, give the file the entity part-{entity}, and it is left "
    "out.",
    "Add `part-phase` or `part-imag` to its name, and it is left out",
    voids=[measures.EVERYTHING],
)
UNREADABLE_SIDECAR = ACQUISITION.add(
    "unreadable_sidecar",
    "A sidecar is no valid JSON, so only the name was checked",
    "{error} So it is not known whether a contrast agent was given.",
)

CHECKS = Checks([*GEOMETRY, *VALUES, *ACQUISITION])


def of_the_reader(*, without: Collection[Check]) -> list[Check]:
    return [check for check in CHECKS if check not in without]


def is_ruinous(finding: Finding) -> bool:
    """Whether the image's values or its geometry are in doubt, and not only its contrast."""
    return bool(CHECKS.voiding(finding))
