"""The change stage: how one person's brain changes between sessions."""

from typing import Any

from bidsapp.checks.change import CHECKS
from bidsapp.checks.companions import HARMLESS_LATER
from bidsapp.dataset.products import Gathered, Gifti, Image, Table, column
from bidsapp.stages import cortex, tissue
from bidsapp.stages.declaration import Metric, Needs, Stage, Steps

_OWN_SPACE = "space-individual"

ALIGNED = Image(
    f"{_OWN_SPACE}_desc-change_T1w.nii.gz",
    "A scan in the participant's mean position, not warped, with WM near 1. For the participant: "
    "the mean of all warped scans",
)
VOLUME_CHANGE = Image(
    f"{_OWN_SPACE}_desc-change_volumechange.nii.gz",
    "Local change of volume since the first session, by the warp, in the brain and ventricles",
    keys={"Units": "%"},
    measure="volume_change.map",
)
REGIONS = Image(f"{_OWN_SPACE}_atlas-aseg_desc-change_dseg.nii.gz", "For the participant: regions")
SURFACE = Gifti(
    "hemi-{L,R}_desc-change_{white,midthickness,pial}.surf.gii",
    "The participant's mesh in this scan. A vertex is the same place in every session",
    variants={key: cortex.SURFACE.variants[key] for key in ("white", "midthickness", "pial")},
)
THICKNESS = Gifti(
    "hemi-{L,R}_desc-change_thickness.shape.gii",
    "Cortical thickness on that mesh",
    keys={"Units": "mm"},
)
SMOOTHED_THICKNESS = Gifti(
    "hemi-{L,R}_space-fsaverage5_desc-change_thickness.shape.gii",
    "The same on fsaverage5, smoothed as in the cortex stage",
    keys={"Units": "mm"},
    kept="file and sidecar",
    measure="change_vertices.thickness",
)
PARCELS = Gifti(
    "hemi-{L,R}_atlas-DK_desc-change_dseg.label.gii",
    "For the participant: Desikan-Killiany regions on that mesh",
)
ALIGNED_SPHERE = Gifti(
    "hemi-{L,R}_space-fsaverage_desc-change_sphere.surf.gii",
    "For the participant: that mesh on the sphere, aligned with fsaverage's",
)
TESTED = ("thickness_mm", "area_mm2", "volume_mm3")
VOLUME_TABLE = Table(
    "atlas-aseg_desc-change_morph.tsv",
    "A row for each region",
    tissue.REGION_TABLE.columns,
    Gathered("change_aseg", tested=("volume_ml",)),
    measure="change_aseg",
)
CORTEX_TABLE = Table(
    "atlas-DK_desc-change_morph.tsv",
    "A row for each of the 68 regions",
    {
        key: entry
        for key, entry in cortex.REGION_TABLE.columns.items()
        if key != "gw_contrast_percent"
    },
    Gathered("change_DK", tested=TESTED),
    measure="change_parcels",
)
RATE_TABLE = Table(
    "desc-change_rates.tsv",
    "For a participant with times: a row for each structure and cortical region",
    {
        "index": column("FreeSurfer's label number in aparc+aseg"),
        "name": column("FreeSurfer's label name"),
        "volume_percent_per_year": column("Slope of the volume's logarithm", "%/year"),
        "thickness_mm_per_year": column("Slope of the cortical thickness", "mm/year"),
    },
    measure="rates",
)

# What a person's trajectory follows, by the stems of the metrics' keys.
FOLLOWED = ("brain", "gm", "wm", "ventricles", "hippocampus")
_EACH = f"{{{','.join(FOLLOWED)}}}"
_METRICS = (
    Metric("gm_ml", "Grey matter", "mL", "change volumes"),
    Metric("wm_ml", "White matter, with its hyperintensities", "mL", "change volumes"),
    Metric("csf_ml", "Cerebrospinal fluid: the rest of the skull's inside", "mL", "change volumes"),
    Metric("brain_ml", "GM and WM together", "mL", "change volumes"),
    Metric("ventricles_ml", "The lateral, third and fourth ventricles", "mL", "change volumes"),
    Metric("hippocampus_ml", "Both hippocampi", "mL", "change volumes"),
    Metric("thickness_mm", "Mean cortical thickness", "mm", "change cortex"),
    Metric(
        f"{_EACH}_change_percent",
        "100 x (volume / volume in the first session - 1), for {0}_ml",
        "%",
        "change since first",
        only="within",
    ),
    Metric(
        "thickness_change_mm",
        "thickness_mm less the first session's",
        "mm",
        "change since first",
        only="within",
    ),
    Metric("brain_change_error_percent", "Expected error of brain_change_percent: one SD", "%"),
    Metric(
        f"{_EACH}_percent_per_year",
        "The participant's slope of the logarithm of {0}_ml, over all sessions",
        "%/year",
        "change rates",
        only="between",
    ),
    Metric(
        "thickness_mm_per_year",
        "The participant's slope of thickness_mm",
        "mm/year",
        "change rates",
        only="between",
    ),
    Metric("brain_error_percent_per_year", "Expected error of the brain's rate: one SD", "%/year"),
    Metric("years", "Time since the first session", "year"),
    Metric("first_session", "The session that change is counted from"),
    Metric("scanner_scale_percent", "The skull's change in volume, which was taken out", "%"),
    Metric("scanner_volume_factor", "A volume in this scan's world, over the one given here"),
    Metric("likeness", "Correlation of the folds with another of the participant's scans"),
)
# They concern a scan's absolute values, or the anatomy, and are the same in every session.
_HARMLESS_OF_TISSUE = {
    *("skull_stripped", "implausible_csf", "implausible_volume", "unusual_orientation", "mp2rage"),
    *("asymmetric_brain", "large_ventricles", "asymmetric_region", "folded_warp"),
    *HARMLESS_LATER,
}
# The stage makes and judges surfaces of its own.
_HARMLESS_OF_CORTEX = {check.code for check in cortex.STAGE.all_checks} - {"coarse_voxels"}


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.change.steps import STEPS

    return STEPS


STAGE = Stage(
    name="change",
    version="0.9.0",
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    is_longitudinal=True,
    needs=[Needs(tissue.STAGE, _HARMLESS_OF_TISSUE), Needs(cortex.STAGE, _HARMLESS_OF_CORTEX)],
    products=[
        *(VOLUME_TABLE, CORTEX_TABLE, RATE_TABLE, ALIGNED, VOLUME_CHANGE, REGIONS),
        *(SURFACE, THICKNESS, SMOOTHED_THICKNESS, PARCELS, ALIGNED_SPHERE),
    ],
    metrics=_METRICS,
    checks=CHECKS,
    shown=[
        *("years", "brain_change_percent", "ventricles_change_percent"),
        *("hippocampus_change_percent", "thickness_change_mm", "brain_percent_per_year"),
    ],
)
