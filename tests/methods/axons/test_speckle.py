"""Speckle is no axon, beads are no speckle, and what cannot be told apart has no length."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from benchmarks import axon_measures as measures
from bidsapp.checks.axons import CHECKS
from bidsapp.checks.measures import DEPTH, LENGTHS
from bidsapp.methods.axons import trace_axons
from bidsapp.methods.axons._linking.graph import link_neighbours
from bidsapp.methods.axons._linking.speckle import _area_opening
from bidsapp.phantoms.confocal import SPACING_UM, simulate_arbor, with_specks
from tests.methods.axons.test_clean_images import in_bytes
from tests.methods.axons.test_tubes import PIXEL_UM, SQUARE, X_UM, line, traced

ROWS_UM = range(10, 91, 10)


@pytest.fixture(scope="module")
def arbor():
    return simulate_arbor((24, 200, 200), branches=10, seed=5)


def voided(axons):
    return [values for finding in axons.findings for values in CHECKS.voiding(finding)]


def codes(axons):
    return [finding.code for finding in axons.findings]


def in_speckle(axon_height, **specks):
    """Nine axons of 80 µm, with speckle on the right of the image."""
    rng = np.random.default_rng(0)
    image = in_bytes(10 + sum(line(10 + 1j * y, 90 + 1j * y, axon_height) for y in ROWS_UM))[None]
    speckled = with_specks(image, rng, is_blurred_in_depth=False, **specks)
    return trace_axons(np.where(X_UM > 60, speckled, image), SQUARE)


def test_the_area_opening_is_that_of_a_plain_search():
    rng = np.random.default_rng(0)
    mask, heights = rng.random((1, 1, 300)) < 0.93, rng.random(300, np.float32)
    voxels = np.argwhere(mask).astype(np.int32, order="C")
    edges, along = link_neighbours(voxels), heights[mask.ravel()]
    order = np.argsort(-along[edges].min(axis=1))
    expected = np.zeros(300, np.float32)
    for level in np.sort(along):
        expected[ndimage.binary_opening(mask.ravel() & (heights >= level), np.ones(7))] = level
    steady = _area_opening(voxels, edges, order, along, np.ones(3), 6.0)[0]
    assert np.array_equal(steady, expected[mask.ravel()])


@pytest.mark.parametrize(
    "specks",
    [
        {"sigma_um": 0.35, "apart_um": 2.5, "height": 20},
        {"sigma_um": 0.6, "apart_um": 4, "height": 20},
        {"sigma_um": 0.25, "apart_um": 1.8, "height": 50, "is_blurred_in_depth": False},
    ],
    ids=["fine", "coarse", "of the detector"],
)
def test_patches_of_speckle_add_no_length_to_a_stack(arbor, specks):
    image = with_specks(arbor.image, np.random.default_rng(0), share=0.25, **specks)
    axons = measures.trace_confocal(image, SPACING_UM[1])
    true_um = measures.length_of(arbor.segments_um)
    assert axons.traces_3d.length_um == pytest.approx(true_um, rel=0.1)
    assert (codes(axons), voided(axons)) == (["speckle_left_out"], [])


def test_speckle_adds_no_length_to_a_plane():
    axons = in_speckle(120, sigma_um=0.3, apart_um=1.8, height=25)
    assert axons.traces.length_um == pytest.approx(80 * len(ROWS_UM), rel=0.1)
    assert (codes(axons), voided(axons)) == (["speckle_left_out"], [])


def test_faint_axons_among_bright_specks_have_no_length_in_a_plane():
    axons = in_speckle(12, sigma_um=0.4, apart_um=2.2, height=50)
    assert (codes(axons), voided(axons)) == (["beads_or_speckle"], [LENGTHS])


def test_axons_that_speckle_hides_have_no_length(arbor):
    specks = {"sigma_um": 0.35, "apart_um": 2.5, "height": 90, "share": 0.4}
    image = with_specks(arbor.image // 8, np.random.default_rng(0), **specks)
    axons = measures.trace_confocal(image, SPACING_UM[1])
    assert axons.traces_3d.length_um < 0.9 * measures.length_of(arbor.segments_um)
    assert "hidden_by_speckle" in codes(axons)
    assert LENGTHS in voided(axons)


@pytest.mark.parametrize("beads_apart_um", [3, 6])
def test_crowded_beads_on_faint_axons_are_no_speckle(beads_apart_um):
    rng, rows_um = np.random.default_rng(0), np.arange(10, 91, 7)
    beads = np.zeros(X_UM.shape)
    for y in rows_um:
        columns_um = np.arange(11, 89, beads_apart_um)
        columns_um = columns_um + rng.uniform(-0.5, 0.5, len(columns_um))
        beads[int(y / PIXEL_UM), (columns_um / PIXEL_UM).astype(int)] = 1500
    threads = sum(line(10 + 1j * y, 90 + 1j * y, 22, 0.35) for y in rows_um)
    axons = traced(threads + ndimage.gaussian_filter(beads, 1.3))
    assert axons.traces.length_um == pytest.approx(80 * len(rows_um), rel=0.03)
    assert not axons.findings


def test_the_beads_of_a_real_winding_axon_are_traced(public_data):
    stack = tifffile.imread(next(public_data.glob("microscopy/sub-biocytin/micr/*.tif")))
    mirrored = np.pad(stack, ((0, 0), (0, 384), (0, 384)), "symmetric")
    single, ninefold = (
        trace_axons(image, (0.1144, 0.1144), expects_dark=True) for image in (stack, mirrored)
    )
    assert single.traces.length_um > 40
    assert not voided(single)
    assert ninefold.traces.length_um == pytest.approx(9 * single.traces.length_um, rel=0.3)
    assert "speckle_left_out" not in codes(ninefold)


def test_speckle_on_a_black_ground_does_not_make_that_a_mask():
    stack = np.zeros((12, *X_UM.shape), np.uint8)
    specks = {"sigma_um": 0.4, "apart_um": 1.8, "height": 60, "is_blurred_in_depth": False}
    stack = with_specks(stack, np.random.default_rng(0), share=0.4, **specks)
    assert trace_axons(stack, SQUARE, is_sectioned=True).area_um2 == pytest.approx(99**2)


def test_an_unstable_depth_leaves_the_length_in_the_plane():
    findings = list(CHECKS.judge({"threshold_swing": 0.12, "depth_swing": 0.3}))
    assert [CHECKS.voiding(finding) for finding in findings] == [[], [DEPTH]]
    (finding,) = CHECKS.judge({"threshold_swing": 0.2})
    assert CHECKS.voiding(finding) == [LENGTHS]
