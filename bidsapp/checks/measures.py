"""The sets of values that checks void. Ratings and other measures of quality are in none."""

from bidsapp.checks._check import Measures

HEMISPHERES = ("L", "R")
# Places of rows, besides their hemisphere, region or image
CORTICAL, OFF_THE_MIDDLE, FINE_DEGREES = "cortical", "off the middle", "fine degrees"
# These are no stage's files: the tables of a volume given to --atlas, and what fMRIPrep gets.
VOLUME_ATLAS, EXPORTED_ANATOMY, EXPORTED_SURFACES = "atlas", "export.anatomy", "export.surfaces"

_VOLUMES = "tissue.?m_ml tissue.csf_ml tissue.tiv_ml tissue.wm_hypo* aseg.* atlas.* modulated.*"
_LESIONS = "tissue.wmh_* lesions.*"
_CORTEX = (
    "cortex.*_mm cortex.*_mm2 cortex.*_mm3 cortex.*_gyrification cortex.*_dimension "
    "cortex.*_percent parcels.* vertices.* export.surfaces"
)
_SPECTRUM = "spectrum.left_* spectrum.right_* spectra.*"
_PROFILES = "profile.* profile_vertices.*"
_SKULL = "head.*_ml head.*_thickness_mm skull.map"
_SPACING = "eeg.*electrode_spacing_mm eeg.*electrodes_needed"
_EEG = f"{_SPACING} eeg.gyral_* eeg.scalp_* eeg_regions.* transfer.* modes.* sensitivity.map"
_ELECTRODES = "eeg.cap_area_mm2 electrodes.*"
_RATES = "change.*_per_year rates.*"
_SINCE_FIRST = "change.*_change_* volume_change.map"
_FOLLOWED_VOLUMES = "change.*_ml change_aseg.*"
_FOLLOWED_CORTEX = "change.thickness_* change_parcels.* change_vertices.* rates.thickness_*"
_CHANGE = f"{_RATES} {_SINCE_FIRST} {_FOLLOWED_VOLUMES} {_FOLLOWED_CORTEX}"
_MEDIANS = "fibres.median_* fibres.crossing_percent"
_TENSOR = f"{_MEDIANS} tensor.* tensor_map.fa tensor_map.?d"
_ON_THE_CORTEX = f"{_CORTEX} {_SPECTRUM} {_PROFILES} {_EEG}"
_MORPHOMETRY = f"{_VOLUMES} {_LESIONS} {_ON_THE_CORTEX} {_CHANGE} export.*"

EVERYTHING = Measures(
    "All measures",
    f"{_MORPHOMETRY} ratio.* {_SKULL} {_ELECTRODES} {_TENSOR} fibres.mask_ml",
)
SIZES = Measures("All sizes", f"{_MORPHOMETRY} {_SKULL} {_ELECTRODES} fibres.mask_ml")
BRAIN = Measures("The volumes, and all that is measured on the cortex", _MORPHOMETRY)
SIDES = (
    Measures(
        "Whatever has a side",
        f"aseg.* lesions.* ratio.* tensor.* {_ON_THE_CORTEX} electrodes.* {_CHANGE}",
        places=HEMISPHERES,
    ),
    Measures("The modulated maps and the export", "modulated.* atlas.* volume_change.* export.*"),
)

OUTER_CSF = (
    Measures("CSF and TIV", "tissue.csf_ml tissue.tiv_ml modulated.CSF change.csf_ml"),
    Measures("The region CSF", "aseg.* change_aseg.* rates.*", places=("CSF",)),
)
CSF = (Measures("CSF", "tissue.csf_ml modulated.CSF change.csf_ml"), OUTER_CSF[1])
GM = Measures("GM", "tissue.gm_ml modulated.GM atlas.gm_ml change.gm_*")
WM = (
    Measures("WM", "tissue.wm_ml modulated.WM atlas.wm_ml change.wm_*"),
    Measures(
        "The cerebral WM's regions",
        "aseg.* change_aseg.* rates.*",
        places=("Left-Cerebral-White-Matter", "Right-Cerebral-White-Matter"),
    ),
)
STRUCTURES = Measures(
    "The regions' volumes",
    "aseg.* change_aseg.* rates.volume_* change.ventricles_* change.hippocampus_*",
)
MODULATED = Measures("The modulated maps", "modulated.* atlas.*")
WARPED = Measures("The modulated maps and the export", "modulated.* atlas.* export.*")
LESIONS = Measures("The lesions' measures", _LESIONS)
RATIO = Measures("The T1w/T2w ratio", "ratio.*")

CORTEX = Measures("All that is measured on the cortex", _ON_THE_CORTEX)
PARCELS = Measures("The regions and vertex maps", "parcels.* vertices.* profile.* eeg_regions.*")
THICKNESS = Measures(
    "Thickness",
    f"cortex.*thickness_mm parcels.thickness_* vertices.thickness* {_PROFILES} export.surfaces "
    "change.thickness_* change_parcels.thickness_* change_vertices.* rates.thickness_*",
)

CHANGE = Measures("All measures", _CHANGE)
SINCE_FIRST = Measures("The change since the first session", _SINCE_FIRST)
RATES = Measures("The rates", _RATES)
FOLLOWED_VOLUMES = Measures("The volumes in ml", _FOLLOWED_VOLUMES)
FOLLOWED_CORTEX = (
    Measures("What that check voids of the cortex", _FOLLOWED_CORTEX, is_named=True),
    Measures("Its rates", "rates.*", places=(CORTICAL,), is_named=True),
)
THICKNESS_CHANGE = Measures(
    "The change of thickness and its rate",
    "change.thickness_change_mm change.thickness_mm_per_year rates.thickness_*",
)
TISSUE_CHANGE = Measures(
    "The change of GM and WM and its rate", "change.?m_change_percent change.?m_percent_per_year"
)
REGIONAL_ERRORS = Measures(
    "The regions' expected errors", "change_aseg.*_error_* change_parcels.*_error_*"
)

TENSOR = Measures("FA and the diffusivities", _TENSOR)
DIFFUSIVITIES = Measures("The diffusivities", "fibres.median_md tensor.?d tensor_map.?d")
MEDIANS = Measures("The medians over the mask", _MEDIANS)
TENSOR_REGIONS = Measures("The regional table", "tensor.*")
DIRECTIONS = Measures("The maps of directions", "tensor_map.v1 peaks.map csd_map.fod")

SKULL = Measures("The skull's and the EEG's measures", f"{_SKULL} {_EEG} electrodes.*_mm")
LAYERS = Measures(
    "The thickness of skull and scalp",
    "head.*_thickness_mm head.skull_ml skull.map electrodes.*_thickness_mm",
)
SPACING = Measures("The spacings and numbers of electrodes", _SPACING)
STRICT_SPACING = Measures("The strict spacing and its number of electrodes", "eeg.strict_*")

PROFILE = Measures("That image's profiles", _PROFILES, is_named=True)
OUTER_DEPTHS = Measures(
    "That image's regional profiles, but for the middle depth",
    "profile.*",
    places=(OFF_THE_MIDDLE,),
    is_named=True,
)

SPECTRA = Measures("All spectra", _SPECTRUM)
FOLDING_SPECTRA = Measures(
    "That hemisphere's spectra of convexity and curvature",
    "spectrum.*_convexity_* spectrum.*_curvature_* spectra.convexity* spectra.curvature*",
    is_named=True,
)
FINE_SPECTRA = (
    Measures(
        "That hemisphere's highest band and 99.7 % degrees",
        "spectrum.*_power_61_128 spectrum.*_relevant_*",
        is_named=True,
    ),
    Measures("Its degrees from that band on", "spectra.*", places=(FINE_DEGREES,), is_named=True),
)

_BY_SECTOR = "pinwheel.* contour.* fourier.* rays.*"
_ABOUT_THE_CENTRE = f"axons.pinwheel_length_um axons.contour_radius_um {_BY_SECTOR}"
_SHOLL = "axons.sholl_peak axons.sholl_radius_um sholl.*"
_BRANCHING = "axons.branch_points axons.segment_length_um"
_ARBOR = f"{_BRANCHING} axons.tips axons.tortuosity branches.*"
_LENGTHS = f"axons.length_* {_ABOUT_THE_CENTRE} segments.*"

SECTION = Measures(
    "All measures",
    f"{_LENGTHS} {_ARBOR} {_SHOLL} axons.area_um2 axons.orientation_degrees axons.alignment",
)
LENGTHS = Measures("The lengths, the branching and Sholl", f"{_LENGTHS} {_ARBOR} {_SHOLL}")
DEPTH = Measures("The 3-D length and the arbor", f"axons.length_3d_* {_ARBOR}")
BRANCHING = Measures("The branch points and the segments' mean length", _BRANCHING)
SHOLL = Measures("The Sholl profile", _SHOLL)
SEGMENTS = Measures("The segments of interest", "segments.*", places=("segment",))
BARRELS = Measures("The barrels", "segments.*", places=("barrel",))
SECTORS = (Measures("The tables by sector", _BY_SECTOR), SEGMENTS)
PINWHEEL = (Measures("The PinWheel and its contour", _ABOUT_THE_CENTRE), SEGMENTS)
