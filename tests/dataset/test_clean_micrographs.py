"""Sound micrographs of unusual kinds, which the reader must take as they are."""

import numpy as np
import pytest

from tests.dataset.micrographs import DEEP, mosaic, place, png, scene, tiff, warnings, whole

PLANES = scene((6, 72, 56))


def codes(image):
    return {finding.code for finding in image.findings()} - {"no_centre"}


def stains(planes):
    return tiff(planes, imagej=True, metadata={"axes": "CYX"})


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (tiff(np.dstack(PLANES[:3]), photometric="rgb"), DEEP),
        (stains(PLANES[:4]), DEEP),
        (stains(PLANES), {}),
    ],
    ids=["colours with a thickness", "four stains with a thickness", "six stains"],
)
def test_true_channels_are_not_taken_for_planes(make_dataset, content, keys):
    image = mosaic(make_dataset, {"_FLUO.tif": content}, 2, **keys)
    assert np.array_equal(whole(image), PLANES[2:3])
    assert not codes(image)


def test_three_grey_planes_are_not_taken_for_colours(make_dataset):
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(PLANES[:3])}, **DEEP)
    assert np.array_equal(whole(image), PLANES[:3])
    assert not codes(image)


@pytest.mark.parametrize(
    ("size_um", "planes"),
    [
        ([0.3, 0.3, 0.3], 6),
        ([0.5, 0.5, 0.2], 6),
        ([0.5, 0.25, 1], 6),
        ([0.25, 0.5, 0.5], 6),
        ([1, 0.3, 0.3], 1),
    ],
)
def test_an_unusual_pixel_size_keeps_its_order(make_dataset, size_um, planes):
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(PLANES[:planes])}, PixelSize=size_um)
    assert image.pixel_um == (size_um[1], size_um[0])
    assert image.plane_step_um == (size_um[2] if planes > 1 else None)
    assert not codes(image)


def test_a_sparse_faint_stain_is_chosen_over_a_bright_even_one(make_dataset):
    channels = np.random.default_rng(0).normal(0, 1, (3, 120, 120))
    channels[:2] += np.reshape([200, 20], (2, 1, 1))
    channels[0] += np.linspace(0, 40, 120)
    channels[1, 50:52, 20:100] += 25
    channels[2] = 0
    image = mosaic(make_dataset, {"_FLUO.tif": stains(np.uint8(channels))})
    assert (image.channel, codes(image)) == (1, set())


def test_grey_that_is_stored_as_colours_is_no_guess(make_dataset):
    plane = np.uint8(np.random.default_rng(0).normal(20, 1, (120, 120)))
    plane[50:52] = 200
    image = mosaic(make_dataset, {"_FLUO.png": png(np.dstack([plane] * 3))})
    assert np.array_equal(whole(image)[0], plane)
    assert not codes(image)


def test_an_opaque_alpha_hides_nothing(make_dataset):
    colours = np.dstack([*PLANES[:3], 0 * PLANES[0] + 255])
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(colours, photometric="rgb")}, 1)
    assert np.array_equal(whole(image).filled(0), PLANES[1:2])


def test_a_turned_chunk_is_not_taken_to_be_scaled(make_dataset):
    # The matrix's diagonal repeats PixelSize, but only as the cosine of its turn.
    cosine, sine = 0.5, 0.75**0.5
    keys = place([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]) | {"PixelSize": [0.5, 0.5]}
    image = mosaic(make_dataset, {"_chunk-1_FLUO.tif": tiff(PLANES[0])}, **keys)
    assert whole(image).count() == pytest.approx(PLANES[0].size, rel=0.02)
    assert (image.pixel_um, codes(image)) == ((0.5, 0.5), set())


def test_chunks_that_differ_in_focus_make_no_stack(make_dataset):
    files = {}
    for number, left in enumerate((0, 20)):
        matrix = np.eye(4)
        matrix[:3, 3] = 0.25 * left, 0, 7 * number
        files[f"_chunk-{number}_FLUO.tif"] = tiff(PLANES[0, :, left : left + 36])
        files[f"_chunk-{number}_FLUO.json"] = place(matrix)
    image = mosaic(make_dataset, files, **DEEP)
    assert np.array_equal(whole(image), PLANES[:1])
    assert not codes(image)


def test_a_centre_near_the_corner_is_not_taken_for_millimetres(make_dataset):
    keys = {"PixelSize": [2.5e-4, 5e-4], "PixelSizeUnits": "mm", "PinWheelCentre": [0.5, 0.5]}
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(PLANES[0])}, **keys)
    assert image.anatomy.layout.centre_um == [0.5, 0.5]
    assert "centre_outside" not in warnings(image)
