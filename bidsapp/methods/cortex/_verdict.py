"""Turn the measurements of a reconstruction into warnings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidsapp.atlas.fsaverage import SIDES
from bidsapp.checks import Finding
from bidsapp.checks.cortex import (
    ASYMMETRIC_CORTEX,
    COARSE_VOXELS,
    EMPTY_REGION,
    FOLDED_SPHERE,
    HEMISPHERE_FAILED,
    IMPLAUSIBLE_THICKNESS,
    MANY_DEFECTS,
    MUCH_IS_IMPLAUSIBLE,
    POOR_SURFACE_REGISTRATION,
    SELF_INTERSECTION,
    UNEVEN_THICKNESS,
)
from bidsapp.compute.arrays import Array
from bidsapp.methods.cortex._result import Hemisphere

# Headers round a voxel's size by less.
_ROUNDING_MM = 0.01


def judge(
    hemispheres: Mapping[str, Hemisphere], failures: Sequence[str], spacing_mm: Array
) -> tuple[Finding, ...]:
    findings = [HEMISPHERE_FAILED.found(reason=reason) for reason in failures]
    size = " x ".join(f"{edge:.2g}" for edge in spacing_mm)
    findings += COARSE_VOXELS.test(spacing_mm.max() - _ROUNDING_MM, size=size)
    areas = [hemisphere.summary["area_mm2"] for hemisphere in hemispheres.values()]
    findings += ASYMMETRIC_CORTEX.test(1 - min(areas) / max(areas))
    return (*findings, *(one for item in hemispheres.items() for one in _doubts(*item)))


def _doubts(hemi: str, hemisphere: Hemisphere) -> Iterator[Finding]:
    summary, checks, side = hemisphere.summary, hemisphere.checks, SIDES[hemi].capitalize()
    where: dict[str, Any] = {"parts": [hemi], "side": side}
    yield from MANY_DEFECTS.test(summary["defects"], **where)
    mean_mm = summary["thickness_mm"]
    if MUCH_IS_IMPLAUSIBLE.holds(checks) or IMPLAUSIBLE_THICKNESS.fails(mean_mm):
        percent = checks["too_thin_percent"] + checks["too_thick_percent"]
        yield IMPLAUSIBLE_THICKNESS.found(mean_mm, percent=percent, **where)
    else:
        yield from UNEVEN_THICKNESS.test(summary["thickness_sd_mm"] / mean_mm, **where)
    yield from POOR_SURFACE_REGISTRATION.test(checks["convexity_correlation"], **where)
    if empty := [name for name, row in hemisphere.regions.items() if row["area_mm2"] == 0]:
        parts = [f"{hemi} {name}" for name in empty]
        yield EMPTY_REGION.found(parts=parts, side=side, regions=", ".join(empty))
    crossing = max(value for name, value in checks.items() if name.endswith("crossing_percent"))
    yield from SELF_INTERSECTION.test(crossing, **where)
    flipped = checks["sphere_flipped_faces"] + checks["registered_flipped_faces"]
    yield from FOLDED_SPHERE.test(flipped, **where)
