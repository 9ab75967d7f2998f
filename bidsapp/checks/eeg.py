"""The checks of the eeg stage."""

from bidsapp.checks import measures
from bidsapp.checks._check import Checks

# If the skin is further from a landmark, the face or the ear was removed or never in the scan.
REACH_MM = 12

CHECKS = Checks()

LANDMARK_ESTIMATED = CHECKS.add(
    "landmark_estimated",
    "The scan has no skin at a landmark, or none within {high} mm of the average head's, "
    "whose place is taken",
    "The scan shows no skin at the {places}, as after defacing. The average head's place was "
    "taken, so electrodes nearby may be a centimetre off. If you know the place, give it as "
    "AnatomicalLandmarkCoordinates in the T1w's sidecar.",
    "Give the landmark, or allow for a centimetre of error near it. The spacing is hardly affected",
    high=REACH_MM,
)
# Twice what heads differ by. Beyond it, a given point is another one, or in other units.
LANDMARK_REFUSED = CHECKS.add(
    "landmark_refused",
    "A given landmark is not three numbers, or lies over {high} mm from the average head's. "
    "It is not used",
    "The given {landmark} lies {value:.0f} mm from where it is expected, and was not used. A "
    "T1w's sidecar gives landmarks in voxels, counted from 0. Check that left and right are "
    "not swapped.",
    "Correct `AnatomicalLandmarkCoordinates`, or the fiducials that you saved",
    high=40,
)
LANDMARK_UNREADABLE = LANDMARK_REFUSED.worded("{fault}")
LANDMARK_OFF_SCALP = CHECKS.add(
    "landmark_off_scalp",
    "A given landmark lies over {high} mm from the scalp. It is used",
    "The given {landmark} lies {value:.0f} mm from the scalp. It was used all the same. "
    "Check that it was placed on this scan.",
    "Correct `AnatomicalLandmarkCoordinates`, or the fiducials that you saved",
    high=REACH_MM,
)
# The shallowest sources set the spacing. With three times their share moved, the move sets it.
MANY_MOVED_SOURCES = CHECKS.add(
    "many_moved_sources",
    "Over {high} % of the sources lay within {depth_mm:g} mm of the inner skull",
    "{value:.0f}% of the sources lay within {depth_mm:g} mm of the inner skull and were "
    "moved inwards, as in small children. The true spacing is somewhat finer. In an adult, "
    "check that the inner skull does not cut into the brain.",
    "In an adult, check the inner skull",
    measure="moved_sources_percent",
    high=15,
    limits={"depth_mm": 4.0},
    voids=[measures.SPACING],
)
# If the strict share reaches beyond this mode, what lies beyond the last one counts too.
SPACING_UNRESOLVED = CHECKS.add(
    "spacing_unresolved",
    "The strict spacing lies beyond the {mode}th of the 900 modes",
    "The strict spacing of {value:.0f} mm is near the finest that the model can tell, and "
    "the true one is finer. In an adult, look for a very thin place in the skull.",
    "In an adult, look for a very thin place in the skull",
    limits={"mode": 650},
    voids=[measures.STRICT_SPACING],
)
