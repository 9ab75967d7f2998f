"""Micrographs as laboratories store them: each gives its own values, a warning or a refusal."""

import numpy as np
import pytest
from PIL import Image

from bidsapp.errors import UserError
from tests.dataset.micrographs import (
    DEEP,
    NAME,
    STACK,
    mosaic,
    png,
    scene,
    series,
    tiff,
    warnings,
    whole,
)

PLANES, PLANE, OTHER = scene((6, 72, 56)), scene((72, 56)), scene((72, 56), 1)
COLOURED = np.stack([PLANES // 50, PLANES, 0 * PLANES], axis=-1)
RAMP = np.repeat(np.arange(256)[:, None], 3, axis=1)
MASK = np.uint8(np.indices(PLANE.shape)[1] < 20)


@pytest.fixture
def read(make_dataset):
    def opened(content, mask=None, **keys):
        def extension(content):
            return "png" if content[1:4] == b"PNG" else "ome.tif" if b"<OME" in content else "tif"

        files = {f"_FLUO.{extension(content)}": content}
        if mask:
            files[f"_excluded.{extension(mask)}"] = mask
            keys["ExclusionMask"] = f"{NAME}_excluded.{extension(mask)}"
        return mosaic(make_dataset, files, **keys)

    return opened


def cases(names, **by_name):
    return pytest.mark.parametrize(names, by_name.values(), ids=by_name)


def imagej(data, axes, per_unit=(4, 2), **metadata):
    return tiff(data, imagej=True, resolution=per_unit, metadata={"axes": axes, **metadata})


@cases(
    ("content", "keys"),
    series=(series(PLANES, compression="zlib"), DEEP),
    series_without_a_step=(series(PLANES), {}),
    series_in_colour=(series(COLOURED, photometric="rgb"), DEEP),
    series_with_a_thumbnail=(series([PLANE[::8, ::8], *PLANES]), DEEP),
    ome_images=(series(PLANES, ome=True), DEEP),
    pages=(series(PLANES, metadata=None), DEEP),
    frames=(imagej(PLANES, "TYX"), DEEP),
    frames_with_channels=(imagej(np.moveaxis(COLOURED, 3, 1), "TCYX"), DEEP),
    ome_frames=(tiff(PLANES, ome=True, metadata={"axes": "TYX"}), DEEP),
    channels_first=(tiff(np.moveaxis(COLOURED, 3, 0), metadata={"axes": "CZYX"}), DEEP),
    one_page_for_all=(tiff(PLANES, truncate=True), DEEP),
)
def test_planes_make_one_stack(read, content, keys):
    image = read(content, **keys)
    assert np.array_equal(whole(image), PLANES)
    assert not warnings(image)


@cases(
    "content",
    flagged=series([PLANE, (OTHER[::2, ::2], {"subfiletype": 1})]),
    unflagged=series([PLANE, PLANE[::2, ::2], PLANE[::4, ::4]]),
    without_a_header=series([PLANE, PLANE[::2, ::2]], metadata=None),
    thumbnail_first=series([OTHER[:12, :12], PLANE]),
    ome_levels=series([(PLANE, {"subifds": 1}), (PLANE[::2, ::2], {"subfiletype": 1})], ome=True),
    ome_label=series([PLANE, (OTHER[:40], {"metadata": {"Name": "label image"}})], ome=True),
)
def test_levels_and_thumbnails_are_no_images(read, content):
    assert np.array_equal(whole(read(content))[0], PLANE)


@cases(
    ("content", "keys", "message"),
    ome_fields=(series([PLANE, OTHER], ome=True), {}, "holds 2 separate images"),
    fields_with_a_step=(series([PLANE, OTHER]), DEEP, "holds 2 separate images"),
    smaller_field=(series([PLANE, OTHER[:36, :28]], metadata=None), {}, "holds 2 separate"),
    stacks=(
        series([PLANES] * 3, ome=True, metadata={"axes": "ZYX"}),
        DEEP,
        "holds 3 separate images",
    ),
    times=(imagej(PLANES, "TYX"), {}, "series of 6 times"),
    times_of_stacks=(imagej(PLANES.reshape(2, 3, 72, 56), "TZYX"), DEEP, "2 along time and 3"),
    unnamed_axes=(tiff(PLANES.reshape(2, 3, 72, 56)), DEEP, "2 along an unnamed axis"),
    depth_last=(tiff(PLANES.T, metadata={"axes": "XYZ"}), DEEP, "axes XYZ"),
    channels_last=(tiff(np.dstack([PLANE, OTHER])), {}, "do not hold rows and columns"),
    print_colours=(tiff(np.dstack([PLANE] * 4), photometric="separated"), {}, "SEPARATED"),
    no_samples=(
        tiff(PLANE).replace(b"\x15\1\3\0\1\0\0\0\1", b"\x15\1\3\0\1\0\0\0\0"),
        {},
        "not a readable image",
    ),
    complex_values=(tiff(PLANE.astype(np.complex64)), {}, "type complex64"),
    animation=(png(PLANE, save_all=True, append_images=[Image.fromarray(OTHER)]), {}, "of 2 im"),
    cut_imagej=(imagej(PLANES, "ZYX")[:10_000], DEEP, "not a readable image"),
    cut_pages=(series(PLANES, metadata=None)[:12_700], DEEP, "not a readable image"),
    ome_lacks_planes=(
        tiff(PLANES, ome=True, metadata={"axes": "ZYX"}).replace(b'SizeZ="6"', b'SizeZ="8"'),
        DEEP,
        "only 6 of the 8 pages",
    ),
    ome_omits_planes=(
        tiff(PLANES, ome=True, metadata={"axes": "ZYX"}).replace(b'SizeZ="6"', b'SizeZ="1"'),
        DEEP,
        "holds 6 images, but its header describes 1",
    ),
    step_in_nanometres=(tiff(PLANES), {"PixelSize": [0.25, 0.5, 500]}, "500 µm between planes"),
)
def test_what_is_not_one_image_is_refused(read, content, keys, message):
    with pytest.raises(UserError, match=message):
        read(content, **keys)


@pytest.mark.parametrize("channel", [0, 1])
def test_an_ome_image_may_keep_its_other_stains_in_other_files(read, channel):
    planes = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="6"><UUID FileName="{n}.ome.tif">{n}</UUID>'
        "</TiffData>"
        for n in (0, 1)
    )
    header = (
        f'<?xml version="1.0"?><OME UUID="{channel}"><Image><Pixels DimensionOrder="XYZCT" '
        f'SizeX="56" SizeY="72" SizeZ="6" SizeC="2" SizeT="1">{planes}</Pixels></Image></OME>'
    )
    image = read(tiff(PLANES, description=header, metadata=None), **DEEP)
    assert np.array_equal(whole(image), PLANES)


def test_planes_stored_as_channels_give_a_warning(read):
    assert "planes_as_channels" in warnings(read(imagej(PLANES, "CYX"), **DEEP))


CALIBRATED = {
    "imagej": imagej(PLANES, "ZYX", unit="micron", spacing=2),
    "imagej_escaped": imagej(PLANE, "YX", unit="\\u00B5m"),
    "imagej_nm": imagej(PLANE, "YX", (0.004, 0.002), unit="nm"),
    "centimetres": tiff(PLANE, resolution=(40_000, 20_000), resolutionunit="centimeter"),
    "inches": tiff(PLANE, resolution=(101_600, 50_800), resolutionunit="inch"),
    "tifffile": tiff(PLANE, resolution=(4, 2), metadata={"unit": "um"}),
    "png": png(PLANE, dpi=(101_600, 50_800)),
}


@pytest.mark.parametrize("content", CALIBRATED.values(), ids=CALIBRATED)
def test_a_calibration_must_agree_with_the_sidecar(read, content):
    assert not warnings(read(content, **DEEP))
    with pytest.raises(UserError, match=r"0.4 µm for Y, but .* gives 0.5 µm"):
        read(content, PixelSize=[0.25, 0.4])


def test_the_step_between_planes_must_agree_too(read):
    with pytest.raises(UserError, match=r"1 µm for Z, but the ImageJ calibration .* gives 2 µm"):
        read(CALIBRATED["imagej"], PixelSize=[0.25, 0.5, 1])


@pytest.mark.parametrize("dpi", [72, 96, 300, 2400])
@cases(
    "write",
    tags=lambda dpi: tiff(PLANE, resolution=(dpi, dpi), resolutionunit="inch"),
    imagej=lambda dpi: imagej(PLANE, "YX", (dpi, dpi), unit="inch"),
    imagej_pixels=lambda dpi: imagej(PLANE, "YX", (dpi, dpi), unit="pixel"),
    ome=lambda dpi: tiff(PLANE, ome=True, metadata={"PhysicalSizeX": 25_400 / dpi}),
    png=lambda dpi: png(PLANE, dpi=(dpi, dpi)),
)
def test_a_resolution_for_paper_is_no_calibration(read, write, dpi):
    image = read(write(dpi))
    assert (image.pixel_um, warnings(image)) == ((0.5, 0.25), [])


def test_the_pitch_of_a_sensor_only_gives_a_warning(read):
    content = tiff(PLANE, resolution=(1e4 / 6.5,) * 2, resolutionunit="centimeter")
    assert warnings(read(content)) == ["other_calibration"]


@cases(
    ("content", "expected", "is_negative"),
    floats=(tiff(1 - np.float32(PLANE) / 256, photometric="miniswhite"), PLANE / 256, True),
    bits=(tiff(PLANE > 128, photometric="miniswhite"), 255 * (PLANE <= 128), True),
    green_table=(png(PLANE, RAMP * (0, 1, 0)), PLANE, False),
    inverting_table=(png(~PLANE, RAMP[::-1]), PLANE, True),
    shuffled_palette=(png(PLANE * np.uint8(3), RAMP * 171 % 256), PLANE, False),
    tiff_palette=(
        tiff(
            PLANE * np.uint8(3), photometric="palette", colormap=np.uint16(RAMP.T * 171 % 256) * 257
        ),
        PLANE,
        False,
    ),
)
def test_values_rise_with_the_brightness_shown(read, content, expected, is_negative):
    image = read(content)
    assert np.array_equal(whole(image)[0], expected)
    assert image.is_negative == is_negative


@cases(
    "mask",
    white_is_zero=tiff(255 * MASK, photometric="miniswhite"),
    booleans=tiff(MASK > 0, photometric=None),
    floats=tiff(np.float32(MASK), photometric="miniswhite"),
    inverting_table=png(255 * MASK, RAMP[::-1]),
    green=png(np.dstack([0 * MASK, MASK, 0 * MASK])),
    on_a_transparent_ground=png(np.dstack([0 * MASK + 255, 255 * MASK])),
    last_plane=tiff(np.array([0 * MASK, MASK])),
)
def test_a_mask_is_its_stored_values(read, mask):
    image = read(tiff(PLANE), mask)
    assert np.array_equal(whole(image).mask[0], MASK)
    assert not warnings(image)


@cases(
    "mask",
    black_on_transparent=png(np.dstack([0 * MASK, 255 * MASK])),
    white_first=png(1 - MASK, [[255] * 3, [0] * 3]),
)
def test_an_unclear_mask_gives_a_warning(read, mask):
    assert warnings(read(tiff(PLANE), mask)) == ["unclear_mask"]


@cases(
    "content",
    grey=png(np.dstack([PLANE, 255 - 255 * MASK])),
    colour=png(np.dstack([PLANE] * 3 + [255 - 255 * MASK])),
    palette=png(np.where(MASK, 0, PLANE.clip(1)), RAMP, transparency=0),
    tiff=tiff(np.dstack([PLANE, 255 - 255 * MASK]), extrasamples=["unassalpha"]),
)
def test_what_is_transparent_is_not_analysed(read, content):
    band = whole(read(content))[0]
    assert np.array_equal(band.mask, MASK)
    assert np.abs(band.astype(int) - PLANE).max() <= 1


def test_a_fourth_stain_is_no_opacity(read):
    image = read(tiff(np.dstack([0 * STACK[0]] * 3 + [STACK[1]]), photometric="rgb"))
    assert image.channel == 3
    assert np.array_equal(whole(image), STACK[1:2])


@pytest.mark.parametrize("keys", [{}, {"ExclusionPolygons": [[[0, 0], [9, 0], [0, 9]]]}])
def test_an_orientation_tag_matters_where_places_are_given(read, keys):
    image = read(tiff(PLANE, extratags=[(274, "H", 1, 3)]), **keys)
    assert np.array_equal(whole(image).data[0], PLANE)
    (finding,) = (finding for finding in image.findings() if finding.code == "orientation_tag")
    assert finding.is_warning == bool(keys)


@pytest.mark.parametrize(
    ("second", "expected"), [("noise", []), ("bleed", []), ("other", ["channel_guessed"])]
)
def test_a_second_stain_makes_the_channel_a_guess(read, second, expected):
    lines, noise = np.zeros((200, 200)), np.random.default_rng(0).normal(30, 1, (2, 200, 200))
    lines[50:52, 20:180] = 150
    other = {"noise": 12 * (noise[1] - 30) + 40, "bleed": lines / 2, "other": lines.T / 2}[second]
    image = read(imagej(np.uint8(noise + np.array([other, lines])), "CYX"))
    assert (image.channel, warnings(image)) == (1, expected)
