"""Check each deep structure and the cerebellum: its size, its twin's size and the atlas's fit."""

from collections.abc import Iterator
from math import nan
from typing import NamedTuple

import numpy as np

from bidsapp.atlas import aseg, deep
from bidsapp.atlas.template import load_template
from bidsapp.checks import Check, Finding
from bidsapp.checks.tissue import ASYMMETRIC_REGION, IMPLAUSIBLE_REGION, POOR_REGION_FIT
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.tissue._intensity.tissue_scale import PURE_CSF, PURE_WM
from bidsapp.methods.tissue._structures.nuclei import DeepFit
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Volume, bounding_box
from bidsapp.volume.morphology import dilate

_SMALL = (aseg.AMYGDALA, aseg.ACCUMBENS)
_CHECKED = (
    *(aseg.THALAMUS, aseg.CAUDATE, aseg.PUTAMEN, aseg.PALLIDUM),
    *(aseg.HIPPOCAMPUS, aseg.CEREBELLAR_CORTEX, *_SMALL),
)
_CROP_MARGIN_VOXELS = 4
# A voxel is unlike the atlas if it is half a tissue off, after a blur that takes out noise and
# vessels.
_UNLIKE_SIGMA_MM = 1.0


class RegionMeasures(NamedTuple):
    """What is checked of a structure.

    `size` is a multiple of the atlas's. `misfit` is the share of voxels that are unlike it.
    """

    volume_ml: float
    size: float
    misfit: float


def measure_regions(
    regions: Volume, image: Array, fit: DeepFit, affine: Array
) -> dict[int, RegionMeasures]:
    """Measure each checked structure, by its aseg number.

    `image` is on the tissue scale, and `affine` leads from the template.
    """
    ml = np.bincount(regions.data.ravel(), minlength=max(aseg.NAMES) + 1) * regions.grid.voxel_ml
    head_size = abs(np.linalg.det(affine))
    difference = np.clip(image[fit.box], PURE_CSF, PURE_WM) - fit.t1
    unlike = np.abs(gaussian(difference, _UNLIKE_SIGMA_MM, fit.grid.spacing_mm)) > 0.5
    measures = {}
    for pair in _CHECKED:
        expected_ml = _atlas_ml(pair) * head_size
        for side, number in enumerate(pair):
            misfit = _misfit(unlike, fit, pair, side) if pair in deep.NUCLEI else nan
            measures[number] = RegionMeasures(
                float(ml[number]), float(ml[number] / expected_ml), misfit
            )
    return measures


def judge_regions(measures: dict[int, RegionMeasures]) -> tuple[list[Finding], tuple[int, ...]]:
    """At most one warning of each kind, and the numbers of the regions that they name."""
    doubts = list(_doubts(measures))
    findings = [
        check.finding(
            parts=[aseg.NAMES[n] for _, numbers, _ in failures for n in numbers],
            regions=", ".join(text for _, _, text in failures),
        )
        for check in (IMPLAUSIBLE_REGION, ASYMMETRIC_REGION, POOR_REGION_FIT)
        if (failures := [doubt for doubt in doubts if doubt[0] is check])
    ]
    return findings, tuple(dict.fromkeys(n for _, numbers, _ in doubts for n in numbers))


def _doubts(measures: dict[int, RegionMeasures]) -> Iterator[tuple[Check, tuple[int, ...], str]]:
    for pair in _CHECKED:
        low, high, asymmetry = (
            IMPLAUSIBLE_REGION.low,
            IMPLAUSIBLE_REGION.high,
            ASYMMETRIC_REGION.high,
        )
        if pair in _SMALL:
            low, high = (IMPLAUSIBLE_REGION.limits[key] for key in ("small_low", "small_high"))
            asymmetry = ASYMMETRIC_REGION.limits["small_high"]
        for number in pair:
            name, (volume_ml, size, misfit) = aseg.NAMES[number], measures[number]
            if not low <= size <= high:
                text = f"{name} ({volume_ml:.2f} ml, {size:.0%} of the expected)"
                yield IMPLAUSIBLE_REGION, (number,), text
            if POOR_REGION_FIT.fails(misfit):
                yield POOR_REGION_FIT, (number,), f"{name} ({misfit:.0%} of the voxels)"
        left_ml, right_ml = (measures[number].volume_ml for number in pair)
        if abs(left_ml - right_ml) > asymmetry * (left_ml + right_ml) / 2:
            name = aseg.NAMES[pair.left].removeprefix("Left-")
            text = f"{name} ({left_ml:.2f} ml on the left, {right_ml:.2f} ml on the right)"
            yield ASYMMETRIC_REGION, pair, text


def _atlas_ml(pair: aseg.Pair) -> float:
    """The atlas's volume of one side of a structure."""
    if pair in deep.NUCLEI:
        atlas = deep.load_deep_atlas()
        return float(atlas.priors[deep.NUCLEI.index(pair)].sum() * atlas.grid.voxel_ml / 2)
    template = load_template()
    return float(aseg.is_in(template.labels, pair).sum() * template.grid.voxel_ml / 2)


def _misfit(unlike: Mask, fit: DeepFit, pair: aseg.Pair, side: int) -> float:
    expected = (fit.priors[deep.NUCLEI.index(pair)] > 0.5) & (fit.side == side)
    if not expected.any():
        return 1.0
    box = bounding_box(expected, _CROP_MARGIN_VOXELS)
    around = dilate(expected[box], float(POOR_REGION_FIT.limits["reach_mm"]), fit.grid.spacing_mm)
    return float(unlike[box][around].mean())
