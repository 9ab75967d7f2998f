"""The spectrum stage: spatial frequencies of Kopfwerk's own surfaces, or of FreeSurfer's."""

from typing import Any

from bidsapp.checks.spectrum import CHECKS
from bidsapp.dataset.finding.companions import find_surfaces
from bidsapp.dataset.products import Gathered, Gifti, Product, Table, column
from bidsapp.stages import cortex
from bidsapp.stages.declaration import Metric, Needs, Role, Source, Stage, Steps

FREESURFER = Role(
    "FreeSurfer's surfaces",
    find_surfaces,
    "`pial`, `sphere`, `sulc` and `curv` of both hemispheres",
    source=Source(
        "--fs-subjects-dir",
        "take the spectrum from FreeSurfer's surfaces, and skip the cortex stage",
    ),
    replaces=cortex.STAGE,
)

UNITS = {"radius": "mm", "convexity": "mm", "curvature": "1/mm"}
REBUILT_DEGREES = (4, 8, 16, 32, 64, 128)
# The first and last degree of each band. The thesis found the gyri's hump from 8 to 20.
BANDS = ((1, 7), (8, 20), (21, 60), (61, 128))

SPECTRUM = Table(
    "hemi-{L,R}_spectrum.tsv",
    "A row for each degree from 0",
    {
        "degree": column("Spherical harmonic degree"),
        "cycles_per_cm": column("Its frequency along the pial surface", "1/cm"),
        **{
            name: column(f"Power of the {name}; 0 at degree 0", f"({unit})^2")
            for name, unit in UNITS.items()
        },
        **{f"{name}_cumulative": column("Share of the power up to here") for name in UNITS},
        **{
            f"{name}_amplitude_{kind}": column("Over the degree's orders, by `scaling`", unit)
            for name, unit in UNITS.items()
            for kind in ("min", "mean", "max")
        },
    },
    # Beyond degree 128 there is little but noise, and the table would be four times as long.
    Gathered("spectra", columns=("degree", "cycles_per_cm", *UNITS), rows=129),
    measure="spectra",
)
HARMONICS = Product(
    "hemi-{L,R}_harmonics.npz",
    "Complex orthonormal coefficients with the Condon-Shortley phase, by degree and order from 0. "
    "`shape` holds those of the pial surface's x, y and z",
)
REBUILT = Gifti(
    f"hemi-{{L,R}}_desc-degree{{{','.join(map(str, REBUILT_DEGREES))}}}_rebuilt.surf.gii",
    "The pial surface from degrees up to {1}, in scanner RAS millimetres",
)

_SIGNAL, _OF = "{left,right}_{radius,convexity,curvature}", "({0} hemisphere, {1})"


def _load_steps() -> Steps[Any]:
    from bidsapp.stages.spectrum.steps import STEPS

    return STEPS


STAGE = Stage(
    name="spectrum",
    version="0.9.0",
    load=_load_steps,
    modality="T1w",
    contrasts=["T1w"],
    needs=[Needs(cortex.STAGE, ("implausible_region", "asymmetric_region"))],
    roles=[FREESURFER],
    products=[SPECTRUM, HARMONICS, REBUILT],
    metrics=[
        Metric(
            f"{_SIGNAL}_relevant_degree", f"The degree up to which 99.7 % of the power lies {_OF}"
        ),
        Metric(f"{_SIGNAL}_relevant_cycles_per_cm", f"That degree as a frequency {_OF}", "1/cm"),
        Metric(f"{_SIGNAL}_power", f"Summed power {_OF}"),
        Metric(
            f"{_SIGNAL}_power_{{{','.join(f'{first}_{last}' for first, last in BANDS)}}}",
            f"Summed power from the first degree in the name to the second {_OF}",
            family="spectral bands, log10",
        ),
        Metric(
            f"{_SIGNAL}_slope", f"Of log10 power on log10 degree {_OF}", family="spectral slopes"
        ),
        Metric(f"{_SIGNAL}_intercept", f"That line's log10 power at degree 1 {_OF}"),
        Metric("surfaces", "Whose they were: Kopfwerk or FreeSurfer", is_detail=True),
        Metric("sampling", "The measurements behind the checks", is_detail=True),
    ],
    checks=CHECKS,
    shown=["left_convexity_relevant_degree", "right_convexity_relevant_degree"],
)
