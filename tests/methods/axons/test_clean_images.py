"""Sound images of unusual kinds, in which the tracing must leave out and add nothing."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.axons import trace_axons
from tests.methods.axons.test_tubes import PIXEL_UM, SQUARE, X_UM, Y_UM, counts, line, traced


def in_bytes(image):
    noise = np.random.default_rng(0).normal(0, 2, image.shape)
    return (image + noise).clip(0, 255).round().astype(np.uint8)


@pytest.mark.parametrize("is_dark", [False, True])
@pytest.mark.parametrize(("ground", "apart_um"), [(170, 20), (20, 5)], ids=["pale", "close"])
def test_the_expected_polarity_stays(is_dark, ground, apart_um):
    rows_um = np.arange(10, 91, apart_um)
    image = in_bytes(ground + sum(line(10 + 1j * y, 90 + 1j * y, 60) for y in rows_um))
    axons = trace_axons(255 - image if is_dark else image, SQUARE, expects_dark=is_dark)
    assert axons.polarity == ("dark" if is_dark else "bright")
    assert axons.traces.length_um == pytest.approx(80 * len(rows_um), rel=0.03)
    assert not [finding for finding in axons.findings if "polarity" in finding.code]


def test_saturated_axons_that_spell_letters_in_a_corner_stay():
    strokes = [(4 + 80j, 4 + 95j), (4 + 95j, 14 + 95j), (22 + 80j, 38 + 80j), (30 + 80j, 30 + 95j)]
    strokes.append((46 + 80j, 46 + 95j))
    image = in_bytes(5 + np.max([line(*stroke, 400) for stroke in strokes], axis=0))
    axons = trace_axons(image, SQUARE)
    assert not axons.annotations
    assert axons.traces.length_um == pytest.approx(sum(abs(b - a) for a, b in strokes), rel=0.1)


@pytest.mark.parametrize(
    "second",
    [(59 + 50j, 90 + 50j), (48 + 55j, 90 + 55j), (55 + 30j, 55 + 70j)],
    ids=["beyond the gap", "alongside", "across its end"],
)
def test_separate_axons_are_not_joined(second):
    axons = traced(line(10 + 50j, 50 + 50j) + line(*second))
    assert counts(axons) == (0, 4)


def test_ends_that_meet_only_from_above_are_not_joined():
    stack = np.zeros((24, 60, 300))
    stack[5], stack[18] = line(10 + 10j, 49 + 10j)[:60], line(51 + 10j, 90 + 10j)[:60]
    image = in_bytes(20 + 3 * ndimage.gaussian_filter1d(stack, 1, axis=0))
    assert counts(trace_axons(image, SQUARE, plane_step_um=1, is_sectioned=True)) == (0, 4)


def test_a_true_loop_stays_closed_and_is_no_cell_body():
    loop = 100 * np.exp(-0.5 * ((np.hypot(X_UM - 50, Y_UM - 50) - 6) / 0.5) ** 2)
    axons = traced(np.maximum(loop, line(10 + 50j, 44 + 50j)))
    assert axons.traces.length_um == pytest.approx(34 + 12 * np.pi, rel=0.05)
    assert (counts(axons), axons.cell_bodies) == ((1, 1), ())


def test_giant_boutons_are_no_cell_bodies():
    boutons = [line(x + 50j, x + 50.1j, 200, radius_um=1.7) for x in (30, 50, 70)]
    axons = traced(np.max([line(10 + 50j, 90 + 50j), *boutons], axis=0))
    assert axons.traces.length_um == pytest.approx(80, rel=0.05)
    assert axons.cell_bodies == ()


def test_a_short_true_twig_is_no_spur():
    corners = [10 + 50j, 50 + 50j, 50 + 54j]
    image = np.max([line(50 + 50j, 90 + 50j), *(line(*ends) for ends in pairwise(corners))], axis=0)
    assert counts(traced(image)) == (1, 3)


@pytest.mark.parametrize("has_haze", [False, True])
def test_a_background_that_is_black_by_itself_is_no_mask(has_haze):
    haze = has_haze * line(70 + 70j, 71 + 70j, 40, 8)
    axons = trace_axons(np.uint8(line(10 + 10j, 90 + 20j) + haze), SQUARE)
    assert axons.area_um2 == pytest.approx(X_UM.size * PIXEL_UM**2)
    assert axons.traces.length_um == pytest.approx(abs(80 + 10j), rel=0.03)


def test_tissue_that_is_cut_out_on_black_is_masked():
    tissue = in_bytes(40 + line(10 + 10j, 90 + 20j)) * (Y_UM < 50)
    assert trace_axons(tissue, SQUARE).area_um2 == pytest.approx(99 * 50, rel=0.03)
