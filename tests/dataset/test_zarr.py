import json
import shutil

import numpy as np
import pytest
import zarr

from bidsapp.dataset.finding.filters import EntityFilter
from bidsapp.dataset.reading.microscopy.micrograph import Micrograph
from bidsapp.dataset.reading.microscopy.mosaic import Mosaic
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from tests.dataset.micrographs import NAME, SIZE, STACK, place, whole, write_zarr
from tests.finding import find_scans

STEPS_UM = {"z": 2.0, "y": 0.5, "x": 0.25}
TWO = np.stack([STACK, STACK // 2])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ome.zarr"


@pytest.mark.parametrize(
    ("version", "axes", "data"),
    [
        ("0.4", "tczyx", TWO[None].astype(">u2")),
        ("0.5", "czyx", TWO),
        ("0.5", "cxyz", TWO.transpose(0, 3, 2, 1)),
    ],
)
def test_rows_of_the_finest_level_are_read(path, version, axes, data):
    write_zarr(path, data, axes, version, STEPS_UM)
    image = Micrograph(path, "a")
    assert (image.shape, image.channels) == (STACK.shape, 2)
    assert image.calibration.sizes_um == {"Z": 2, "Y": 0.5, "X": 0.25}
    assert np.array_equal(image.rows(20, 61, 1), TWO[1, :, 20:61])
    assert image.rows(0, 1, 0).dtype == np.uint16


def test_a_converters_layout_and_colours_are_followed(path):
    zarr.create_group(path, zarr_format=2, attributes={"bioformats2raw.layout": 3})
    channels = [{"color": colour} for colour in ("FF0000", "00FF00", "0000FF")]
    write_zarr(path / "0", STACK, "cyx", "0.4", omero={"channels": channels})
    image = Micrograph(path, "a")
    assert (image.shape, image.is_rgb, image.calibration) == ((1, 70, 50), True, None)
    write_zarr(path / "1", STACK, "cyx", "0.4")
    with pytest.raises(UserError, match="a holds several images"):
        Micrograph(path, "a")


@pytest.mark.parametrize(
    ("data", "axes", "message"),
    [
        (TWO, "tzyx", "extends along t and z"),
        (STACK, "tyx", "is a series of 3 times"),
        (STACK, "yx", "for 3 dimensions"),
        (STACK * 1j, "zyx", "complex"),
    ],
)
def test_what_is_not_one_micrograph_is_refused(path, data, axes, message):
    write_zarr(path, data, axes)
    with pytest.raises(UserError, match=message):
        Micrograph(path, "a")


def test_plain_zarr_is_refused(path):
    path.mkdir()
    (path / ".zgroup").write_text(json.dumps({"zarr_format": 2}))
    with pytest.raises(UserError, match="Export it as OME-Zarr"):
        Micrograph(path, "a")


def test_a_band_reads_only_its_chunks_and_a_damaged_one_is_an_error(path):
    write_zarr(path, STACK, "zyx")
    (path / "s0/c/0/2/0").write_bytes(b"damaged")
    image = Micrograph(path, "a")
    assert np.array_equal(image.rows(0, 40, 0), STACK[:, :40])
    with pytest.raises(UserError, match="a is not a readable image"):
        image.rows(40, 70, 0)


def test_the_checksum_covers_each_chunk(path):
    write_zarr(path, STACK, "zyx")
    scan, chunk = Scan(path.parent, path.relative_to(path.parent)), path / "s0/c/0/2/0"
    before = scan.checksum(path)
    chunk.write_bytes((path / "s0/c/0/1/0").read_bytes())
    assert scan.checksum(path) != before
    chunk.unlink()
    chunk.symlink_to("elsewhere")
    with pytest.raises(UserError, match="datalad get"):
        scan.checksum(path)


def edit(file, change):
    keys = json.loads(file.read_text())
    change(keys)
    file.write_text(json.dumps(keys))


def edit_image(path, **changes):
    """In version 0.4. `steps` are the finest level's transformations."""

    def change(keys):
        (image,) = keys["multiscales"]
        level = image["datasets"][0]
        level["coordinateTransformations"] = changes.pop(
            "steps", level["coordinateTransformations"]
        )
        image.update(changes)

    edit(path / ".zattrs", change)


def steps(**vectors):
    return [{"type": kind, kind: vector} for kind, vector in vectors.items()]


@pytest.fixture
def section(make_dataset):
    """Writes a stack into a dataset, and gives its folder and a way to read it."""

    def written(entity="", **keys):
        sidecar = SIZE | {"PixelSize": [0.25, 0.5, 2]} | keys
        root = make_dataset({f"{NAME}{entity}_FLUO.json": json.dumps(sidecar).encode()})
        write_zarr(path := root / f"{NAME}{entity}_FLUO.ome.zarr", STACK, "zyx", "0.4", STEPS_UM)
        return path, lambda: Mosaic(*find_scans(root, "1", ["micr"], EntityFilter()), 0, False)

    return written


@pytest.mark.parametrize("dtype", [">u1", "<u1", ">i1", "<b1"])
def test_single_bytes_may_have_an_order(path, dtype):
    data = (STACK % 100).astype(dtype)
    write_zarr(path, data, "zyx", "0.4")
    zarr.consolidate_metadata(path)
    edit(path / "s0/.zarray", lambda keys: keys.update(dtype=dtype))
    edit(path / ".zmetadata", lambda keys: keys["metadata"]["s0/.zarray"].update(dtype=dtype))
    assert np.array_equal(Micrograph(path, "a").rows(0, 70, 0), data * (255 if "b" in dtype else 1))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"steps": steps(scale=[1, 1])}, "scale"),
        ({"steps": steps(scale=[0.5])}, "scale"),
        ({"steps": steps(scale=["1", "1", "1"])}, "scale"),
        ({"steps": steps(scale=[1, 1, 1], translation=[0, 0, 0, 0])}, "translation"),
        ({"coordinateTransformations": steps(scale=2)}, "scale"),
        ({"datasets": [{"path": "gone"}]}, "path"),
        ({"datasets": []}, "datasets"),
        ({"axes": ["a", "b", "d"]}, "axes"),
    ],
)
def test_a_breach_of_the_format_names_its_key(path, changes, key):
    write_zarr(path, STACK, "zyx", "0.4")
    edit_image(path, **changes)
    with pytest.raises(UserError, match=f'^a has .*"{key}"'):
        Micrograph(path, "a")


@pytest.mark.parametrize(("used", "declared"), ["./", "/."])
@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_chunks_under_other_names_are_refused(path, version, used, declared):
    write_zarr(path, STACK, "zyx", version)
    encoding = {"name": "v2" if version == "0.4" else "default", "separator": used}
    zarr.open_group(path).create_array(
        "s0", data=STACK, chunk_key_encoding=encoding, overwrite=True
    )
    assert np.array_equal(Micrograph(path, "a").rows(0, 70, 0), STACK)
    if version == "0.4":
        edit(path / "s0/.zarray", lambda keys: keys.update(dimension_separator=declared))
    else:
        other = {"name": "default", "configuration": {"separator": declared}}
        edit(path / "s0/zarr.json", lambda keys: keys.update(chunk_key_encoding=other))
    with pytest.raises(UserError, match="a has no chunk with a name like"):
        Micrograph(path, "a")


def test_an_image_without_any_chunk_is_refused(section):
    path, read = section()
    for chunk in path.glob("s0/[0-9]*"):
        chunk.unlink()
    with pytest.raises(UserError, match="has a header, but no chunk"):
        read()


def test_a_sparse_image_in_shards_and_an_empty_mask_are_read(section):
    path, read = section(ExclusionMask="mask.ome.zarr")
    write_zarr(path.parents[2] / "mask.ome.zarr", 0 * STACK[0], "yx")
    sparse = np.pad(STACK[:, -5:, -5:], ((0, 0), (65, 0), (45, 0)))
    shutil.rmtree(path)
    write_zarr(path, sparse, "zyx")
    layout = {"chunks": (1, 10, 10), "shards": (1, 20, 20), "overwrite": True}
    zarr.open_group(path).create_array("s0", data=sparse, **layout)
    assert np.array_equal(whole(read()).filled(1), sparse)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["stain", "depth", "row", "column"], (0, 1, 2, 3)),
        (["x", "a", "t", "c"], (0, 1, 2, 3)),
        (["stain", "X", "Y", "depth"], (0, 3, 2, 1)),
    ],
)
def test_axes_go_by_type_and_order(path, names, order):
    write_zarr(path, TWO.transpose(order), ["czyx"[n] for n in order], "0.4", STEPS_UM)
    space = [{"name": name, "type": "space", "unit": "micrometer"} for name in names[1:]]
    edit_image(path, axes=[{"name": names[0], "type": "channel"}, *space])
    image = Micrograph(path, "a")
    assert np.array_equal(image.rows(0, 70, 1), TWO[1])
    assert image.calibration.sizes_um == {"Z": 2, "Y": 0.5, "X": 0.25}


@pytest.mark.parametrize(
    ("unit", "size_um"),
    [
        ("angstrom", 1e-4),
        ("picometer", 1e-6),
        ("decimeter", 1e5),
        ("meter", 1e6),
        ("foot", 304_800),
    ],
)
def test_any_unit_of_the_format_is_a_calibration(path, unit, size_um):
    write_zarr(path, STACK[0], "yx", "0.4", {"y": 0.5 / size_um, "x": 0.25 / size_um})
    edit_image(path, axes=[{"name": name, "type": "space", "unit": unit} for name in "yx"])
    assert Micrograph(path, "a").calibration.sizes_um == pytest.approx({"Y": 0.5, "X": 0.25})


@pytest.mark.parametrize("is_listed", [False, True])
def test_pictures_of_the_slide_are_passed_over(path, is_listed):
    root = zarr.create_group(path, zarr_format=2, attributes={"bioformats2raw.layout": 3})
    label, scan, small = keys = ["a", "b", "c"] if is_listed else ["0", "1", "2"]
    if is_listed:
        root.create_group("OME", attributes={"series": keys})
    write_zarr(path / label, np.tile(STACK[0], (2, 2)), "yx", "0.4")
    edit_image(path / label, name="label image")
    write_zarr(path / scan, STACK[1], "yx", "0.4", STEPS_UM)
    write_zarr(path / small, STACK[1, ::8, ::8], "yx", "0.4", {"y": 4.0, "x": 2.0})
    assert np.array_equal(Micrograph(path, "a").rows(0, 70, 0), STACK[1:2])
    # With the scan's own pixel size, the small image is a second field.
    edit_image(path / small, steps=steps(scale=[0.5, 0.25]))
    with pytest.raises(UserError, match="a holds several images"):
        Micrograph(path, "a")


def test_the_translation_shifts_the_results_and_not_the_sidecars_points(section):
    path, read = section(PinWheelCentre=[5, 6])
    edit_image(
        path,
        axes=[{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"],
        steps=steps(scale=[2, 0.5, 0.25], translation=[8, -20, 300]),
        coordinateTransformations=steps(scale=[1000] * 3, translation=[0, 0, 1000]),
    )
    image = read()
    assert (*image.origin_um, image.depth_um) == pytest.approx((301, -20, 8))
    assert image.anatomy.layout.centre_um == pytest.approx([5, 6])


def test_a_chunks_matrix_is_not_added_to_its_translation(section):
    path, read = section("_chunk-1", **place([[1, 0, 300], [0, 1, -20], [0, 0, 1]]))
    edit_image(path, steps=steps(scale=[2, 0.5, 0.25], translation=[0, -20, 300]))
    assert read().origin_um == pytest.approx((300, -20))
