"""The checks of a FLAIR or T2w beside the T1w.

Other stages use the same two limits to tell whether a second image shows the T1w's head.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bidsapp.checks import measures
from bidsapp.checks._check import Check, Checks, Condition, Measures
from bidsapp.checks._remedies import CONVERT, CONVERT_BOTH

# A head's own image reaches over 2.2, and another head's under 1.5.
LEAST_PEAK_RATIO = 1.8
# A symmetric head has 1. Real pairs had 0.3 to 0.5, and 1.9 to 3.5 when one was mirrored.
MIRRORED_RATIO = 1.15
# Still scans lack up to 0.2. Under simulated motion, about a fifth of the lesion load went at this.
_MOST_LOST_EDGES = 0.33


def _names_the_image(stored: Mapping[str, Any]) -> bool:
    return bool(stored["parts"])


OF_COMPANIONS = Checks()
_FILE_IS_RUINED = Condition("the fault would void a scan", _names_the_image)


class CompanionChecks(NamedTuple):
    """The checks of one contrast. The limits of `wrong_contrast` are those of CSF over WM."""

    mismatch: Check
    mirrored: Check
    wrong_contrast: Check
    unreadable: Check
    file: Check
    moved: Check
    choice: Check


def _of_companion(name: str, csf: str, dependent: Measures, **csf_limit: Any) -> CompanionChecks:
    key = name.lower()
    other = f"Put the right {name} in its place, or add `--ignore {key}`"
    return CompanionChecks(
        OF_COMPANIONS.add(
            f"{key}_mismatch",
            f"The registered {name} tells less than {LEAST_PEAK_RATIO} times as much about the "
            "brain as when it is moved by 5 mm, as for another person. It is not used",
            f"The {name} does not match the T1w's brain after registration, and was not used. It "
            "may show another person, or too little of the head. Check the files' names.",
            other,
        ),
        OF_COMPANIONS.add(
            f"{key}_mirrored",
            f"The {name} tells over {MIRRORED_RATIO} times as much about the brain when it is "
            "mirrored. It is not used",
            f"The {name} fits the T1w {{value:.1f}} times as well with left and right swapped, so "
            f"one of the two is stored mirrored. The {name} was not used. If it is the T1w, all "
            "its results have the wrong side: convert both again.",
            CONVERT_BOTH,
            voids=measures.SIDES,
        ),
        OF_COMPANIONS.add(
            f"{key}_wrong_contrast",
            f"Its CSF has {csf} times WM's signal, or its GM under {{gm}} times. It is not used",
            f"In the {name}, CSF is {{value:.1f}} and grey matter {{grey:.1f}} times as bright as "
            f"white matter. That is not the contrast of a {name}, so it was not used. Check the "
            "file's name.",
            other,
            # A T1w's GM is under 0.85, and a PDw's CSF is from 1 to 1.4.
            limits={"gm": 0.95},
            **csf_limit,
        ),
        OF_COMPANIONS.add(
            f"{key}_unreadable",
            f"The {name} is damaged or refused. It is not used",
            "{error} It was not used.",
            CONVERT,
        ),
        OF_COMPANIONS.add(
            f"{key}_file",
            f"The checks of MRI files warn of the {name}",
            f"In the {name}: {{fault}}",
            CONVERT,
            voids=[dependent.when(_FILE_IS_RUINED)],
        ),
        OF_COMPANIONS.add(
            f"moved_{key}",
            f"In one direction the {name} lacks over {{high:.0%}} of the contrast of the edges "
            "that the T1w's tissues predict",
            f"In one direction the {name} has lost {{value:.0%}} of its edges' contrast, as when "
            "the head moves or thick slices were interpolated. Small structures fade in it.",
            f"Repeat the {name}, or use it as it was before any interpolation",
            measure=f"{key}_lost_edges",
            high=_MOST_LOST_EDGES,
            voids=[dependent],
        ),
        OF_COMPANIONS.add(
            f"several_{key}",
            f"The session has more than one {name}. The note says which was taken",
            f"Of the session's {name} images, {{taken}} was taken, and not {{others}}.",
        ),
    )


BY_COMPANION = {
    "FLAIR": _of_companion("FLAIR", "over {high}", measures.LESIONS, high=0.9),
    "T2w": _of_companion("T2w", "under {low}", measures.RATIO, low=1.55),
}
# Many clinical slabs end in the cerebellum, which holds less WM than the limit leaves.
PARTIAL_FLAIR = OF_COMPANIONS.add(
    "partial_flair",
    "The FLAIR covers under {low:.0%} of the WM",
    "The FLAIR covers {value:.0%} of the white matter. Lesions in the rest are from the T1w "
    "alone, which misses many.",
    "Use a FLAIR of the whole brain",
    measure="flair_coverage",
    low=0.95,
    voids=[measures.LESIONS],
)
# Good scans have 7.5 %. Seeds and edges must stand out from this, so at the limit noise or ghosts
# cost about a fifth of the lesion load.
NOISY_FLAIR = OF_COMPANIONS.add(
    "noisy_flair",
    "The standard deviation of its healthy WM exceeds {high:.0%} of the signal",
    "Healthy white matter varies by {value:.0%} in the FLAIR, from noise, motion or diffuse "
    "disease. Only very bright lesions stand out, so their volume is too small.",
    "Use a better FLAIR",
    measure="flair_noise",
    high=0.09,
    voids=[measures.LESIONS],
)
PARTIAL_T2W = OF_COMPANIONS.add(
    "partial_t2w",
    "The T2w covers under {low:.0%} of the WM",
    "The T2w covers {value:.0%} of the white matter. The rest has no T1w/T2w ratio.",
    measure="t2w_coverage",
    low=PARTIAL_FLAIR.low,
)
# Myelin makes the ratio vary by about the first factor. A field of the second hides that pattern.
UNEVEN_RATIO = OF_COMPANIONS.add(
    "uneven_ratio",
    "The bias fields of T1w and T2w differ by a factor of over {note_up_to}. From {high} it "
    "is a note",
    "The bias fields of the T1w and the T2w differ by a factor of {value:.1f} over the "
    "brain, as when only one was normalised. Their ratio shows that field as well as myelin. "
    "No other result is affected.",
    "Give both images without the scanner's normalisation",
    measure="ratio_unevenness",
    high=1.4,
    note_up_to=1.8,
    voids=[measures.RATIO],
)
# The T1w's result stands, so later stages do not repeat these. A mirrored image may be the T1w.
HARMLESS_LATER = {
    check.code for check in OF_COMPANIONS if check.remedy and not check.code.endswith("_mirrored")
}
