from types import SimpleNamespace

import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.atlas.fsaverage import load_average
from bidsapp.methods.cortex._partition import isolate_hemisphere
from bidsapp.methods.cortex._verdict import find_misfit, judge_regions
from bidsapp.volume.grid import Grid, Volume


def hemisphere(hemi, scale=1.0, misfit=None, **factors):
    """The average's thickness, with some regions changed."""
    average = load_average(hemi)
    regions = {
        name: {
            "thickness_nearest_mm": scale
            * factors.get(name, 1)
            * average.thickness_mm[average.labels == number].mean()
        }
        for number, name in average.names.items()
        if number
    }
    return SimpleNamespace(regions=regions, misfit=dict.fromkeys(regions, 0.03) | (misfit or {}))


def judged(left, right):
    findings, regions = judge_regions({"L": hemisphere("L", **left), "R": hemisphere("R", **right)})
    return {finding.code: finding.message for finding in findings}, regions


@pytest.mark.parametrize("scale", [0.75, 1, 1.3])
def test_a_cortex_that_is_thin_or_thick_all_over_has_no_doubtful_region(scale):
    assert judged({"scale": scale}, {"scale": scale}) == ({}, ())


def test_a_region_that_is_thin_on_both_sides_is_named_on_both():
    messages, regions = judged({"precentral": 0.6}, {"precentral": 0.7})
    assert list(messages) == ["implausible_region"]
    assert "left precentral (1.4" in messages["implausible_region"]
    assert regions == (("L", "precentral"), ("R", "precentral"))


def test_two_plausible_sides_may_differ_implausibly():
    messages, regions = judged({"fusiform": 1.15}, {"fusiform": 0.85})
    assert list(messages) == ["asymmetric_region"]
    assert "fusiform" in messages["asymmetric_region"]
    assert regions == (("L", "fusiform"), ("R", "fusiform"))


def test_a_variable_region_has_more_room():
    assert not judged({"temporalpole": 1.35}, {})[0]
    assert "implausible_region" in judged({"temporalpole": 1.6}, {})[0]


def test_a_poor_fit_is_named():
    messages, regions = judged({}, {"misfit": {"insula": 0.4}})
    assert "right insula (40% of the area)" in messages["poor_region_fit"]
    assert regions == (("R", "insula"),)


def test_an_empty_region_and_a_missing_hemisphere_hide_no_other_doubt():
    findings, regions = judge_regions({"L": hemisphere("L", insula=np.nan, precuneus=1.5)})
    assert [finding.code for finding in findings] == ["implausible_region"]
    assert regions == (("L", "precuneus"),)


@pytest.mark.parametrize(
    ("white_x", "middle_x", "thickness_mm", "astray"),
    [(4.5, 6, 3, False), (3, 6, 3, True), (6, 6, 3, True), (4.5, 9, 3, True), (4.5, 6, 6, True)],
)
def test_surfaces_fit_only_at_the_tissues_boundaries(white_x, middle_x, thickness_mm, astray):
    profile = np.array([3] * 5 + [2] * 3 + [1] * 4, np.float32)
    label = Volume(np.tile(profile[:, None, None], (1, 3, 3)), Grid((12, 3, 3), np.eye(4)))
    white, middle = (np.array([[x, 1.0, 1.0]]) for x in (white_x, middle_x))
    assert find_misfit(label, white, middle, np.array([thickness_mm])).item() == astray


def test_a_claustrum_that_touches_the_insula_is_no_cortex():
    layers = [aseg.PUTAMEN.left] * 6 + [aseg.CEREBRAL_WM.left] + [aseg.CORTEX.left] * 7
    profile = np.array([aseg.CEREBRAL_WM.left] * 20 + layers + [aseg.CSF] * 6, np.int16)
    numbers = np.tile(profile[:, None, None], (1, 40, 40))
    wm = (numbers == aseg.CEREBRAL_WM.left).astype(np.float32)
    gm = (numbers != aseg.CSF) - wm
    half = isolate_hemisphere(gm, wm, Volume(numbers, Grid(numbers.shape, np.eye(4))), 0)
    assert half.label.data[26:35, 20, 20].tolist() == [3, 3, 3, 3, 2, 2, 2, 2, 1]


@pytest.mark.parametrize(("share", "parts"), [(0.55, ()), (0.7, ("L insula",))])
def test_only_a_region_that_mostly_misses_is_a_part_to_void(share, parts):
    (finding,), _ = judge_regions({"L": hemisphere("L", misfit={"insula": share})})
    assert (finding.code, finding.parts) == ("poor_region_fit", parts)
