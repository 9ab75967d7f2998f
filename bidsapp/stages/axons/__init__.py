"""The axons stage: traces, length and PinWheel of one section, and the stack of an animal's."""

from collections.abc import Mapping
from typing import Any

from bidsapp.checks.axons import CHECKS
from bidsapp.dataset.finding.companions import find_masks, find_sidecars
from bidsapp.dataset.products import Gathered, Product, Table, column
from bidsapp.stages.declaration import Metric, Role, Stage, Steps
from bidsapp.stages.voiding import VOID_TABLES

SIDECARS = Role("sidecars", find_sidecars, "Each chunk's pixel size and place", is_needed=True)
MASKS = Role("exclusion masks", find_masks, "What a sidecar's `ExclusionMask` names")

SIZES = {
    "length_um": column("Axon length in the image plane", "um"),
    "area_um2": column("Area that was analysed. Where it is 0, nothing is known", "um^2"),
}
_RING = {"ring": column("From 0 at the centre")}
_SECTOR = {"sector": column("From 0, each 15 degrees wide")}
_CONTOUR = {
    "contour_um": column("Radius of the contour, by default about 50 % of the length", "um")
}
DIRECTIONS_DEGREES = (0, 90, 180, 270)

MASK = Product("desc-axons_mask.png", "The traced axons, in the image's or mosaic's pixels")
TRACES = Product(
    "desc-axons{,3d}_traces.swc", "In micrometres: in the plane, and for stacks in 3-D"
)
PINWHEEL = Table(
    "desc-pinwheel_morph.tsv",
    "A row for each cell of the PinWheel",
    {
        **_RING,
        **_SECTOR,
        **SIZES,
        "coverage": column("The analysed share of the cell"),
        "density_per_um": column("Length per analysed area", "1/um"),
        "relative_length": column("Length over that of the fullest cell"),
        "chains": column("Unbranched pieces of axon in the cell"),
    },
    Gathered("pinwheel"),
    measure="pinwheel",
)
CONTOUR = Table(
    "desc-contour_morph.tsv",
    "The contour about 50 % of the length, or `contour_share`",
    _SECTOR | _CONTOUR | {"clamped": column("The sector holds too little to have a contour")},
    measure="contour",
)
FOURIER = Table(
    "desc-fourier_morph.tsv",
    "The contour's descriptors, from -11 to 11",
    {"order": column("Waves around the contour")}
    | {f"{key}_um": column(f"The descriptor's {key} part", "um") for key in ("real", "imaginary")},
    measure="fourier",
)
PROFILES = Table(
    "desc-profiles_morph.tsv",
    "Length by ring, along row and arc",
    _RING
    | {
        f"towards{degrees}_um": column(f"Length within 15 degrees of {degrees}", "um")
        for degrees in DIRECTIONS_DEGREES
    },
    measure="rays",
)
SEGMENTS = Table(
    "desc-segments_morph.tsv",
    "A row for each segment of interest and each barrel",
    {
        "name": column("From the config file or BarrelOutlines"),
        "kind": column("segment or barrel"),
        **SIZES,
        "share": column("A segment's share of the length between its radii"),
    },
    measure="segments",
)
BRANCHES = Table(
    "desc-branches_morph.tsv",
    "A row for each segment of axon between two ends or branch points",
    {
        "index": column("From 0"),
        "length_um": SIZES["length_um"],
        "length_3d_um": column("Axon length in depth too", "um"),
        "tortuosity": column("Length over the distance between the ends"),
        "orientation_degrees": column("Mean direction in the plane, from 0 to 180", "degrees"),
        "terminal": column("The segment has a tip"),
        **{
            f"{axis}{end}_um": column(f"Where the segment {verb}", "um")
            for end, verb in enumerate(("begins", "ends"))
            for axis in "xyz"
        },
    },
    measure="branches",
)
SHOLL = Table(
    "desc-sholl_morph.tsv",
    "The Sholl profile, seen from above",
    {
        "radius_um": column("Of the circle", "um"),
        "crossings": column("How often axons cross the circle"),
    },
    Gathered("sholl"),
    measure="sholl",
)
CELL_BODIES = Table(
    "desc-cellbodies_morph.tsv",
    "A row for each cell body that was left out",
    {f"{axis}_um": column("Its centre", "um") for axis in "xyz"}
    | {"diameter_um": column("Of the circle with its area", "um")},
)
STACK = Table(
    "desc-stack_morph.tsv",
    "Named without `sample`: the cells and contours of an animal's sections, if two or more "
    "have a centre",
    {
        "sample": column("The section"),
        "depth_um": column("Its SectionDepth", "um"),
        **_RING,
        **_SECTOR,
        **SIZES,
        **_CONTOUR,
    },
)

_DETAILS = {
    "centre_given": "Whether the sidecar has a `PinWheelCentre`",
    "centre_um": "The PinWheel's centre, in µm",
    "sholl_about": "What the Sholl profile lies about: given centre, cell body or image's centre",
    "depth_um": "The sidecar's `SectionDepth`, in µm",
    "polarity": "Whether the axons are dark or bright",
    "channel": "The channel that was traced",
    "checks": "The measurements behind the checks",
    "left_out": "Scale bars and lettering that were not traced: kind, corner_um and size_um",
}


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.axons.steps import STEPS

    return STEPS


STAGE = Stage(
    name="axons",
    version="0.9.0",
    extras=["segments"],
    load=_load_steps,
    modality="micr",
    roles=[SIDECARS, MASKS],
    products=[
        MASK,
        TRACES,
        PINWHEEL,
        CONTOUR,
        FOURIER,
        PROFILES,
        SEGMENTS,
        BRANCHES,
        SHOLL,
        CELL_BODIES,
        STACK,
    ],
    metrics=[
        Metric("length_um", "Axon length in the image plane", "um", "axons"),
        Metric("length_3d_um", "Axon length in depth too", "um", "axons"),
        Metric("area_um2", "Area that was analysed", "um^2"),
        Metric("pinwheel_length_um", "Axon length within the PinWheel", "um"),
        Metric("contour_radius_um", "Mean radius of the contour", "um", "axons"),
        *(
            Metric(f"length{kind}_{end}_um", f"The {word} length {where} at other thresholds", "um")
            for kind, where in (("", "in the plane"), ("_3d", "in 3-D"))
            for end, word in (("low", "least"), ("high", "greatest"))
        ),
        Metric("branch_points", "Number of branch points; a crossing is none", family="arbor"),
        Metric(
            "tips", "Number of free ends, but for those at an edge or a cell body", family="arbor"
        ),
        Metric("cell_bodies", "Number of cell bodies, which were left out"),
        Metric("segment_length_um", "Mean length between ends and branch points", "um", "arbor"),
        Metric("tortuosity", "The segments' length over their ends' distance", family="arbor"),
        Metric("orientation_degrees", "Mean direction in the plane, from 0 to 180", "degrees"),
        Metric("alignment", "0 if all directions are as common, 1 for one alone", family="arbor"),
        Metric("sholl_peak", "The most crossings of one Sholl circle", family="arbor"),
        Metric("sholl_radius_um", "Mean radius of the Sholl crossings", "um", "arbor"),
        Metric("whole_arbor", "Whether nearly all length lies in one tree that stays in the image"),
        *(Metric(key, text, is_detail=True) for key, text in _DETAILS.items()),
    ],
    checks=CHECKS,
    shown=["length_um", "length_3d_um", "area_um2", "branch_points", "tips"],
)


def has_wheel(details: Mapping[str, Any]) -> bool:
    """Tell from a voided record whether its PinWheel may enter stacks and group means."""
    return PINWHEEL.measure not in details[VOID_TABLES]


def wheel_of(details: Mapping[str, Any]) -> tuple[float, int, float]:
    """Read from a record the width and number of the rings, and the share inside the contour."""
    settings = details["settings"]
    return settings["ring_um"], settings["rings"], settings["contour_share"]
