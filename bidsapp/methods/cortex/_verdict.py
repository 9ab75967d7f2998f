"""Turn the measurements of the hemispheres and of their regions into warnings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.checks import Check, Finding
from bidsapp.checks.cortex import (
    ASYMMETRIC_CORTEX,
    ASYMMETRIC_REGION,
    COARSE_VOXELS,
    EMPTY_REGION,
    FOLDED_SPHERE,
    HEMISPHERE_FAILED,
    IMPLAUSIBLE_REGION,
    IMPLAUSIBLE_THICKNESS,
    MANY_DEFECTS,
    MUCH_IS_IMPLAUSIBLE,
    POOR_REGION_FIT,
    POOR_SURFACE_REGISTRATION,
    SELF_INTERSECTION,
    THICKEST_MM,
    THINNEST_MM,
    UNEVEN_THICKNESS,
    VOID_MISFIT,
)
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.cortex._result import Hemisphere
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

# Headers round a voxel's size by less.
_ROUNDING_MM = 0.01
# On the tissue scale. The white surface belongs at 2.5, and this far from it lies in pure tissue.
_WHITE_SLACK = 0.4
# These vary almost twice as much: they are small, end at the medial wall or the skull's base, or
# are so myelinated that their thickness depends on the scan's contrast.
_VARIABLE = (
    *("entorhinal", "parahippocampal", "temporalpole", "frontalpole", "transversetemporal"),
    *("rostralanteriorcingulate", "caudalanteriorcingulate", "isthmuscingulate"),
    *("pericalcarine", "cuneus", "lingual", "lateraloccipital"),
)
# The average's thickness is FreeSurfer's, so it is compared with ours of that definition.
_THICKNESS = "thickness_nearest_mm"

Region = tuple[str, str]


def judge(
    hemispheres: Mapping[str, Hemisphere], failures: Sequence[str], spacing_mm: Array
) -> tuple[Finding, ...]:
    """Check the voxels and each hemisphere as a whole. `failures` say why one is missing."""
    findings = [HEMISPHERE_FAILED.finding(reason=reason) for reason in failures]
    size = " x ".join(f"{edge:.2g}" for edge in spacing_mm)
    findings += COARSE_VOXELS.test(spacing_mm.max() - _ROUNDING_MM, size=size)
    areas = [hemisphere.summary["area_mm2"] for hemisphere in hemispheres.values()]
    findings += ASYMMETRIC_CORTEX.test(1 - min(areas) / max(areas))
    for hemi, hemisphere in hemispheres.items():
        findings += _judge_hemisphere(hemi, hemisphere)
    return tuple(findings)


def _judge_hemisphere(hemi: str, hemisphere: Hemisphere) -> Iterator[Finding]:
    summary, checks, side = hemisphere.summary, hemisphere.checks, SIDES[hemi].capitalize()
    where: dict[str, Any] = {"parts": [hemi], "side": side}
    yield from MANY_DEFECTS.test(summary["defects"], **where)
    mean_mm = summary["thickness_mm"]
    if MUCH_IS_IMPLAUSIBLE.holds(checks) or IMPLAUSIBLE_THICKNESS.fails(mean_mm):
        percent = checks["too_thin_percent"] + checks["too_thick_percent"]
        yield IMPLAUSIBLE_THICKNESS.finding(mean_mm, percent=percent, **where)
    else:
        yield from UNEVEN_THICKNESS.test(summary["thickness_sd_mm"] / mean_mm, **where)
    yield from POOR_SURFACE_REGISTRATION.test(checks["convexity_correlation"], **where)
    if empty := [name for name, row in hemisphere.regions.items() if row["area_mm2"] == 0]:
        parts = [f"{hemi} {name}" for name in empty]
        yield EMPTY_REGION.finding(parts=parts, side=side, regions=", ".join(empty))
    crossing = max(value for name, value in checks.items() if name.endswith("crossing_percent"))
    yield from SELF_INTERSECTION.test(crossing, **where)
    flipped = checks["sphere_flipped_faces"] + checks["registered_flipped_faces"]
    yield from FOLDED_SPHERE.test(flipped, **where)


def find_misfit(label: Volume, white_mm: Array, middle_mm: Array, thickness_mm: Array) -> Mask:
    """Mark the vertices where the surfaces do not enclose cortex, as after a repair or in dura."""
    astray = np.abs(sample_points(label, white_mm) - 2.5) > _WHITE_SLACK
    astray |= np.abs(sample_points(label, middle_mm) - 2) > 0.5
    return np.asarray(astray | (thickness_mm < THINNEST_MM) | (thickness_mm > THICKEST_MM))


def judge_regions(
    hemispheres: Mapping[str, Hemisphere],
) -> tuple[list[Finding], tuple[Region, ...]]:
    """Give at most one warning of each kind, and the regions that they name, the worst first."""
    doubts = sorted(_doubts(hemispheres), key=lambda doubt: -doubt.excess)
    findings = [
        check.finding(
            parts=[
                " ".join(region) for doubt in raised if doubt.is_part for region in doubt.regions
            ],
            regions=", ".join(doubt.text for doubt in raised),
        )
        for check in (IMPLAUSIBLE_REGION, ASYMMETRIC_REGION, POOR_REGION_FIT)
        if (raised := [doubt for doubt in doubts if doubt.check is check])
    ]
    return findings, tuple(dict.fromkeys(region for doubt in doubts for region in doubt.regions))


class _Doubt(NamedTuple):
    """A region's result in one check. `excess` is the measure as a multiple of its limit.

    A poor fit voids its finding's parts, so a slight one is told of without being a part.
    """

    check: Check
    excess: float
    regions: tuple[Region, ...]
    text: str
    is_part: bool = True


def _doubts(hemispheres: Mapping[str, Hemisphere]) -> Iterator[_Doubt]:
    return (doubt for doubt in _candidates(hemispheres) if doubt.excess > 1)


def _candidates(hemispheres: Mapping[str, Hemisphere]) -> Iterator[_Doubt]:
    # An empty region has a warning of its own.
    measured_mm = {
        (hemi, name): row[_THICKNESS]
        for hemi, hemisphere in hemispheres.items()
        for name, row in hemisphere.regions.items()
        if row[_THICKNESS] > 0
    }
    average_mm = {(hemi, name): mm for hemi in hemispheres for name, mm in _average_mm(hemi)}
    # Age and protocol change all regions together, and the mean has its own check.
    scale = np.median([mm / average_mm[region] for region, mm in measured_mm.items()])
    for (hemi, name), mm in measured_mm.items():
        place, expected_mm = f"{SIDES[hemi]} {name}", scale * average_mm[hemi, name]
        yield _Doubt(
            IMPLAUSIBLE_REGION,
            abs(np.log(mm / expected_mm)) / np.log(_limit(IMPLAUSIBLE_REGION, name)),
            ((hemi, name),),
            f"{place} ({mm:.2f} mm by nearest points, where {expected_mm:.2f} is expected)",
        )
        misfit = hemispheres[hemi].misfit[name]
        text = f"{place} ({misfit:.0%} of the area)"
        yield _Doubt(
            POOR_REGION_FIT,
            misfit / _limit(POOR_REGION_FIT, name),
            ((hemi, name),),
            text,
            misfit > VOID_MISFIT,
        )
        if hemi == "L" and (right_mm := measured_mm.get(("R", name))):
            yield _Doubt(
                ASYMMETRIC_REGION,
                2 * abs(mm - right_mm) / (mm + right_mm) / _limit(ASYMMETRIC_REGION, name),
                (("L", name), ("R", name)),
                f"{name} ({mm:.2f} mm on the left, {right_mm:.2f} mm on the right)",
            )


def _limit(check: Check, region: str) -> float:
    return check.limits["variable"] if region in _VARIABLE else check.high


def _average_mm(hemi: str) -> Iterator[tuple[str, float]]:
    average = load_average(hemi)
    for number, name in average.names.items():
        yield name, float(average.thickness_mm[average.labels == number].mean())
