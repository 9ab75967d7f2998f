"""The checks of microscopy files and their sidecars."""

from collections.abc import Mapping
from typing import Any

from bidsapp.checks import measures
from bidsapp.checks._check import Checks, Condition


def _lacks_a_body(stored: Mapping[str, Any]) -> bool:
    return stored.get("sholl_about") != "cell body"


_WITHOUT_A_BODY = Condition("no cell body is its centre", _lacks_a_body)

CHECKS = Checks()

CHANNEL_GUESSED = CHECKS.add(
    "channel_guessed",
    "A second channel shows other things than the one that was chosen",
    "Channel {channel} of {image} was traced, as it has the strongest fine detail, but "
    "channel {rivals} shows other things. Check the pictures, and set channel under [axons] "
    "to settle it.",
    "Set `channel` to the one with the axons",
)
PLANES_AS_CHANNELS = CHECKS.add(
    "planes_as_channels",
    "`PixelSize` has a plane step, and the file has one plane whose channels may be the planes",
    "has one plane with {channels} channels, though PixelSize gives a step between planes. "
    "Only one channel was traced. If they are planes, store them as such; if not, remove the "
    "third value of PixelSize.",
    "Store them as planes, or remove the plane step",
    voids=[measures.SECTION],
)
OTHER_CALIBRATION = CHECKS.add(
    "other_calibration",
    "The resolution tags differ from `PixelSize` by over {high:.0%}",
    "{problem}. PixelSize was used, since that may be the camera's own pixel. Check it.",
    "Confirm `PixelSize`, which was used, from the microscope's own record",
    high=0.01,
)
PIXEL_SIZE_ORDER = CHECKS.add(
    "pixel_size_order",
    "`PixelSize` looks like z, y, x",
    "PixelSize is {sizes} µm, which looks like z, y, x. It was read as x, y, z, as BIDS "
    "defines it. Check its order.",
    "Give it as x, y, z",
    voids=[measures.SECTION],
)
# Stitching programs refine the scale by less than this.
CHUNKS_SCALED = CHECKS.add(
    "chunks_scaled",
    "A matrix scales by over {high:.0%}, where BIDS leaves its meaning open. If `PixelSize` "
    "is 1, it is a note",
    "{scaling}. Lengths are in the sample's frame: PixelSize times these factors.{advice}",
    "Put the scale into `PixelSize` alone",
    high=0.05,
    voids=[measures.SECTION],
)
UNUSED_MATRIX = CHECKS.add(
    "unused_matrix",
    "A matrix scales a file that is no chunk, and was not applied",
    "{scaling}, but was not applied: the file's name has no chunk entity.",
    "Put the scale into `PixelSize`, or add `chunk` to the file's name",
    voids=[measures.SECTION],
)
# Nobody records a field that adds so little.
HIDDEN_CHUNKS = CHECKS.add(
    "hidden_chunks",
    "One chunk covers {high:.0%} of another, which is not analysed",
    "Nearly all of {below} lies under {above}, and was not analysed. Check the shifts in "
    "{key}: each chunk needs its own, in PixelSizeUnits.",
    "Correct the shifts in `ChunkTransformationMatrix`, in `PixelSizeUnits`",
    high=0.95,
    voids=[measures.SECTION],
)
GAPS_IN_DEPTH = CHECKS.add(
    "gaps_in_depth",
    "Planes are missing between two chunks",
    "Planes are missing between chunks that lie above one another. Axons that cross the gap "
    "are broken, and their length there is lost. Check z in {key}.",
    "Correct the shifts in `ChunkTransformationMatrix`, in `PixelSizeUnits`",
    voids=[measures.DEPTH],
)
ORIENTATION_TAG = CHECKS.add(
    "orientation_tag",
    "Viewers may turn the image. Without points, masks or chunks it is a note",
    "{image} has a tag that makes some viewers turn or mirror it. It was read as stored, so "
    "points, masks and chunks must be given for the picture in this report.",
    "Give those for the picture as the report shows it, and remove the tag",
    voids=[measures.SECTION],
)
UNCLEAR_MASK = CHECKS.add(
    "unclear_mask",
    "A mask is black on a transparent ground, or its palette begins with another colour than black",
    "The ExclusionMask {mask} {doubt}. Save it in grey, with 0 where the tissue is to be analysed.",
    "Save it in grey, with 0 where tissue is to be analysed",
    voids=[measures.SECTION],
)
MISSPELT_KEY = CHECKS.add(
    "misspelt_key",
    "A sidecar key is nearly one of Kopfwerk's, and was ignored",
    "These keys of the sidecar were ignored: {pairs}.",
    "Spell it as the message says",
    voids=[measures.SECTION],
)
# An outline in millimetres comes out smaller than this, and nothing worth outlining is.
OUTLINES_OUTSIDE = CHECKS.add(
    "outlines_outside",
    "All outlines of a kind miss the image or are under {low} µm",
    "All {key} lie outside the image or are under {low:g} µm wide. They must be x and y in "
    "micrometres.",
    "Give x and y in micrometres, whatever `PixelSizeUnits` says",
    low=2,
    voids=[measures.SECTION],
)
CENTRE_OUTSIDE = CHECKS.add(
    "centre_outside",
    "`PinWheelCentre` is outside the image, or seems to be mm",
    "The PinWheelCentre lies outside the image. It must be x and y in micrometres.",
    "Give x and y in micrometres, whatever `PixelSizeUnits` says",
    voids=[*measures.PINWHEEL, measures.SHOLL],
)
CENTRE_IN_MILLIMETRES = CENTRE_OUTSIDE.worded(
    "The PinWheelCentre lies in the image's very corner, and seems to be in millimetres. It must "
    "be in micrometres, whatever PixelSizeUnits says."
)
NO_ORIENTATION = CHECKS.add(
    "no_orientation",
    "A centre lacks its axis or handedness",
    "{keys} not given, so 0° may point right and angles run counter-clockwise. Sections that "
    "lie otherwise cannot be compared with this one.",
    "Add `PinWheelAxis` and `PinWheelHandedness` before you compare sectors",
    voids=measures.SECTORS,
)
# Two fifths of a barrel's radius.
VESSELS_MISMATCH = CHECKS.add(
    "vessels_mismatch",
    "The fitted vessels differ by over {high} µm",
    "The vessels match only to {value:.0f} µm. Check their order.",
    "List the same vessels in the same order in `VesselLandmarks` and `BarrelVessels`",
    high=60,
    voids=[measures.BARRELS],
)
READ_AS_STACK = CHECKS.add(
    "read_as_stack",
    "Frames in time or separate images were read as one stack",
    "holds {planes} {stored_as}. They were read as the planes of one stack.",
)
DEFORMED_TISSUE = CHECKS.add(
    "deformed_tissue",
    "`TissueDeformationScaling` is not 100. Only the statistics correct lengths for it",
    "TissueDeformationScaling is {percent!r:.20}. Lengths are those of the tissue as it was "
    "imaged. The group's statistics correct them for it.",
)
NO_CENTRE = CHECKS.add(
    "no_centre",
    "There is no `PinWheelCentre`",
    "No PinWheelCentre is given. The picture of the PinWheel lies about the image's centre.",
    voids=[*measures.PINWHEEL, measures.SHOLL.when(_WITHOUT_A_BODY)],
)
