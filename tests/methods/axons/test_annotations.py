"""Scale bars and lettering are left out, and axons never are."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from bidsapp.methods.axons import AxonSettings, trace_axons
from bidsapp.methods.axons._annotations.lettering import _may_step_to_ink
from bidsapp.methods.axons._annotations.scale_bars import _has_run
from bidsapp.methods.axons._annotations.search import find_annotations
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section

SQUARE = (PIXEL_UM, PIXEL_UM)
FONT = font_manager.findfont("DejaVu Sans")


@pytest.fixture(scope="module")
def bright():
    return 255 - simulate_section(500, has_dust=False, core_um=0, seed=3).image


def written(image, corner, text, size, ink, is_smooth=True):
    canvas = Image.new("L", image.shape[::-1])
    pen = ImageDraw.Draw(canvas)
    pen.fontmode = "L" if is_smooth else "1"
    pen.text(corner, text, 255, ImageFont.truetype(FONT, size))
    share = np.asarray(canvas) / 255
    return (image * (1 - share) + ink * share).round().astype(image.dtype)


def annotations_in(image):
    return find_annotations(image.reshape(-1, *image.shape[-2:]), SQUARE)


def length_um(image, **how):
    return trace_axons(image, SQUARE, **how).traces.length_um


@given(
    st.integers(0, 280),
    st.integers(0, 280),
    st.integers(1, 14),
    st.integers(45, 200),
    st.sampled_from([0, 200, 255]),
    st.booleans(),
)
def test_a_bar_is_found_wherever_it_lies(bright, top, left, thickness, length, ink, is_upright):
    image = bright.copy()
    image[top : top + thickness, left : left + length] = ink
    box = (top, left, top + thickness, left + length)
    if is_upright:
        image, box = image.T, (box[1], box[0], box[3], box[2])
    assert [(drawing.kind, drawing.box) for drawing in annotations_in(image)] == [
        ("scale bar", box)
    ]


@pytest.mark.parametrize(
    ("size", "is_smooth", "convert", "is_dark"),
    [
        (12, True, lambda image: image, False),
        (18, False, lambda image: image.astype(np.uint16) * 16, False),
        (30, True, lambda image: image.astype(np.float32) / 255, False),
        (18, True, lambda image: 255 - image, True),
    ],
)
def test_a_bar_and_its_caption_add_no_length(bright, size, is_smooth, convert, is_dark):
    clean = np.pad(bright, ((0, 70), (0, 0)))
    clean[-70:] = np.random.default_rng(0).normal(np.median(bright[-1]), 2.5, (70, 500)).round()
    image = written(clean, (350, 515), "50 µm", size, 255, is_smooth)
    image[555:559, 320:475] = 255
    axons = trace_axons(convert(image), SQUARE, expects_dark=is_dark)
    assert [drawing.kind for drawing in axons.annotations] == ["scale bar", "lettering"]
    assert axons.traces.length_um == pytest.approx(length_um(clean), rel=0.02)
    assert [(finding.code, finding.is_warning) for finding in axons.findings] == [
        ("annotations_left_out", False)
    ]
    assert "scale bar of 50.0 µm" in axons.findings[0].message


@pytest.mark.parametrize("order", ["C", "F"])
def test_only_rows_with_a_run_are_searched_for_bars(bright, order):
    image = bright[:100, :69].astype(np.float32, order=order)
    for left in range(50):
        image[2 * left, left : left + 20] = 255
    assert np.flatnonzero(_has_run(image)).tolist() == list(range(0, 100, 2))


def test_only_rows_that_step_to_the_ink_are_searched_for_letters(bright):
    image = written(bright, (350, 300), "50 µm", 12, 255).astype(np.float32)
    is_searched = np.array([_may_step_to_ink(line, 255.0, 230.0) for line in image])
    is_full = (image[:, 2:] == 255) & (image[:, :-2] < 255 - 0.15 * 230)
    is_smoothed = (image[:, 2:] >= 255 - 0.2 * 230) & (np.abs(np.diff(image)[:, 1:]) >= 0.4 * 230)
    assert (is_searched == (is_full | is_smoothed).any(axis=1)).all()
    assert 5 <= is_searched.sum() < 50


def test_the_setting_keeps_a_bar(bright):
    image = bright.copy()
    image[480:484, 120:275] = 255
    kept_um = length_um(image, settings=AxonSettings(annotations="keep"))
    assert kept_um - length_um(image) == pytest.approx(50, abs=8)


@pytest.mark.parametrize(
    ("corner", "text", "size"),
    [((20, 10), "A", 48), ((180, 240), "Layer 4", 20), ((9, 9), "GFP", 16)],
)
def test_lettering_needs_no_bar(bright, corner, text, size):
    image = written(bright, corner, text, size, 255)
    (drawing,) = annotations_in(image)
    rows, columns = np.nonzero(image.astype(int) - bright > 60)
    assert drawing.box == pytest.approx(
        (rows.min(), columns.min(), rows.max() + 1, columns.max() + 1), abs=1
    )


def test_ticks_belong_to_their_bar(bright):
    image = bright.copy()
    image[450:453, 100:250] = image[440:463, 100:103] = image[440:463, 247:250] = 255
    assert [drawing.box for drawing in annotations_in(image)] == [(440, 100, 463, 250)]


@pytest.mark.parametrize(("planes", "ink"), [(slice(None), 255), (0, 255), (2, 0)])
def test_a_bar_may_be_in_any_planes_of_a_stack(bright, planes, ink):
    stack = np.array([bright, bright[::-1], bright.T])
    stack[planes, 30:35, 40:140] = ink
    assert [drawing.box for drawing in annotations_in(stack)] == [(30, 40, 35, 140)]


def test_bands_leave_no_seams(bright, monkeypatch):
    image = written(np.tile(bright // 4, (4, 1)), (60, 766), "20 µm", 24, 255)
    image[798:804, 50:200] = image[1400:1900, 450:455] = 255
    whole = {(drawing.kind, drawing.box) for drawing in annotations_in(image)}
    monkeypatch.setattr("bidsapp.methods.axons._annotations.search._BAND_VALUES", 1)
    assert {(drawing.kind, drawing.box) for drawing in annotations_in(image)} == whole
    assert sorted(kind for kind, _ in whole) == ["lettering", "scale bar", "scale bar"]


def test_a_smoothed_bar_is_left_out_only_with_a_caption(bright):
    image = bright.copy()
    image[449:455, 99:251], image[450:454, 100:250] = 150, 255
    (finding,) = trace_axons(image, SQUARE).findings
    assert (finding.code, finding.is_warning) == ("possible_scale_bar", True)
    image = written(image, (140, 460), "50 µm", 18, 255)
    assert [drawing.kind for drawing in annotations_in(image)] == ["scale bar", "lettering"]


@settings(max_examples=60)
@given(
    st.integers(1, 8),
    st.floats(0.7, 2.5),
    st.sampled_from([0.8, 1.5, 3, 10]),
    st.sampled_from([0, 0.5, 4]),
    st.booleans(),
)
def test_a_straight_saturated_axon_is_kept(width, blur, gain, noise, is_upright):
    image = np.zeros((80, 300))
    image[40 : 40 + width, 30:270] = 1
    image = ndimage.gaussian_filter(image, blur)
    image = 255 * gain * image / image.max() + np.random.default_rng(0).normal(
        5, noise, image.shape
    )
    image = image.clip(0, 255).round().astype(np.uint8)
    assert not annotations_in(image.T if is_upright else image)


@pytest.mark.parametrize("shrink", [1, 2, 3])
def test_saturated_and_thresholded_sections_are_kept(shrink):
    image = 255.0 - simulate_section(900, um_per_um2=0.04, seed=shrink).image
    image = (image - ndimage.uniform_filter(image, 60))[::shrink, ::shrink]
    for variant in (
        image,
        (8 * image + 30).clip(0, 255),
        (8 * image - 80).clip(0, 255),
        image > 15,
    ):
        assert not annotations_in(variant.astype(np.int16))


def test_real_micrographs_hold_no_annotation(public_data):
    paths = sorted(public_data.glob("microscopy/*/micr/*.tif"))
    assert paths
    for path in paths:
        image = tifffile.imread(path)
        stack = image[None, ..., 0] if image.shape[-1] == 3 else image
        plane = stack.max(axis=0)
        for variant in (stack, plane > 40, (4.0 * plane).clip(0, 255), plane[::2, ::2]):
            assert not annotations_in(variant), path.name
