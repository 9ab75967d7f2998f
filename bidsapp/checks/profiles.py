"""The checks of the profiles stage."""

from bidsapp.checks import measures
from bidsapp.checks._check import Checks
from bidsapp.checks._remedies import CONVERT, CONVERT_BOTH
from bidsapp.checks.companions import LEAST_PEAK_RATIO

CHECKS = Checks()

IMAGE_UNREADABLE = CHECKS.add(
    "image_unreadable",
    "An image is damaged or refused. It is left out",
    "{error} It was left out.",
    CONVERT,
)
IMAGE_FILE = CHECKS.add(
    "image_file",
    "The checks of MRI files warn of an image",
    "In {name}: {fault}",
    CONVERT,
    voids=[measures.PROFILE],
)
IMAGE_MIRRORED = CHECKS.add(
    "image_mirrored",
    "An image fits the T1w better when it is mirrored. It is left out",
    "{name} fits the T1w better with left and right swapped. It was left out.",
    CONVERT_BOTH,
)
IMAGE_NOT_ALIGNED = CHECKS.add(
    "image_not_aligned",
    "The mutual information with the T1w has no clear peak: it is under {low} times that after "
    "a shift of 5 mm. The image is read where its header puts it",
    "{name} could not be registered to the T1w, and was read where its header puts it. If "
    "the head moved between the scans, its values are not the cortex's.",
    "Register it yourself, and give it the entity `space-T1w`",
    low=LEAST_PEAK_RATIO,
    voids=[measures.PROFILE],
)
# A coarser voxel spans most of the cortex.
COARSE_IMAGE = CHECKS.add(
    "coarse_image",
    "A voxel edge exceeds {high} mm",
    "{name} has voxels of up to {value:.1f} mm, which span most of the cortex. Its depths "
    "differ by their share of white matter and CSF, and not by their layers.",
    "Use the middle depth alone, since the others are mostly its neighbours",
    high=1.6,
    voids=[measures.OUTER_DEPTHS],
)
