"""The checks of the spectrum stage."""

from bidsapp.checks import measures
from bidsapp.checks._check import Checks

_HEMISPHERE = measures.SPECTRA.named("That hemisphere")

CHECKS = Checks()

# The thesis excluded a scan at 0.39 and kept those up to 0.235.
COARSE_MESH = CHECKS.add(
    "coarse_mesh",
    "The largest hit score, the weighted rays on one triangle, exceeds {high} at bandwidth "
    "{bandwidth}",
    "Triangles are large on the sphere (hit score {value:.2f}). Interpolating across them "
    "may take several percent from the power of fine folds.",
    "Use a finer mesh",
    high=0.3,
    limits={"bandwidth": 512},
    voids=measures.FINE_SPECTRA,
)
# Against the pial surface, which they were not fitted to, sound spheres reach 0.3.
DISTORTED_SPHERE = CHECKS.add(
    "distorted_sphere",
    "The sphere's edges differ from the pial surface's by over {high:.0%}",
    "The sphere changes lengths by {value:.0%}, which smears power across degrees. Use the "
    "subject's own sphere, not one aligned with an atlas.",
    "Use the subject's own sphere, not an aligned one",
    measure="sphere_edge_distortion",
    high=0.42,
    voids=[_HEMISPHERE],
)
FOLDED_SPHERE = CHECKS.add(
    "folded_sphere",
    "Over {note_up_to} % of the sphere's triangles are flipped. Fewer give a note",
    "{value:.2g}% of the sphere's triangles are flipped. Rays meet only one of the layers there.",
    "Use the subject's own sphere, not an aligned one",
    measure="sphere_flipped_percent",
    high=0,
    note_up_to=0.1,
    voids=[_HEMISPHERE],
)
# Up to a quarter of the bandwidth, power is right to about a percent.
LOW_BANDWIDTH = CHECKS.add(
    "low_bandwidth",
    "The radius's 99.7 % degree exceeds {high:.0%} of the bandwidth",
    "A bandwidth of {bandwidth} is too low for this surface: the 99.7% degrees and the power "
    "of high degrees are unreliable. Use 512 or more.",
    "Raise `bandwidth` to 512 or more",
    high=1 / 3,
    voids=measures.FINE_SPECTRA,
)
DIRECT_PROJECTION = CHECKS.add(
    "direct_projection",
    'Always, with `projection = "direct"`',
    "The direct projection hides cortex or misses it along {value:.0f}% of its rays, and "
    "magnifies unevenly. Its spectra describe the outline, not the folds.",
    "Remove that setting, unless you want the outline and not the folds",
)
# A vertex fits if the T1w is brighter under it. Chance is one half.
SURFACES_OFF_SCAN = CHECKS.add(
    "surfaces_off_scan",
    "Under {low:.0%} of a FreeSurfer hemisphere's vertices fit the scan: it is of another "
    "head or session, or its file lacks the volume geometry",
    "FreeSurfer's surfaces do not lie on this scan's cortex: {value:.0%} of the vertices "
    "fit, where chance is 50%. {cause} The rebuilt surfaces do not lie on it either.",
    "Give this scan's own reconstruction, in a folder that is named for the scan",
    low=0.75,
    voids=[measures.SPECTRA],
)
SWAPPED_HEMISPHERES = CHECKS.add(
    "swapped_hemispheres",
    "FreeSurfer's left hemisphere is not left of its right",
    "FreeSurfer's left hemisphere does not lie left of its right one. The files may be "
    "swapped or copies of each other; confirm the sides.",
    "Copy FreeSurfer's files again, unchanged and from one run of recon-all",
    voids=[measures.SPECTRA],
)
# From front to back, between a newborn's hemisphere and the longest adult's.
IMPLAUSIBLE_SURFACE = CHECKS.add(
    "implausible_surface",
    "A FreeSurfer hemisphere is not {low} to {high} mm long",
    "{side} hemisphere: the pial surface is {value:.3g} long, which is no human hemisphere's "
    "length in millimetres. Check its unit; powers and frequencies depend on it.",
    "Copy FreeSurfer's files again, unchanged and from one run of recon-all",
    low=80,
    high=250,
    voids=[_HEMISPHERE],
)
# The correlation of a map with the mean of each vertex's neighbours. In another order it is 0.
UNRELATED_MAP = CHECKS.add(
    "unrelated_map",
    "FreeSurfer's `sulc` or `curv` is blank, or does not vary smoothly over the surface",
    "{side} hemisphere: the {name} file does not vary smoothly over the surface. It is "
    "blank, damaged or from another reconstruction, and its spectrum means nothing.",
    "Copy FreeSurfer's files again, unchanged and from one run of recon-all",
    low=0.3,
    voids=[measures.FOLDING_SPECTRA],
)
FREESURFER_SURFACES = CHECKS.add(
    "freesurfer_surfaces",
    "The surfaces are FreeSurfer's. The note names their folder",
    "The surfaces are FreeSurfer's, from its subject {subject}.{remarks}",
)
SURFACES_NOT_COMPARED = CHECKS.add(
    "surfaces_not_compared",
    "The T1w is unreadable, so they were not laid on it",
    "{error} So it is not known whether the surfaces are of this head.",
)
