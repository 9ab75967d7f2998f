import imagecodecs
import numpy as np
import pytest

from bidsapp.errors import UserError
from tests.dataset.micrographs import NAME, RGB, STACK, mosaic, place, tiff, warnings


@pytest.mark.parametrize(
    ("extension", "content", "expected"),
    [
        ("png", bytes(imagecodecs.png_encode(STACK[0])), STACK[:1]),
        ("png", bytes(imagecodecs.png_encode(RGB)), STACK[2:]),
        ("tif", tiff(STACK, byteorder=">"), STACK),
        ("tif", tiff(STACK, compression="lzw", rowsperstrip=16), STACK),
        ("tif", tiff(STACK, imagej=True, metadata={"axes": "ZYX"}), STACK),
        ("tif", tiff(~STACK[0], photometric="miniswhite"), STACK[:1]),
        ("tif", tiff(RGB, photometric="rgb"), STACK[2:]),
        (
            "tif",
            tiff(
                np.moveaxis(RGB, 2, 0),
                photometric="rgb",
                planarconfig="separate",
                compression="zlib",
            ),
            STACK[2:],
        ),
        (
            "ome.btf",
            tiff(STACK, bigtiff=True, ome=True, tile=(32, 32), metadata={"axes": "ZYX"}),
            STACK,
        ),
        (
            "ome.tif",
            tiff(np.stack([STACK // 99, STACK], 1), ome=True, metadata={"axes": "ZCYX"}),
            STACK,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formats_give_their_own_values(make_dataset, extension, content, expected):
    image = mosaic(make_dataset, {f"_FLUO.{extension}": content})
    assert (image.shape, image.pixel_um) == (expected.shape, (0.5, 0.25))
    assert (image[:, 19:67] == expected[:, 19:67]).all()


def test_chunks_are_shifted_and_mirrored_into_place(make_dataset):
    files = {
        "_chunk-1_FLUO.tif": tiff(STACK[0, :40, :30]),
        "_chunk-1_FLUO.json": place([[1, 0, 100], [0, 1, 200], [0, 0, 1]]),
        "_chunk-2_FLUO.tif": tiff(STACK[0, 30:]),
        "_chunk-2_FLUO.json": place([[0.5, 0, 215], [0, 0.25, 100], [0, 0, 1]], "YX"),
        "_chunk-3_FLUO.tif": tiff(STACK[0, 10:35, :19:-1]),
        "_chunk-3_FLUO.json": place([[-1, 0, 112.5], [0, 1, 205], [0, 0, 1]]),
    }
    image = mosaic(make_dataset, files)
    band = image[:, 0:70][0]
    assert image.origin_um.tolist() == [100, 200]
    assert band.mask[:10, 30:].all()
    assert band.mask.sum() == 200
    assert (band == STACK[0]).all()


def test_exclusions_and_barrels_come_from_the_sidecar(make_dataset):
    keys = {
        "ExclusionMask": f"{NAME}_excluded.png",
        "ExclusionPolygons": [[[0, 30], [12.5, 30], [12.5, 35], [0, 35]]],
        "PinWheelCentre": [5, 15],
        "PinWheelAxis": [5, 0],
        "ExclusionRadius": 3,
        "VesselLandmarks": [[0, 0], [10, 0], [0, 10]],
        "BarrelVessels": [[100, 0], [80, 0], [100, 20]],
        "BarrelOutlines": {"D2": [[96, 2], [92, 2], [96, 8]]},
    }
    top = bytes(imagecodecs.png_encode(np.uint8(np.indices((70, 50))[0] < 4)))
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(STACK[0]), "_excluded.png": top}, **keys)
    mask = image[:, 0:70].mask[0]
    assert np.flatnonzero(mask.all(axis=1)).tolist() == [*range(4), *range(60, 70)]
    assert mask[4:60].sum() * 0.125 == pytest.approx(np.pi * 9, rel=0.15)
    assert image.anatomy.layout.axis_degrees == 90
    assert image.anatomy.layout.barrels_um["D2"] == pytest.approx(
        np.array([[2, 1], [4, 1], [2, 4]])
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"PixelSize": None}, "FLUO.json: PixelSize is missing"),
        ({"PixelSize": "0,25"}, "PixelSize is '0,25'"),
        ({"PixelSizeUnits": None}, "PixelSizeUnits is missing"),
        ({"PixelSizeUnits": "mm"}, "outside 0.01 to 20"),
        ({"PixelSize": [0.5, 0.25]}, "0.5 µm for X, but the OME header .* gives 0.25"),
        ({"PinWheelCentre": [1]}, r"PinWheelCentre is \[1\]"),
        ({"ExclusionMask": "../x.png"}, "path below the dataset"),
        ({"ExclusionMask": ["x.png"]}, "path below the dataset"),
        ({"PixelSize": [True, True]}, r"PixelSize is \[True"),
        ({"PixelSize": [10, 0.25, 0.25]}, "Its order is x, y, z"),
        ({"PinWheelCentre": [1, 1], "ExclusionRadius": -3}, "cannot be negative"),
        ({"PinWheelCentre": [1, 1], "PinWheelCenter": [2, 2]}, "Give it once"),
    ],
)
def test_faults_name_the_sidecar(make_dataset, keys, message):
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    with pytest.raises(UserError, match=message):
        mosaic(make_dataset, {"_FLUO.ome.tif": tiff(STACK[0], ome=True, metadata=sizes)}, **keys)


def test_a_truncated_image_is_named(make_dataset):
    with pytest.raises(UserError, match=r"sample-a_FLUO.tif is not a readable image"):
        mosaic(make_dataset, {"_FLUO.tif": tiff(STACK[0])[:3000]})[:, 0:70]


@pytest.mark.parametrize(
    ("keys", "code"),
    [
        ({"PinwheelCentre": [5, 5]}, "misspelt_key"),
        ({"ExclusionPolygon": []}, "misspelt_key"),
        ({"ExclusionPolygons": [[[40, 50], [45, 50], [40, 60]]]}, "outlines_outside"),
        ({"BarrelOutlines": {"D2": [[0, 0], [0.01, 0], [0, 0.01]]}}, "outlines_outside"),
        (
            {"PixelSize": [2.5e-4, 5e-4], "PixelSizeUnits": "mm", "PinWheelCentre": [0.005, 0.01]},
            "centre_outside",
        ),
        ({"PixelSize": [1, 0.3, 0.3]}, "pixel_size_order"),
        (place(np.diag([1, 2, 1])), "unused_matrix"),
    ],
)
def test_doubtful_keys_give_a_warning(make_dataset, keys, code):
    assert code in warnings(mosaic(make_dataset, {"_FLUO.tif": tiff(STACK)}, **keys))


def test_the_keys_of_bids_give_none(make_dataset):
    keys = {"SliceThickness": 5, "SampleStaining": "LFB", "TissueDeformationScaling": 97}
    image = mosaic(make_dataset, {"_FLUO.tif": tiff(STACK[0])}, **keys)
    assert not warnings(image)
    assert "deformed_tissue" in [finding.code for finding in image.findings()]
