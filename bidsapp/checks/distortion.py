"""The checks of the correction of susceptibility distortion."""

from bidsapp.checks._check import Checks

CHECKS = Checks()

DISTORTION_METADATA = CHECKS.add(
    "distortion_metadata",
    "There is a field map, a reversed series or a T1w, but a file or a sidecar's key is "
    "missing, damaged or contradictory, and no other source serves. Distortion is not corrected",
    "{error} So susceptibility distortion was not corrected, and tracts can lie several "
    "millimetres from their place. Mend that, or add --ignore fieldmaps.",
    "Mend what the message names, or add `--ignore fieldmaps`",
)
FIELD_REJECTED = CHECKS.add(
    "field_rejected",
    "No field fits the images, or the T1w shows distortion along another axis. "
    "Distortion is not corrected",
    "{error} Susceptibility distortion was not corrected.",
    "Compare the sidecars with the protocol, and look at the field's images",
)
WRONG_AXIS = FIELD_REJECTED.worded(
    "Susceptibility distortion was not corrected. A shift along the phase encoding {gains}. "
    "PhaseEncodingDirection may name the wrong axis: compare it with the protocol."
)
DISTORTION = CHECKS.add(
    "distortion",
    "Distortion was not corrected, and no warning says why",
    "Susceptibility distortion is not corrected, since {cause}. Tracts can lie several "
    "millimetres from their place, most of all near the sinuses and ear canals.",
)
PREPROCESSED = DISTORTION.worded(
    "The series is preprocessed. Kopfwerk corrected neither motion nor distortion."
)
NO_CLEAR_GAIN = DISTORTION.worded(
    "Susceptibility distortion was not corrected. A shift along the phase encoding {gains}, so "
    "it is no clear gain."
)
DISTORTION_FROM_T1W = CHECKS.add(
    "distortion_from_t1w",
    "Distortion was corrected by the T1w, which is less exact",
    "Distortion was corrected by registration to the T1w, which can leave a few millimetres. A "
    "shift along the phase encoding {gains}.",
)
SOURCE_SKIPPED = CHECKS.add(
    "distortion_source_skipped",
    "A field map or a reversed series was not used. The message names it, and says why",
    "{error} This source was not used to correct distortion.",
)
PAIR_INFERRED = CHECKS.add(
    "distortion_inferred",
    "The polarity of a pair, or the sign or scale of a field, was taken from the images",
    "{gaps} The images themselves show how the phase encodings differ, so {names} served to "
    "correct distortion.",
)
FIELD_RESCALED = PAIR_INFERRED.worded(
    "{gaps} The series fits the anatomy best with {value:+.2f} times the field of {names}, which "
    "was used to correct distortion."
)
FIELD_UNWRAPPED = CHECKS.add(
    "field_unwrapped",
    "A field map in Hz, rad/s or T was wrapped, and has been unwrapped",
    "{name} wraps around every {value:.0f} Hz. It was unwrapped.",
)
