"""The profiles stage: a session's images at equal-volume depths of the cortex."""

from typing import Any

from bidsapp.checks.profiles import CHECKS
from bidsapp.dataset.finding.derived import find_anatomical, find_further
from bidsapp.dataset.products import Gathered, Gifti, Table, column
from bidsapp.stages import cortex, tissue
from bidsapp.stages.declaration import Metric, Needs, Role, Source, Stage, Steps

ANATOMICAL = Role("other anatomy", find_anatomical, "The other images in the T1w's folder")
FURTHER = Role(
    "further images",
    find_further,
    "Any images of the session, such as maps of FA, perfusion or PET",
    source=Source("--profile-images", "let the profiles stage read this dataset's images too"),
)

PROFILE = Gifti(
    "hemi-{L,R}_desc-<image>_profile.shape.gii",
    "The image at each depth, from the white matter outwards, in its own units. NaN for no value",
    measure="profile_vertices.map",
)
SURFACE = Gifti(
    "hemi-{L,R}_desc-equivolume_midthickness.surf.gii",
    "It halves the cortex's volume, and so follows layer 4 better than the midthickness",
)
REGION_TABLE = Table(
    "atlas-DK_profiles.tsv",
    "A row for each image, region and depth",
    {
        "image": column("As in the names of the profiles"),
        **{key: cortex.REGION_TABLE.columns[key] for key in ("index", "hemi", "name")},
        "depth": column("The share of the cortex's volume between the white matter and here"),
        "value": column("The mean over the region; n/a if the image misses over a tenth of it"),
    },
    Gathered("profile_regions"),
    measure="profile",
)


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.profiles.steps import STEPS

    return STEPS


STAGE = Stage(
    name="profiles",
    version="0.9.0",
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    is_on_request=True,
    needs=[
        Needs(tissue.STAGE, {check.code for check in tissue.STAGE.all_checks} - {"strong_bias"}),
        Needs(cortex.STAGE, ("implausible_region", "asymmetric_region")),
    ],
    roles=[ANATOMICAL, FURTHER],
    products=[PROFILE, SURFACE, REGION_TABLE],
    metrics=[
        Metric("images", "The images that were read, such as T1w+T2w"),
        Metric("image_files", "The file of each", is_detail=True),
    ],
    checks=CHECKS,
)
