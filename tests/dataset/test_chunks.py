"""Chunks come together as their matrices say, in the plane and in depth."""

import itertools
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bidsapp.errors import UserError
from tests.dataset.micrographs import DEEP, mosaic, place, scene, tiff, warnings, whole

VOLUME = scene((8, 30, 40))
SIZE_UM = np.array(DEEP["PixelSize"])


def chunks(*parts):
    files = {}
    for number, (data, keys) in enumerate(parts):
        files |= {f"_chunk-{number}_FLUO.tif": tiff(data), f"_chunk-{number}_FLUO.json": keys}
    return files


def moved(x=0, y=0, z=0, scale=(1, 1, 1)):
    matrix = np.diag([*scale, 1.0])
    matrix[:3, 3] = x, y, z
    return place(matrix)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.tuples(st.integers(2, 38), st.integers(2, 28), st.integers(2, 6)),
    st.lists(st.tuples(*[st.booleans()] * 3), min_size=8, max_size=8),
    st.permutations("XYZ"),
    st.sampled_from([("um", 1), ("nm", 1e3), ("mm", 1e-3)]),
    st.booleans(),
)
def test_a_volume_that_was_cut_up_comes_back(make_dataset, cuts, flips, axes, unit, acts_on_pixels):
    shutil.rmtree(make_dataset({}))
    order, size, parts = [*map("XYZ".index, axes), 3], SIZE_UM * unit[1], []
    spans = [((0, cut), (cut, end)) for cut, end in zip(cuts, VOLUME.shape[::-1], strict=True)]
    for box, flip in zip(itertools.product(*spans), flips, strict=True):
        data = np.flip(
            VOLUME.T[tuple(slice(*limits) for limits in box)], np.flatnonzero(flip).tolist()
        ).T
        matrix = np.diag([*np.where(flip, -1, 1) * (size if acts_on_pixels else 1), 1.0])
        matrix[:3, 3] = (np.array(box)[range(3), np.int8(flip)] + (400, -200, 5)) * size
        parts.append((data, place(matrix[np.ix_(order, order)], axes)))
    image = mosaic(make_dataset, chunks(*parts), PixelSize=size.tolist(), PixelSizeUnits=unit[0])
    assert np.array_equal(whole(image), VOLUME)
    assert not whole(image).mask.any()
    assert [*image.origin_um, image.depth_um, image.plane_step_um] == pytest.approx(
        [100, -100, 10, 2]
    )
    assert not warnings(image)


def test_a_lone_chunk_lies_in_the_samples_frame(make_dataset):
    keys = moved(110, 200, 30, (-1, 1, 1)) | {"PinWheelCentre": [102, 205]}
    image = mosaic(make_dataset, chunks((VOLUME, keys)), **DEEP)
    assert np.array_equal(whole(image), VOLUME[..., ::-1])
    assert [*image.origin_um, image.depth_um] == [100, 200, 30]
    assert image.anatomy.layout.centre_um == [2, 5]


def test_a_quarter_turn_swaps_the_edges_of_a_pixel(make_dataset):
    image = mosaic(make_dataset, chunks((VOLUME[0], place([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]))))
    assert np.array_equal(whole(image)[0], np.rot90(VOLUME[0]))
    assert image.pixel_um == (0.25, 0.5)


@pytest.mark.parametrize(("size", "expected"), [(1, []), (0.5, ["chunks_scaled"])])
def test_a_scale_multiplies_the_pixel_size(make_dataset, size, expected):
    files = chunks(
        (VOLUME[:, :10], moved(scale=(1, 2, 3))),
        (VOLUME[:, 10:], moved(y=20 * size, scale=(1, 2, 3))),
    )
    image = mosaic(make_dataset, files, PixelSize=[size] * 3)
    assert np.array_equal(whole(image), VOLUME)
    assert (image.pixel_um, image.plane_step_um) == ((2 * size, size), 3 * size)
    assert warnings(image) == expected


@pytest.mark.parametrize("keys", [{}, DEEP])
def test_single_planes_above_one_another_are_a_stack(make_dataset, keys):
    files = chunks(*((VOLUME[n], moved(z=3 * n)) for n in (2, 0, 1)))
    image = mosaic(make_dataset, files, **keys)
    assert np.array_equal(whole(image), VOLUME[:3])
    assert image.plane_step_um == 3


def test_single_planes_side_by_side_are_one_whatever_their_focus(make_dataset):
    files = chunks((VOLUME[0, :, :20], moved(z=7)), (VOLUME[0, :, 20:], moved(5, z=19)))
    assert np.array_equal(whole(mosaic(make_dataset, files, **DEEP)), VOLUME[:1])


def test_a_short_stack_is_filled_with_its_background(make_dataset):
    volume = np.full((8, 30, 40), 10, np.uint8)
    volume[4, 15] = 200
    files = chunks((volume[:5, :, :20], moved()), (volume[4:, :, 20:], moved(5, z=8)))
    assert np.array_equal(whole(mosaic(make_dataset, files, **DEEP)), volume)


@pytest.mark.parametrize(
    ("second", "code"), [(moved(0.01), "hidden_chunks"), (moved(z=30), "gaps_in_depth")]
)
def test_lost_tissue_gives_a_warning(make_dataset, second, code):
    image = mosaic(make_dataset, chunks((VOLUME, moved()), (VOLUME, second)), **DEEP)
    assert warnings(image) == [code]


def test_every_chunk_may_give_keys(make_dataset):
    def strip(left):
        return {"ExclusionPolygons": [[[left, 0], [left + 2, 0], [left + 2, 15], [left, 15]]]}

    second = moved(10) | strip(15) | {"PinWheelCentre": [12, 3]}
    image = mosaic(make_dataset, chunks((VOLUME[0], moved() | strip(0)), (VOLUME[1], second)))
    assert whole(image).mask[0].all(axis=0)[[4, 30, 64]].tolist() == [True, False, True]
    assert image.anatomy.layout.centre_um == [12, 3]


@pytest.mark.parametrize(
    ("second", "keys", "message"),
    [
        ({}, DEEP, "chunk-1_FLUO.json .* is missing"),
        (place([[1, 0, 0], [0, 1, 0], [10, 0, 1]]), DEEP, "belongs in the last column"),
        (place([[1, 2, 0], [0, 1, 0], [0, 0, 1]]), DEEP, "shears"),
        (place([[1, 0, 1, 0], *np.eye(4)[1:]]), DEEP, "out of the image plane"),
        (moved(scale=(1, 0, 1)), DEEP, "which cannot be"),
        (moved(1e4, 1e4), DEEP, "too far apart"),
        (moved(z=1e6), DEEP, "too far apart"),
        (moved(z=16), {}, "needs the step between their planes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_impossible_places_are_refused(make_dataset, second, keys, message):
    with pytest.raises(UserError, match=message):
        mosaic(make_dataset, chunks((VOLUME, moved()), (VOLUME, second)), **keys)
