"""The eeg stage: electrodes on the scalp, what lies under them, and how densely they must lie."""

from dataclasses import replace
from typing import Any

from bidsapp.checks import Checks
from bidsapp.checks.eeg import CHECKS
from bidsapp.checks.head import REFUSALS
from bidsapp.checks.subject_folder import FOREIGN_SUBJECT_FOLDER
from bidsapp.dataset.products import Gathered, Gifti, Product, Table, column
from bidsapp.stages import cortex, head, subject_folder, tissue
from bidsapp.stages.declaration import Metric, Needs, Stage, Steps

_ALONG = "along the line to that point"
ELECTRODES = Table(
    "space-T1w_electrodes.tsv",
    "A row for each of the 345 positions of the 10-05 system",
    {
        "name": column("The position's name"),
        **{axis: column("Its place in the T1w's scanner RAS", "mm") for axis in "xyz"},
        "system": column("The sparsest that has it: 10-20, 10-10 or 10-05"),
        "scalp_to_cortex_mm": column("Distance to the nearest point of the pial surface", "mm"),
        "scalp_thickness_mm": column(f"Thickness of the scalp {_ALONG}", "mm"),
        "skull_thickness_mm": column(f"Thickness of the skull {_ALONG}", "mm"),
        "hemi": column("That point's hemisphere: L or R"),
        "region": column("Its Desikan-Killiany region"),
        **{f"mni_{axis}": column("Its place in MNI152NLin2009cAsym", "mm") for axis in "xyz"},
        "on_skin": column("0 where the scan lacks the skin, so that the place is an estimate"),
        "over_vault": column("0 where the line passes the skull's base, which is mostly assumed"),
    },
    in_bids=True,
    datatype="eeg",
    measure="electrodes",
)
COORDINATES = Product(
    "space-T1w_coordsystem.json",
    "The electrodes' frame, and the landmarks in it",
    in_bids=True,
    datatype="eeg",
    kept="file and sidecar",
)
# MNE-BIDS takes only the frames of BIDS's list for EEG.
CAPTRAK_ELECTRODES = Table(
    "space-CapTrak_electrodes.tsv",
    "The same positions in the frame of the landmarks, for MNE-BIDS",
    {
        "name": ELECTRODES.columns["name"],
        "x": column("Towards the right preauricular point, along the line from the left one", "mm"),
        "y": column("From that line towards the nasion, at a right angle", "mm"),
        "z": column("Upwards from the plane of those three", "mm"),
    },
    in_bids=True,
    datatype="eeg",
    measure="electrodes",
)
CAPTRAK_COORDINATES = replace(COORDINATES, template="space-CapTrak_coordsystem.json")
# How the columns name a system
SYSTEM_KEYS = {"10-20": "1020", "10-10": "1010", "10-05": "1005"}
REGION_TABLE = Table(
    "atlas-DK_desc-eeg_regions.tsv",
    "A row for each region, with the electrodes that are nearest to it on average",
    {
        **{key: cortex.REGION_TABLE.columns[key] for key in ("index", "hemi", "name")},
        **{
            f"{kind}_{key}{unit and '_'}{unit}": column(f"{text} in the {system} system", unit)
            for system, key in SYSTEM_KEYS.items()
            for kind, text, unit in (
                ("electrode", "The nearest electrode", ""),
                ("distance", "Mean distance from the pial surface to the nearest electrode", "mm"),
            )
        },
        "sensitivity_uv": column("Mean of the sensitivity map", "uV"),
    },
    Gathered("eeg_regions"),
    measure="eeg_regions",
)
SPECTRUM = Table(
    "desc-scalp_spectrum.tsv",
    "A row for each of the scalp's first 900 modes",
    {
        "mode": column("Its number, from 0 for the constant one"),
        "cycles_per_cm": column("Its frequency along the scalp", "1/cm"),
        "power": column("Mean square potential of a cortical dipole of 10 nAm", "uV^2"),
        "power_unfolded": column("The same if all dipoles point at the nearest skull", "uV^2"),
    },
    measure="modes",
)
TRANSFER = Table(
    "hemi-{L,R}_desc-transfer_spectrum.tsv",
    "A row for each degree of activity on the cortex, from 1 to 40",
    {
        "degree": column("Spherical harmonic degree"),
        "cycles_per_cm": column("Its frequency along the pial surface", "1/cm"),
        "gain": column("RMS potential on the cap, relative to that of degree 1"),
    },
    Gathered("eeg_transfer"),
    measure="transfer",
)
SENSITIVITY = Gifti(
    "hemi-{L,R}_space-fsaverage5_sensitivity.shape.gii",
    "RMS potential on the cap of a dipole of 10 nAm across the cortex, in microvolts",
    keys={"Units": "uV"},
    measure="sensitivity.map",
)
LEAD_FIELD = Product(
    "desc-eeg_leadfield.npz",
    "On request: `gain` from each source to each electrode in V/(A m), with `electrodes`, `hemi`, "
    "fsaverage5's `vertex`, `position_mm`, `normal` and `area_mm2`",
    kept="file and sidecar",
)

_VARIANTS = {
    "skull25_": "if the skull conducts 1/25 as well as the brain",
    "skull80_": "if the skull conducts 1/80 as well as the brain",
    "strict_": "for 99.9 % of the energy",
    "unfolded_": "if all dipoles point at the nearest skull",
}
# The other stages pass on what else matters of the tissue. Landmarks rest on these alone.
_OF_TISSUE = {check.code for check in tissue.STAGE.all_checks} - {
    "poor_registration",
    "folded_warp",
}
_OF_CORTEX = ("implausible_region", "asymmetric_region")


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.eeg.steps import STEPS

    return STEPS


STAGE = Stage(
    name="eeg",
    version="0.9.0",
    extras=["lead_field"],
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    is_on_request=True,
    needs=[
        Needs(tissue.STAGE, _OF_TISSUE),
        Needs(cortex.STAGE, _OF_CORTEX),
        Needs(head.STAGE, REFUSALS),
    ],
    products=[
        *(ELECTRODES, COORDINATES, CAPTRAK_ELECTRODES, CAPTRAK_COORDINATES),
        *(REGION_TABLE, SPECTRUM, TRANSFER, SENSITIVITY, LEAD_FIELD),
        subject_folder.FIDUCIALS,
    ],
    metrics=[
        Metric(
            "electrode_spacing_mm",
            "The spacing that samples 99 % of the energy of 95 % of the sources",
            "mm",
            "eeg",
        ),
        Metric("electrodes_needed", "A square grid of that spacing on the cap", family="eeg"),
        *(
            metric
            for prefix, case in _VARIANTS.items()
            for metric in (
                Metric(f"{prefix}electrode_spacing_mm", f"The spacing {case}", "mm"),
                Metric(f"{prefix}electrodes_needed", f"The electrodes needed {case}"),
            )
        ),
        Metric("cap_area_mm2", "The scalp above the ring through the landmarks", "mm^2"),
        Metric("moved_sources_percent", "Sources that were moved off the inner skull", "%"),
        Metric("gyral_gain_percent", "Mean gain of the gyri's degrees, 8 to 20", "%", "eeg"),
        Metric("scalp_to_cortex_mm", "Mean under the 10-20 positions", "mm", "eeg"),
        Metric("landmarks", "Where each came from: user, scalp or average head", is_detail=True),
    ],
    checks=Checks([*CHECKS, FOREIGN_SUBJECT_FOLDER]),
    reported={"electrodes": ELECTRODES},
    shown=["electrode_spacing_mm", "electrodes_needed", "scalp_to_cortex_mm"],
)
