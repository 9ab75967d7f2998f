"""The cortex stage: surfaces, maps and regional tables from the tissue stage's results."""

from dataclasses import replace
from itertools import takewhile
from typing import Any

from bidsapp.atlas import PARCELLATIONS
from bidsapp.checks import Checks
from bidsapp.checks.companions import HARMLESS_LATER
from bidsapp.checks.cortex import CHECKS
from bidsapp.checks.subject_folder import FOREIGN_SUBJECT_FOLDER
from bidsapp.dataset.products import Foreign, Gathered, Gifti, Product, Table, column
from bidsapp.stages import subject_folder, tissue
from bidsapp.stages.declaration import Metric, Needs, Stage, Steps

# For each measure at the vertices: the end of its file's name, what it is, and its unit.
MEASURES = {
    "thickness_mm": ("thickness", "Cortical thickness", "mm"),
    "area_mm2": ("area", "Area of the midthickness surface", "mm^2"),
    "volume_mm3": ("volume", "Volume between the white and pial surfaces", "mm^3"),
    "mean_curvature_per_mm": ("curv", "Mean curvature, positive in sulci", "1/mm"),
    "gaussian_curvature_per_mm2": ("gausscurv", "Gaussian curvature", "1/mm^2"),
    "shape_index": ("shapeindex", "Shape index, from -1 (cap) to 1 (cup)", "1"),
    "curvedness_per_mm": ("curvedness", "Root mean square of the principal curvatures", "1/mm"),
    "convexity_mm": ("sulc", "Outward movement during inflation, positive in sulci", "mm"),
    "sulcal_depth_mm": ("depth", "Straight distance to the hull", "mm"),
    "gyrification": ("gyrification", "Local gyrification: area per area of the hull", "1"),
    "wm_thickness_mm": ("wmwidth", "Thickness of the white matter under the cortex", "mm"),
    "csf_thickness_mm": ("csfwidth", "Thickness of the CSF over the cortex", "mm"),
    "thickness_nearest_mm": (
        "thicknessnearest",
        "Thickness as FreeSurfer defines it: the mean of the two nearest-point distances",
        "mm",
    ),
    "path_depth_mm": ("pathdepth", "Length of the way out of the sulcus to the hull", "mm"),
    "gw_contrast_percent": ("gwcontrast", "WM minus GM in the T1w, over their mean", "%"),
}
_COLUMNS = {key: column(text, unit) for key, (_, text, unit) in MEASURES.items()}
_ABOUT = {suffix: column(text, unit) for suffix, text, unit in MEASURES.values()}
_RESAMPLED = "{thickness,area,volume,curv,sulc,depth,gyrification,thicknessnearest}"

SURFACE = Gifti(
    "hemi-{L,R}_{white,midthickness,pial,inflated,sphere}.surf.gii",
    "Closed surfaces without handles",
    variants={
        "white": column("Inner boundary of the cortex, in scanner RAS millimetres"),
        "midthickness": column("Middle of the cortex, in scanner RAS millimetres"),
        "pial": column("Outer boundary of the cortex, in scanner RAS millimetres"),
        "inflated": column("The midthickness, inflated at constant area"),
        "sphere": column("The midthickness on a sphere of radius 100"),
    },
)
ALIGNED_SPHERE = Gifti(
    "hemi-{L,R}_space-fsaverage_desc-reg_sphere.surf.gii",
    "The sphere, aligned with fsaverage's by its folding",
)
MAP = Gifti(
    f"hemi-{{L,R}}_{{{','.join(_ABOUT)}}}.shape.gii", "A measure at each vertex", variants=_ABOUT
)
RATIO_MAP = Gifti(
    "hemi-{L,R}_t1wt2wratio.shape.gii",
    "With a T2w: the T1w/T2w ratio in the middle half of the cortex; 0 for no value",
    measure="ratio.vertices",
)
AVERAGE_MAP = Gifti(
    f"hemi-{{L,R}}_space-fsaverage5_{_RESAMPLED}.shape.gii",
    "On fsaverage5's 10,242 vertices, and 0 on its medial wall. Area and volume keep their totals",
    variants={
        key: column(f"{entry['Description']}. Resampled", entry["Units"])
        for key, entry in _ABOUT.items()
    },
    measure="vertices.{1}",
)
SMOOTHED_MAP = Gifti(
    f"hemi-{{L,R}}_space-fsaverage5_desc-smoothed_{_RESAMPLED}.shape.gii",
    "The same, smoothed",
    variants={
        key: column(f"{entry['Description']}, smoothed", entry["Units"])
        for key, entry in AVERAGE_MAP.variants.items()
    },
    measure="vertices.{1}",
)
# The group level tests this one.
SMOOTHED_THICKNESS = replace(SMOOTHED_MAP, kept="file and sidecar")
REGIONS = Gifti(
    "hemi-{L,R}_atlas-DK_dseg.label.gii",
    "Desikan-Killiany regions by FreeSurfer's numbers; 0 is the medial wall",
    in_bids=True,
)
TESTED = (
    "thickness_mm",
    "area_mm2",
    "volume_mm3",
    "gyrification",
    "thickness_nearest_mm",
    "path_depth_mm",
    "gw_contrast_percent",
)
REGION_TABLE = Table(
    "atlas-DK_morph.tsv",
    "A row for each of the 68 regions",
    {
        "index": column("FreeSurfer's label number in aparc+aseg"),
        "hemi": column("L or R"),
        "name": column("FreeSurfer's name of the Desikan-Killiany region"),
        **dict(takewhile(lambda entry: entry[0] != "thickness_nearest_mm", _COLUMNS.items())),
        "thickness_sd_mm": column("Standard deviation of the thickness", "mm"),
        "white_area_mm2": column("Area of the white surface", "mm^2"),
        "pial_area_mm2": column("Area of the pial surface", "mm^2"),
        "absolute_curvature_per_mm": column("Size of the mean curvature", "1/mm"),
        "thickness_nearest_mm": _COLUMNS["thickness_nearest_mm"],
        "thickness_error_mm": column("Expected error of `thickness_mm` in this scan: one SD", "mm"),
        "volume_error_mm3": column("Expected error of `volume_mm3` in this scan: one SD", "mm^3"),
        "path_depth_mm": _COLUMNS["path_depth_mm"],
        "gw_contrast_percent": _COLUMNS["gw_contrast_percent"],
    },
    Gathered("DK", tested=TESTED),
    measure="parcels",
)
ATLAS = Foreign("atlas-DK_description.json", "The atlas's source and terms")
PARCEL_TABLE = Table(
    f"atlas-{{{','.join(PARCELLATIONS)}}}_morph.tsv",
    "A row for each region of another parcellation",
    {
        "index": column("The region's number within its hemisphere"),
        "hemi": column("L or R"),
        "name": column("The region's name in its atlas"),
        **{
            key: entry
            for key, entry in list(REGION_TABLE.columns.items())[3:]
            if "_error_" not in key
        },
    },
    kept="file",
    measure="parcels",
)
FSLR_MAP = Product(
    f"space-fsLR_den-32k_{_RESAMPLED}.dscalar.nii",
    "CIFTI, on the 59,412 cortical vertices of fsLR. Area and volume are sums, and the rest means",
    keys={"Density": "32,492 vertices in each hemisphere"},
    variants=AVERAGE_MAP.variants,
    measure="vertices.{0}",
)

_TOTALS = (
    Metric("thickness_mm", "Mean cortical thickness", "mm", "cortex"),
    Metric("area_mm2", "Area of the cortex's midthickness surface", "mm^2", "cortex"),
    Metric("volume_mm3", "Volume of the cortex", "mm^3", "cortex"),
)
PER_HEMISPHERE = (
    *_TOTALS,
    Metric("global_gyrification", "The cortex's area over that of its hull"),
    Metric("fractal_dimension", "Of the cortical surface, by box counting"),
    Metric("gw_contrast_percent", "Mean contrast between grey and white matter", "%"),
    Metric("defects", "Handles that were removed from the surface"),
)
# Tissue warnings that say nothing about the cortex, or that this stage gives itself.
_HARMLESS = {
    *("skull_stripped", "coarse_voxels", "implausible_csf", "implausible_volume"),
    *("implausible_region", "asymmetric_region", "poor_region_fit"),
    *HARMLESS_LATER,
}


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.cortex.steps import STEPS

    return STEPS


STAGE = Stage(
    name="cortex",
    version="0.9.0",
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    needs=[Needs(tissue.STAGE, _HARMLESS)],
    products=[
        *(SURFACE, ALIGNED_SPHERE, MAP, AVERAGE_MAP, SMOOTHED_MAP),
        *(REGIONS, REGION_TABLE, ATLAS, RATIO_MAP, PARCEL_TABLE, FSLR_MAP),
        *(subject_folder.COMMON, *subject_folder.OF_CORTEX, subject_folder.AVERAGE),
    ],
    metrics=[
        *_TOTALS,
        *(
            Metric(
                f"{{left,right}}_{metric.key}",
                f"{metric.description} ({{0}} hemisphere)",
                metric.unit,
            )
            for metric in PER_HEMISPHERE
        ),
    ],
    checks=Checks([*CHECKS, FOREIGN_SUBJECT_FOLDER]),
    reported={"regions": REGION_TABLE},
    shown=[
        *("thickness_mm", "area_mm2", "left_global_gyrification", "right_global_gyrification"),
        *("left_defects", "right_defects"),
    ],
)
