"""The checks of the axons stage, on the traces."""

from bidsapp.checks import measures, micrographs
from bidsapp.checks._check import Checks

CHECKS = Checks()

NO_AXONS = CHECKS.add(
    "no_axons",
    "Nothing is found",
    "No axon was found. If there are some, check the channel and the polarity.",
    "If there are axons, set `channel` and `polarity`",
)
# Under this ratio, ordinary axons are near the noise floor, and simulations read over 10 % short.
FAINT_AXONS = CHECKS.add(
    "faint_axons",
    "The brightest axons are under {low} times the noise",
    "The brightest axons are only {value:.0f} times the noise, so many will be broken or "
    "missed, and the length is too small.",
    "Use a brighter image. A lower `noise_floor` finds more axons, and more noise",
    low=18,
    voids=[measures.LENGTHS],
)
# In dim and noisy images, a swing of 0.1 to 0.15 came with errors of 2 to 9 %, and a larger one
# nearly always with more than 10 %.
UNSTABLE_LENGTH = CHECKS.add(
    "unstable_length",
    "The length changes by over {note_up_to:.0%} when the threshold is 1.3 times higher or lower. "
    "From {high:.0%} it is a note",
    "The length swings by {value:.0%} with a small change of the threshold, so much of it is "
    "barely above the background, and fainter axons are probably missed.",
    "Use a brighter image. See in the report whether the faint traces are axons, and set "
    "`noise_floor` to suit",
    measure="threshold_swing",
    high=0.1,
    note_up_to=0.15,
    voids=[measures.LENGTHS],
)
UNSTABLE_DEPTH = CHECKS.add(
    "unstable_depth",
    "In a stack without optical sections, over {high:.0%} of the 3-D length hangs on the threshold "
    "or may be speckle",
    "{value:.0%} of the length in 3-D hangs on the threshold, or may be speckle. The length in "
    "the plane is measured apart.",
    "Use the length in the plane, or a brighter image",
    measure="depth_swing",
    high=UNSTABLE_LENGTH.note_up_to,
    voids=[measures.DEPTH],
)
SPECKLE_LEFT_OUT = CHECKS.add(
    "speckle_left_out",
    "Over {high:.0%} of all centre lines were speckle, and were not traced",
    "{value:.0%} of all centre lines were speckle, and were left out. An axon that lies only in "
    "the speckle, and is fainter than its specks, cannot be seen.",
    measure="speckle_share",
    high=0.05,
)
# Specks pass for twigs and twigs for specks, so the same swing comes with larger errors here.
AXONS_LIKE_SPECKLE = CHECKS.add(
    "axons_like_speckle",
    "Speckle was left out, and the length changes by over {high:.0%} with the threshold",
    "The length swings by {value:.0%} with a small change of the threshold, since many traces are "
    "barely brighter than the speckle around them.",
    "Exclude the speckle with `ExclusionPolygons`, or use a cleaner image",
    measure="swing_in_speckle",
    high=0.1,
    voids=[measures.LENGTHS],
)
HIDDEN_BY_SPECKLE = CHECKS.add(
    "hidden_by_speckle",
    "The axons beside the speckle are so faint that over {high:.0%} of all would be lost in it",
    "The speckle is as bright as the axons, and may hide {value:.0%} of them.",
    "Exclude the speckle with `ExclusionPolygons`, or use a cleaner image",
    measure="hidden_share",
    high=0.1,
    voids=[measures.LENGTHS],
)
BEADS_OR_SPECKLE = CHECKS.add(
    "beads_or_speckle",
    "Over {high:.0%} of the traces run through crowded specks that may be beads or speckle",
    "{value:.0%} of the traces run through crowded specks. The image does not settle whether "
    "these are the beads of faint axons, or speckle. They were traced.",
    "See in the report where they lie, and exclude that part with `ExclusionPolygons`",
    measure="doubtful_share",
    high=0.08,
    voids=[measures.LENGTHS],
)
# Axons are longer than such a piece, and specks that happen to lie in a row are not.
FRAGMENTED_AXONS = CHECKS.add(
    "fragmented_axons",
    "Over {high:.0%} the length lies in pieces under {fragment_um} µm",
    "{value:.0%} of the length lies in pieces under {fragment_um:g} µm. These may be specks "
    "or texture, or what is left of faint axons. Check the pictures.",
    "See in the report whether they are axons. If they are specks, raise `shortest_um`",
    measure="fragment_share",
    high=0.5,
    limits={"fragment_um": 20},
    voids=[measures.LENGTHS],
)
DENSE_AXONS = CHECKS.add(
    "dense_axons",
    "Axons cover over {high:.0%} of the area",
    "Axons cover {value:.0%} of the area. They merge at that density, and the length is too small.",
    "Exclude the densest part, as with `ExclusionRadius`",
    measure="mask_share",
    high=0.25,
    voids=[measures.LENGTHS],
)
# Broser's limit: a coarser pixel is no longer well below an axon's width.
COARSE_PIXELS = CHECKS.add(
    "coarse_pixels",
    "A pixel's edge exceeds {high} µm",
    "Pixels of {value:.2f} µm exceed {high} µm. Thin axons may be missed, and close ones merged.",
    "Use a finer image, or compare only images of the same pixel size",
    measure="largest_pixel_um",
    high=0.5,
)
UNEXPECTED_POLARITY = CHECKS.add(
    "unexpected_polarity",
    "The image overruled the polarity of its suffix",
    "The axons look {polarity}, which is unusual for this kind of microscope, and were "
    "traced so. Check the pictures, and set polarity under [axons] to settle it.",
    "See in the report whether the traces lie on axons, and set `polarity`",
)
DOUBTFUL_POLARITY = CHECKS.add(
    "doubtful_polarity",
    "The image speaks as much for the other polarity",
    "The axons were taken to be {polarity}, but the image speaks as much for the opposite. "
    "Check the pictures, and set polarity under [axons] to settle it.",
    "See in the report whether the traces lie on axons, and set `polarity`",
    high=1,
)
POSSIBLE_SCALE_BAR = CHECKS.add(
    "possible_scale_bar",
    "A bar has smoothed edges and no caption, so it could be an axon. It was traced",
    "Traced like the rest, as it could be an axon: {bars}. If it was drawn into the image, "
    "add it to ExclusionPolygons.",
    "If it was drawn in, add it to `ExclusionPolygons`",
)
NO_PLANE_STEP = CHECKS.add(
    "no_plane_step",
    "A stack's `PixelSize` has no third value, so there is no 3-D length",
    "The {count} images were fused as focus planes, but PixelSize has no third value, so "
    "there is no length in 3-D. If they are stains or fields, store them apart.",
    "Add the step between the planes. If they are stains or fields, store them apart",
)
# Depth can only add length to that of the fused image. A tenth is allowed for its specks.
DOUBTFUL_DEPTH = CHECKS.add(
    "doubtful_depth",
    "The 3-D length is under {low} or over {high} times the fused image's",
    "The length in 3-D is {value:.2f} times that of the fused image, where 1 to 1.6 is "
    "usual. Thick or crowded branches read too long in 3-D, and beaded ones too short. Check "
    "the 3-D traces, and the step between the planes.",
    "Confirm the plane step",
    low=0.9,
    high=2,
    voids=[measures.DEPTH],
)
LOST_IN_DEPTH = CHECKS.add(
    "lost_in_depth",
    "Seen from above, the 3-D traces of optical sections have under {low} times the fused "
    "image's length",
    "Seen from above, the 3-D traces have only {value:.0%} of the fused image's length. "
    "Faint or beaded branches are probably lost, and both lengths too small. Check the "
    "pictures.",
    "See in the report which branches are lost",
    low=DOUBTFUL_DEPTH.low,
    voids=[measures.LENGTHS],
)
ANNOTATIONS_LEFT_OUT = CHECKS.add(
    "annotations_left_out",
    "Scale bars or lettering were found, and not traced",
    "Drawn into the image, and left out: {annotations}. If that is tissue, set annotations = "
    '"keep" under [axons].',
)
# With more crossings than this for each branch point, over a fifth of those are false.
MANY_CROSSINGS = CHECKS.add(
    "many_crossings",
    "There are over {high} crossings for each branch point, so `branch_points` reads high",
    "Axons cross in {crossings:.0f} places, beside {branch_points} branch points. Some "
    "crossings, and ends that touch another axon, pass for branch points, so that count is "
    "too high and the segments are too short. The length is little affected.",
    high=0.4,
    voids=[measures.BRANCHING],
)

CHECKS += micrographs.CHECKS
