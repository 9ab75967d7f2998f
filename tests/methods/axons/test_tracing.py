import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import euler_number

from benchmarks import axon_measures as measures
from bidsapp.methods.axons import (
    AxonSettings,
    Layout,
    half_contour_um,
    measure_pinwheel,
    trace_axons,
)
from bidsapp.methods.axons._tracing.filters import fuse, grey_dilation, grey_erosion
from bidsapp.methods.axons._tracing.thinning import thin
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section

SQUARE = (PIXEL_UM, PIXEL_UM)


@pytest.fixture(scope="module")
def section():
    return simulate_section()


@pytest.fixture(scope="module")
def axons(section):
    return trace_axons(section.image, SQUARE, expects_dark=True)


def drawn(points, shape, blur):
    image = np.zeros(shape)
    image[tuple(points.round().astype(int).T)] = 1
    image = ndimage.gaussian_filter(image, blur)
    return 20 + 100 * image / image.max() + np.random.default_rng(0).normal(0, 1, shape)


@pytest.mark.parametrize(("weights", "percent"), measures.ESTIMATORS.values())
def test_the_six_estimators_reproduce(weights, percent):
    assert measures.line_error_percent(weights) == pytest.approx(percent, abs=0.06)


@pytest.mark.parametrize("radius", [1, 2, 5, 8])
def test_extremes_are_scipys(radius):
    image = np.random.default_rng(radius).random((30, 7), np.float32)
    assert (
        grey_dilation(image > 0.97, radius) == ndimage.maximum_filter(image > 0.97, 2 * radius + 1)
    ).all()
    assert (grey_erosion(image, radius) == ndimage.minimum_filter(image, 2 * radius + 1)).all()


@pytest.mark.parametrize("shape", [(1, 90, 90), (25, 25, 25)])
def test_thinning_keeps_the_topology(shape):
    mask = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2) > 0.03
    lines = np.zeros(shape, bool)
    lines[tuple(thin(mask).T)] = True
    assert lines.sum() < 0.4 * mask.sum()
    assert not (lines & ~mask).any()
    assert euler_number(lines, 3) == euler_number(mask, 3)
    assert ndimage.label(lines, np.ones((3, 3, 3)))[1] == ndimage.label(mask, np.ones((3, 3, 3)))[1]


def test_simulated_length_is_found(section, axons):
    assert axons.traces.length_um == pytest.approx(section.length_um, rel=0.03)
    assert not [finding for finding in axons.findings if finding.is_warning]


def test_brosers_chain_gives_the_length_that_it_always_gave(section):
    settings = AxonSettings(method="broser")
    axons = trace_axons(section.image, SQUARE, expects_dark=True, settings=settings)
    assert axons.traces.length_um == pytest.approx(3969.1, rel=1e-3)
    assert (axons.length_range_um, axons.cell_bodies) == (None, None)


@pytest.mark.parametrize("has_dust", [False, True])
def test_a_section_without_axons_has_no_length(section, has_dust):
    empty = simulate_section(um_per_um2=0, has_dust=has_dust, core_um=30 * has_dust)
    assert (
        trace_axons(empty.image, SQUARE, expects_dark=True).traces.length_um
        < section.length_um / 100
    )


def test_tiles_leave_no_seams(section, monkeypatch):
    part, lengths_um = section.image[:700, :700], []
    for size in (768, 256):
        monkeypatch.setattr("bidsapp.methods.axons._tracing.tiles._TILE", size)
        lengths_um.append(trace_axons(part, SQUARE, expects_dark=True).traces.length_um)
    assert lengths_um[1] == pytest.approx(lengths_um[0], rel=0.002)


def test_the_image_overrules_the_expected_polarity(section, axons):
    inverted = trace_axons(255 - section.image, SQUARE, expects_dark=True)
    assert (inverted.polarity, inverted.findings[0].code) == ("bright", "unexpected_polarity")
    assert inverted.traces.length_um == pytest.approx(axons.traces.length_um, rel=0.005)


def test_pixels_need_not_be_square():
    # 60 µm down and 80 µm across; swapped axes would give 134 µm.
    image = drawn(np.linspace((30, 30), (150, 430), 900), (180, 460), (1.2, 3))
    assert trace_axons(image, (0.5, 0.2)).traces.length_um == pytest.approx(100, rel=0.03)


@pytest.mark.parametrize(("gap_um", "length_um"), [(0, 54), (6, 60)])
def test_a_gap_is_bridged(gap_um, length_um):
    points = np.linspace((20, 20), (20, 140), 241)
    image = drawn(points[np.abs(points[:, 1] - 80) > 6], (40, 160), 1.2)
    axons = trace_axons(image, (0.5, 0.5), settings=AxonSettings(gap_um=gap_um))
    assert axons.traces.length_um == pytest.approx(length_um, abs=2.5)


def test_a_helix_has_its_length_in_depth():
    turn = np.linspace(0, 2 * np.pi, 2000)
    points = np.column_stack(
        [5 + 8 * turn, 60 + 36 * np.sin(turn), 60 + 36 * np.cos(turn) - 3 * turn]
    )
    spacing_um = np.array([1.0, 0.33, 0.33])
    true_um = np.linalg.norm(np.diff(points * spacing_um, axis=0), axis=1).sum()
    axons = trace_axons(
        drawn(points, (60, 120, 120), (1, 1.5, 1.5)), (0.33, 0.33), plane_step_um=1.0
    )
    assert axons.traces_3d.length_um == pytest.approx(true_um, rel=0.05)
    assert axons.traces_3d.length_um > 1.15 * axons.traces.length_um


@pytest.mark.parametrize(("jump", "codes"), [(0, []), (14, ["lost_in_depth"])])
def test_traces_that_fall_apart_in_depth_give_a_warning(jump, codes):
    # Pieces of 4 µm make one line from above. At two depths, each is too short to be kept.
    columns = np.arange(10, 130)
    beaded = np.column_stack([5 + jump * (columns // 8 % 2), 0 * columns + 60, columns])
    steep = np.linspace((3, 20, 10), (56, 20, 130), 500)
    axons = trace_axons(
        drawn(np.vstack([beaded.repeat(4, 0), steep]), (60, 80, 140), 1.2),
        (0.5, 0.5),
        plane_step_um=2.0,
        is_sectioned=True,
        settings=AxonSettings(gap_um=0),
    )
    assert [finding.code for finding in axons.findings] == codes


def test_fusion_takes_the_plane_in_focus():
    sharp = drawn(np.linspace((20, 0), (20, 39), 80), (40, 40), 1.5).astype(np.float32)
    planes = np.stack([ndimage.gaussian_filter(sharp, 6) + 150, sharp])
    assert fuse(planes, 0.33, 1.0)[20] == pytest.approx(sharp[20], abs=0.1)


@pytest.mark.parametrize(
    ("axis", "clockwise", "sector"), [(0, False, 3), (0, True, 20), (90, False, 21)]
)
def test_a_ray_falls_into_its_sector(axis, clockwise, sector):
    # Up and to the right on the screen, at 52°.
    heading = np.array([-np.sin(np.radians(52)), np.cos(np.radians(52))])
    image = drawn(250 + np.linspace(20, 240, 600)[:, None] * heading, (500, 500), 1.3)
    square_um = np.array([(125, 125), (250, 125), (250, 0), (125, 0)])
    layout = Layout(
        centre_um=(125.25, 125.25),
        axis_degrees=axis,
        clockwise=clockwise,
        barrels_um={"D2": square_um},
    )
    settings = AxonSettings(segments={"near": [15 * sector - 10, 15 * sector + 25, 0, 50]})
    wheel = measure_pinwheel(trace_axons(image, (0.5, 0.5)), layout, settings)
    assert wheel.length_um[:3, sector] == pytest.approx([40, 50, 20], abs=1.5)
    assert wheel.length_um.sum() == wheel.length_um[:, sector].sum()
    assert wheel.segments["near"]["length_um"] == pytest.approx(wheel.length_um[0, sector])
    assert wheel.barrels["D2"] == pytest.approx({"length_um": 110, "area_um2": 125**2}, rel=0.03)


def test_cells_sum_to_the_whole(section, axons):
    wheel = measure_pinwheel(axons, Layout(centre_um=section.centre_um))
    assert wheel.length_um.sum() == pytest.approx(axons.traces.length_um, rel=1e-6)
    assert wheel.area_um2.sum() == pytest.approx((1600 * PIXEL_UM) ** 2, rel=1e-5)
    assert wheel.area_um2[3] == pytest.approx(np.pi * (200**2 - 150**2) / 24, rel=0.04)
    assert wheel.fourier[0].real / 24**0.5 == pytest.approx(wheel.contour_um.mean())


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_a_contour_holds_its_share(section, axons, share):
    settings = AxonSettings(ring_um=10, contour_share=share)
    wheel = measure_pinwheel(axons, Layout(centre_um=section.centre_um), settings)
    assert np.array_equal(wheel.contour_um, half_contour_um(wheel.length_um, 10, share)[0])
    assert half_contour_um(np.ones((10, 24)), 50, share)[0] == pytest.approx(500 * share)


def test_contour_leaves_equal_length_outside():
    length_um = np.ones((10, 24))
    length_um[:, 0], length_um[:, 1] = 2, 0
    radii_um, is_clamped = half_contour_um(length_um, 50)
    assert radii_um[:3] == pytest.approx([375, 0, 250])
    assert np.flatnonzero(is_clamped).tolist() == [1]
