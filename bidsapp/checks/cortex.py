"""The checks of the cortex stage. Thinning and asymmetry, which disease causes, void nothing."""

from collections.abc import Mapping
from typing import Any

from bidsapp.checks import measures
from bidsapp.checks._check import Checks, Condition, Measures
from bidsapp.checks._remedies import SAME_VOXELS
from bidsapp.checks.quality import MOTION
from bidsapp.checks.tissue import COARSEST_CUBE_MM

# Cortex is 1.5 to 4.5 mm thick; these leave room for the error of single vertices.
THINNEST_MM, THICKEST_MM = 1, 5

_HEMISPHERE = measures.CORTEX.named("That hemisphere")
_REGION = measures.PARCELS.named("That region")

# Slices of 1.5 mm raised the mean thickness by up to 0.13 mm, most where the cortex lies in their
# plane. Cubic voxels raise it everywhere, and count as a protocol of their own.
_MOST_OBLONG = 1.2


def _has_thick_slices(stored: Mapping[str, Any]) -> bool:
    edges_mm = stored["voxel_mm"]
    return bool(max(edges_mm) > min(COARSEST_CUBE_MM, _MOST_OBLONG * min(edges_mm)))


_IN_THICK_SLICES = Condition(
    f"that edge is over {_MOST_OBLONG} times the shortest, or over {COARSEST_CUBE_MM} mm",
    _has_thick_slices,
)

CHECKS = Checks()

HEMISPHERE_FAILED = CHECKS.add(
    "hemisphere_failed",
    "One hemisphere has too little tissue, or no WM. Its values are `n/a`",
    "{reason} Its values are missing; the tissue results stand.",
    "See in the tissue pictures why it is missing, and use only the other",
)
# Narrow sulci close in thicker slices: at 1.5 mm the mean thickness can rise by over 0.1 mm.
COARSE_VOXELS = CHECKS.add(
    "coarse_voxels",
    "A voxel edge exceeds {high} mm",
    "Voxels of {size} mm are too coarse for thickness to be trusted: narrow sulci and thin "
    "white matter vanish. Do not compare it with that of scans of about 1 mm.",
    SAME_VOXELS,
    high=1.3,
    voids=[measures.THICKNESS.when(_IN_THICK_SLICES)],
)
# Healthy hemispheres differ by under 3 %.
ASYMMETRIC_CORTEX = CHECKS.add(
    "asymmetric_cortex",
    "The hemispheres' areas differ by over {high:.0%}",
    "One hemisphere has {value:.0%} less cortex than the other. Look for a lesion or a "
    "missing part; regions near it are unreliable.",
    "Look for a lesion or a missing part, and leave out the regions near it",
    high=0.08,
)
# Sound scans of about 1 mm have 10 to 40.
MANY_DEFECTS = CHECKS.add(
    "many_defects",
    "A hemisphere had over {high}, as with motion or noise",
    "{side} hemisphere: {value:.0f} topological defects had to be repaired, as after motion "
    "or in a noisy scan. Check the contours.",
    "See in the report whether the surfaces bridge sulci or stray from the cortex. Repeat "
    "the scan, or correct its segmentation",
    high=120,
    voids=[_HEMISPHERE],
)
# Ghosts harm some heads more than others, and the defects tell which. Up to 98, all were close.
_MOST_DEFECTS_WITH_GHOSTS = 100


def _has_defects_from_ghosts(stored: Mapping[str, Any]) -> bool:
    defects = sum(stored.get(f"{side}_defects") or 0 for side in ("left", "right"))
    return defects > _MOST_DEFECTS_WITH_GHOSTS and MOTION.fails(stored.get("ripple") or 0)


CHECKS.add(
    "defects_from_motion",
    "The scan has the warning `motion`, and its hemispheres had over {high} defects together",
    "The head moved, and the surfaces had over {high} topological defects. The thickness can "
    "then be off by over 0.1 mm.",
    high=_MOST_DEFECTS_WITH_GHOSTS,
    voids=[measures.THICKNESS],
    implied=Condition("", _has_defects_from_ghosts),
)
_MOST_IMPLAUSIBLE_PERCENT = 6
_RANGE_MM = {"thinnest": THINNEST_MM, "thickest": THICKEST_MM}


def _is_much_implausible(stored: Mapping[str, Any]) -> bool:
    percent = stored.get("too_thin_percent", 0) + stored.get("too_thick_percent", 0)
    return bool(percent > _MOST_IMPLAUSIBLE_PERCENT)


MUCH_IS_IMPLAUSIBLE = Condition(
    "the share is too high, and not the mean alone", _is_much_implausible
)
# Means of healthy brains from infancy to old age lie well within the limits.
IMPLAUSIBLE_THICKNESS = CHECKS.add(
    "implausible_thickness",
    "The mean is outside {low} to {high} mm, or over {most_percent}% of the cortex outside "
    "{thinnest} to {thickest} mm",
    "{side} hemisphere: the mean thickness is {value:.2f} mm, and {percent:.0f}% of the "
    "cortex is thinner or thicker than cortex can be. Check the contours.",
    "See in the report whether the surfaces bridge sulci or stray from the cortex. Repeat "
    "the scan, or correct its segmentation",
    low=1.9,
    high=3.4,
    limits={"most_percent": _MOST_IMPLAUSIBLE_PERCENT, **_RANGE_MM},
    voids=[_HEMISPHERE.when(MUCH_IS_IMPLAUSIBLE)],
)
# Thin and thick errors cancel in the mean, and add up here.
UNEVEN_THICKNESS = CHECKS.add(
    "uneven_thickness",
    "The mean is plausible, but the standard deviation exceeds {high:.0%} of it. Sound scans "
    "have 25 to 30 %",
    "{side} hemisphere: the thickness varies by {value:.0%} of its mean, where 25 to 30% is "
    "usual. Much of the cortex reads too thin or too thick; check the histogram and the "
    "contours.",
    "See in the report whether the surfaces bridge sulci or stray from the cortex. Repeat "
    "the scan, or correct its segmentation",
    high=0.38,
    voids=[_HEMISPHERE],
)
# At one mean thickness, a healthy region varies by about 6 %, and its sides differ by about as
# much. The limits lie four such deviations out, since 68 regions are tested.
IMPLAUSIBLE_REGION = CHECKS.add(
    "implausible_region",
    "A region is {high} times thicker or thinner than fsaverage's, at this scan's overall "
    "thickness (variable regions: {variable} times)",
    "Thinner or thicker than is usual beside the rest of this cortex: {regions}. The cause "
    "is disease or a wrong surface. Look at the close view in the report.",
    "Leave the named region out if the surfaces in its close view are wrong",
    high=1.3,
    limits={"variable": 1.5},
)
ASYMMETRIC_REGION = CHECKS.add(
    "asymmetric_region",
    "A region's sides differ in thickness by over {high:.0%} of their mean (variable "
    "regions: {variable:.0%})",
    "The sides differ more in thickness than in healthy people: {regions}. The cause is "
    "disease or a wrong surface. Look at the close views in the report.",
    "Leave the named region out if the surfaces in its close view are wrong",
    high=0.25,
    limits={"variable": 0.4},
)
# Beyond this, the thickness was off by 2 mm. Sound temporal poles reach a half, being thick.
VOID_MISFIT = 2 / 3
POOR_REGION_FIT = CHECKS.add(
    "poor_region_fit",
    "In over {high:.0%} of a region (variable regions: {variable:.0%}), the surfaces miss "
    "the tissue's boundaries or the thickness is outside {thinnest} to {thickest} mm",
    "The surfaces miss the tissue's boundaries, or lie too near or too far apart for cortex, "
    "in: {regions}. Look at the close view in the report.",
    "Look at its close view in the report, and correct the segmentation there",
    high=0.25,
    limits={"variable": 0.5, **_RANGE_MM},
    voids=[measures.PARCELS.named(f"A region of which over {100 * VOID_MISFIT:.0f} % misses")],
)
REGION_CUT_OFF = CHECKS.add(
    "region_cut_off",
    "The tissue stage found the brain cut off, and over {high:.0%} of a region's "
    "surface lies at the cut",
    "The edge of the image or a blanked region cuts through: {regions}.",
    "Use the scan from before any defacing or cropping",
    high=0.01,
    voids=[_REGION],
)
# Healthy hemispheres reach 0.85 and more.
POOR_SURFACE_REGISTRATION = CHECKS.add(
    "poor_surface_registration",
    "Convexity correlates with fsaverage's below {low}",
    "{side} hemisphere: the folds match fsaverage poorly (r = {value:.2f}). Check the "
    "regions in the report.",
    "See in the report whether the regions miss their gyri, as beside a lesion",
    low=0.78,
    voids=[
        measures.PARCELS.named("That hemisphere's regions and vertex maps"),
        Measures("The surfaces for fMRIPrep", "export.surfaces"),
    ],
)
EMPTY_REGION = CHECKS.add(
    "empty_region",
    "A region has no vertex",
    "{side} hemisphere: no cortex was found for {regions}.",
    "Look at its neighbours in the report",
    voids=[_REGION],
)
SELF_INTERSECTION = CHECKS.add(
    "self_intersection",
    "Over {high}% of a surface's triangles cross others",
    "{side} hemisphere: {value:.2f}% of a surface's triangles cross others. Areas and "
    "volumes are slightly off there, and some programs will refuse the mesh.",
    "Repair the mesh before you give it to a solver. Areas and volumes are slightly off",
    high=0.1,
)
FOLDED_SPHERE = CHECKS.add(
    "folded_sphere",
    "A triangle is flipped on either sphere",
    "{side} hemisphere: {value:.0f} triangles are flipped on the spheres, so data resampled "
    "through them are ambiguous there.",
    "If the message counts many, leave out the maps on fsaverage5 and the spectrum",
    high=0,
)
