"""The head stage: skull and scalp for EEG and MEG, from a T1w and its session's PDw or T2w."""

from typing import Any

from bidsapp.checks import Checks
from bidsapp.checks.companions import HARMLESS_LATER
from bidsapp.checks.head import CHECKS
from bidsapp.checks.subject_folder import FOREIGN_SUBJECT_FOLDER
from bidsapp.dataset.finding.companions import find_pdw
from bidsapp.dataset.products import Gifti, Image, Product, column
from bidsapp.stages import subject_folder, tissue
from bidsapp.stages.declaration import Metric, Needs, Role, Stage, Steps

PDW = Role("PDw", find_pdw, "The session's PDw or PDT2, which shows the inner skull", switch="pdw")

LABELS = Image("seg-head_dseg.nii.gz", "1 intracranial, 2 bone, 3 scalp and face", in_bids=True)
SURFACE = Gifti(
    "desc-{innerskull,outerskull,scalp}_bem.surf.gii",
    "Closed, nested and facing outwards, with one vertex order, in scanner RAS millimetres",
)
THICKNESS = Gifti(
    "desc-skullthickness_bem.shape.gii", "The skull's thickness in millimetres", measure="skull.map"
)
EVIDENCE = Gifti(
    "desc-{frompdw,fromt2w,validated,skullenforced,scalpenforced}_bem.shape.gii",
    "1 where a PDw or a T2w showed the inner skull, on the vault, and where a layer was widened",
    variants={
        "frompdw": column("1 where the PDw showed the inner skull; elsewhere it is less certain"),
        "fromt2w": column("1 where a T2w showed the inner skull in the PDw's place"),
        "validated": column("1 on the vault; 0 at the skull base and the face"),
        "skullenforced": column("1 where the skull was widened to the minimum gap"),
        "scalpenforced": column("1 where the scalp was widened to the minimum gap"),
    },
)
ALIGNED_PDW = Image(
    "space-T1w_desc-preproc_PDw.nii.gz",
    "The PDw if it was used, bias-corrected and registered; 0 where it does not reach",
    keys={"SkullStripped": False},
    in_bids=True,
)
FROM_PDW = Product(
    "from-PDw_to-T1w_mode-image_xfm.txt", "ITK transform that resamples images from PDw to T1w"
)

# The only tissue warnings that matter here are those about the brain's place and outline.
_HARMLESS = {
    *("coarse_voxels", "low_contrast", "folded_warp"),
    *("implausible_tissue_ratio", "large_ventricles", "many_lesions"),
    *("implausible_region", "asymmetric_region", "poor_region_fit"),
    *HARMLESS_LATER,
}


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.head.steps import STEPS

    return STEPS


STAGE = Stage(
    name="head",
    version="0.9.0",
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    needs=[Needs(tissue.STAGE, _HARMLESS)],
    roles=[PDW],
    products=[
        *(LABELS, SURFACE, THICKNESS, EVIDENCE, ALIGNED_PDW, FROM_PDW),
        *(subject_folder.COMMON, *subject_folder.OF_HEAD, subject_folder.FIDUCIALS),
    ],
    metrics=[
        Metric("intracranial_ml", "Volume inside the skull", "mL"),
        Metric("skull_ml", "Volume of the skull", "mL"),
        Metric("{skull,scalp}_thickness_mm", "Mean of the {0} over the vault", "mm", "skull"),
        Metric("pdw_percent", "The share of the vault that a PDw showed", "%"),
        Metric("t2w_percent", "The share of the vault that a T2w showed in its place", "%"),
        Metric("{skull,scalp}_enforced_percent", "The share of the vault with a widened {0}", "%"),
        Metric("pdw", "The PDw that was found", is_detail=True),
        Metric("pdw_used", "Whether it passed its checks", is_detail=True),
        Metric("mne_subject", "The subject's name for MNE-Python", is_detail=True),
    ],
    checks=Checks([*CHECKS, FOREIGN_SUBJECT_FOLDER]),
    shown=["skull_thickness_mm", "scalp_thickness_mm", "intracranial_ml"],
)
