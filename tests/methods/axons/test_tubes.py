"""Only axons count: each once, and nothing else."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import axon_measures as measures
from bidsapp.methods.axons import AxonSettings, Layout, trace_axons
from bidsapp.methods.axons._measures.arbor import sholl_profile, stem_body
from bidsapp.methods.axons._tracing.scales import shape_at
from bidsapp.phantoms.confocal import FAULTS, SPACING_UM, simulate_arbor

PIXEL_UM = 0.33
SQUARE = (PIXEL_UM, PIXEL_UM)
Y_UM, X_UM = (np.indices((300, 300)) + 0.5) * PIXEL_UM


def line(start, end, height=100, blur_um=0.5, radius_um=0):
    """The ends are x + iy in micrometres."""
    points = X_UM + 1j * Y_UM
    along = np.clip(((points - start) / (end - start)).real, 0, 1)
    beyond_um = np.maximum(np.abs(points - start - along * (end - start)) - radius_um, 0)
    return height * np.exp(-0.5 * (beyond_um / blur_um) ** 2)


def traced(image, **settings):
    noisy = 20 + image + np.random.default_rng(0).normal(0, 2, image.shape)
    return trace_axons(noisy, SQUARE, settings=AxonSettings(**settings))


def counts(axons):
    return len(axons.arbor.branch_points_um), len(axons.arbor.tips_um)


def warnings(axons):
    return [finding.code for finding in axons.findings if finding.is_warning]


@pytest.fixture(scope="module")
def arbor():
    return simulate_arbor((28, 200, 200), branches=6, seed=3)


def test_the_shape_is_that_of_numpys_eigenvalues():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(9, 9, 9)), 1)
    image = image.astype(np.float32)
    at = int(
        np.ravel_multi_index(
            np.add(np.unravel_index(image[1:-1, 1:-1, 1:-1].argmax(), (7,) * 3), 1), image.shape
        )
    )
    cube = image.ravel()[at + np.tensordot((81, 9, 1), np.indices((3, 3, 3)) - 1, 1)].astype(float)
    hessian = np.array([np.gradient(slope) for slope in np.gradient(cube)])[..., 1, 1, 1]
    np.fill_diagonal(hessian, [np.diff(cube, 2, n).squeeze()[1, 1] for n in range(3)])
    least, middle, along = np.linalg.eigvalsh(hessian)
    measured = shape_at(image.ravel(), at, (at - 81, at + 81), 9, 1, (1.0, 1.0, 0.0))
    assert measured[:2] == pytest.approx((np.sqrt(least * middle), along), rel=1e-4)


def test_a_saturated_trunk_and_its_faint_branches_give_one_line_each(arbor):
    axons = measures.trace_confocal(arbor.image, SPACING_UM[1])
    segments = measures.segments_of(axons) - (PIXEL_UM / 2, PIXEL_UM / 2, 0)
    assert axons.traces_3d.length_um == pytest.approx(
        measures.length_of(arbor.segments_um), rel=0.05
    )
    assert measures.share_near(arbor.segments_um, segments) > 0.95
    assert measures.share_near(segments, arbor.segments_um) > 0.95
    assert counts(axons) == pytest.approx((6, 8), abs=1)
    assert not warnings(axons)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_adds_no_length(arbor, name):
    def spoilt(stack):
        count = {"count": 1} if name == "cell bodies" else {}
        image = FAULTS[name](stack, np.random.default_rng(0), **count)
        return measures.trace_confocal(image, SPACING_UM[1]).traces_3d.length_um

    true_um = measures.length_of(arbor.segments_um)
    assert spoilt(arbor.image) == pytest.approx(true_um, rel=0.1)
    assert spoilt(np.zeros_like(arbor.image)) < 0.02 * true_um


@pytest.mark.parametrize("radius_um", [0, 1, 1.8])
def test_width_does_not_change_the_length(radius_um):
    axons = traced(line(15 + 20j, 85 + 70j, radius_um=radius_um))
    assert axons.traces.length_um == pytest.approx(
        abs(70 + 50j), abs=2.5 + 2 * radius_um
    )  # round ends
    assert counts(axons) == (0, 2)


def test_uneven_light_and_a_band_are_no_cell_bodies():
    assert traced(line(50 + 50j, 51 + 50j, 40, 15) + line(10 + 10j, 90 + 10j)).cell_bodies == ()
    assert traced(line(15 + 20j, 85 + 70j, radius_um=3)).cell_bodies == ()


def test_a_faint_branch_counts_beside_a_bright_one():
    axons = traced(np.maximum(line(10 + 50j, 90 + 50j, 220), line(50 + 50j, 70 + 80j, 14)))
    assert axons.traces.length_um == pytest.approx(80 + abs(20 + 30j), rel=0.03)
    assert counts(axons) == (1, 3)


@pytest.mark.parametrize("degrees", [20, 50, 90])
@pytest.mark.parametrize("height", [30, 100])
def test_a_crossing_is_no_branch(degrees, height):
    arm = 40 * np.exp(1j * np.radians(degrees))
    axons = traced(line(10 + 50j, 90 + 50j) + line(50 + 50j - arm, 50 + 50j + arm, height))
    assert axons.traces.length_um == pytest.approx(160, rel=0.02)
    assert counts(axons) == (0, 4)


def test_an_axon_between_two_others_is_no_crossing():
    rails = np.maximum(line(10 + 40j, 90 + 40j), line(10 + 55j, 90 + 55j))
    axons = traced(np.maximum(rails, line(50 + 40j, 50 + 55j)))
    assert axons.traces.length_um == pytest.approx(175, rel=0.02)
    assert counts(axons) == (2, 4)


def test_a_stack_within_one_blur_loses_no_axon():
    planes = 20 + line(15 + 20j, 85 + 70j) + np.random.default_rng(0).normal(0, 2, (3, *X_UM.shape))
    axons = measures.trace_confocal(planes, PIXEL_UM)
    assert axons.traces_3d.length_um == pytest.approx(abs(70 + 50j), rel=0.04)
    assert not warnings(axons)


def test_beads_are_followed_through_a_stack():
    # The thread between the beads zigzags, so ends do not face each other.
    corners = np.array([(8 + 1.5 * n, 14 + 2 * (n % 2), 5 + 3.5 * n) for n in range(9)])
    thread = np.concatenate([np.linspace(*pair, 40) for pair in pairwise(corners)])
    dye = np.zeros((30, 90, 120))
    np.add.at(dye, tuple((thread / SPACING_UM).round().astype(int).T), 40)
    np.add.at(dye, tuple((corners / SPACING_UM).round().astype(int).T), 4000)
    stain = ndimage.gaussian_filter(dye, (1, 1.3, 1.3))
    image = 220 - stain + np.random.default_rng(0).normal(0, 2, dye.shape)
    true_um = np.linalg.norm(np.diff(corners, axis=0), axis=1).sum()
    followed, broken = (
        trace_axons(
            image, SQUARE, plane_step_um=1, expects_dark=True, settings=AxonSettings(gap_um=gap)
        )
        for gap in (6, 0)
    )
    assert followed.traces_3d.length_um == pytest.approx(true_um, rel=0.1)
    assert counts(followed) == (0, 2)
    assert broken.traces_3d.length_um < true_um / 2


@pytest.mark.parametrize("kind", ["correlated", "growing"])
def test_noise_is_not_traced_and_hides_no_axon(kind):
    rng, axon = np.random.default_rng(0), line(12 + 10j, 12 + 90j, 25)
    if kind == "correlated":
        image = 100 + axon + 25 * ndimage.gaussian_filter(rng.normal(size=axon.shape), 2.5)
    else:
        image = rng.poisson(axon + (X_UM / 2) ** 2 + 5)
    assert trace_axons(image, SQUARE).traces.length_um == pytest.approx(80, rel=0.04)


def test_a_cell_body_is_left_out_and_becomes_the_sholl_centre():
    ways = np.exp(1j * np.radians([10, 130, 250]))
    image = np.max([line(50 + 45j, 50 + 45j + 35 * way) for way in ways], axis=0)
    for centre in (50 + 45j, 85 + 85j):
        image = np.maximum(image, line(centre, centre + 0.1, 150, radius_um=7))
    axons = traced(image)
    assert [body.diameter_um for body in axons.cell_bodies] == pytest.approx([15, 15], abs=2)
    assert 3 * 22 < axons.traces.length_um < 3 * 28
    assert counts(axons) == (0, 3)
    centre_um = stem_body(axons.arbor, axons.cell_bodies).centre_um
    assert centre_um[:2] == pytest.approx((50, 45), abs=1)
    sholl = sholl_profile(axons.traces.points_um, axons.traces.steps, centre_um, 15)
    assert (sholl.radii_um.tolist(), sholl.crossings.tolist()) == ([15, 30, 45], [3, 3, 0])
    assert traced(image, cell_bodies="keep").cell_bodies is None


def test_an_end_at_the_edge_is_no_tip():
    assert counts(traced(line(-10 + 30j, 60 + 50j))) == (0, 1)


def test_a_half_circle_has_its_tortuosity_and_a_line_its_direction():
    ring = 100 * np.exp(-0.5 * ((np.hypot(X_UM - 50, Y_UM - 30) - 35) / 0.5) ** 2)
    arbor = traced(ring * (Y_UM > 30)).arbor
    assert arbor.lengths_um / arbor.chords_um == pytest.approx([np.pi / 2], rel=0.02)
    assert abs(arbor.moments_um.sum()) < 0.03 * arbor.lengths_um.sum()
    # Up and to the right on the screen, at 30°.
    arbor = traced(line(10 + 70j, 10 + 70j + 80 * np.exp(-1j * np.pi / 6))).arbor
    for axis, clockwise, degrees in ((0, False, 30), (50, False, -20), (50, True, 20)):
        layout = Layout(centre_um=(0, 0), axis_degrees=axis, clockwise=clockwise)
        directions = np.angle(layout.upright_doubled(arbor.moments_um), deg=True) / 2
        assert directions == pytest.approx([degrees], abs=1)


def test_a_length_that_hangs_on_the_threshold_has_a_wide_range_and_a_warning():
    faint = sum(line(10 + 1j * y, 90 + 1j * y, 1 + y / 25) for y in range(20, 95, 8))
    axons = traced(faint + line(10 + 10j, 90 + 10j, 60))
    low_um, high_um = axons.length_range_um
    assert low_um < axons.traces.length_um < high_um
    assert high_um > 1.2 * low_um
    assert "unstable_length" in warnings(axons)


def test_short_fragments_give_a_warning():
    axons = traced(
        sum(line(x + 1j * y, x + 12 + 1j * y) for x in (10, 40, 70) for y in (20, 50, 80))
    )
    assert warnings(axons) == ["fragmented_axons"]
