"""The axons stage on the layouts of the BIDS examples, and on files as users have them."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import axon_measures as measures
from bidsapp.cli import main
from bidsapp.dataset.writing.simulated import write_simulated_dataset
from bidsapp.methods.axons import trace_axons
from tests.dataset.micrographs import place, png, tiff

MICR = "sub-1/micr/sub-1_sample"


def line(shape, start, end):
    """A blurred axon in bytes."""
    image = np.zeros(shape)
    image[tuple(np.linspace(start, end, 999).round().astype(int).T)] = 1
    image = ndimage.gaussian_filter(image, 1.2)
    noise = np.random.default_rng(0).normal(20, 1, shape)
    return (200 * image / image.max() + noise).astype(np.uint8)


VOLUME = line((12, 40, 60), (2, 5, 6), (9, 35, 54))


def sidecar(*size_um, **keys):
    return json.dumps({"PixelSize": size_um, "PixelSizeUnits": "um", **keys})


def light_sheet_files(volume):
    """As micr_SPIM: photos, and chunks that are shifted in x and z and scaled by 2 in y."""
    ome = {"axes": "ZYX", **{f"PhysicalSize{axis}": 1 for axis in "XYZ"}}
    files = {}
    for sample, data in (("A", volume), ("B", volume[:2, :2, :2])):
        files[f"{MICR}-{sample}_photo.png"] = png(volume[0])
        files[f"{MICR}-{sample}_photo.json"] = json.dumps({"PhotoDescription": "The sample"})
        planes, columns = len(data) // 2, data.shape[2] // 2
        for number, (z, x) in enumerate(((0, 0), (0, columns), (planes, 0), (planes, columns)), 1):
            stem = f"{MICR}-{sample}_stain-LFB_chunk-0{number}_SPIM"
            part = data[z : z + planes, :, x : x + columns]
            matrix = [[1, 0, 0, x], [0, 2, 0, 0], [0, 0, 1, z + 100], [0, 0, 0, 1]]
            files[f"{stem}.ome.tif"] = tiff(part, ome=True, metadata=ome)
            files[f"{stem}.json"] = sidecar(1, 1, 1, **place(matrix))
    return files


def electron_files():
    """As micr_SEM: sessions, photos and empty images."""
    files = {"sub-2/sub-2_sessions.tsv": "session_id\nses-01\nses-02\n"}
    for session in ("ses-01", "ses-02"):
        stem = f"sub-2/{session}/micr/sub-2_{session}_sample-A"
        files |= {f"{stem}_SEM.png": b"", f"{stem}_SEM.json": sidecar(0.18, 0.18)}
        files |= {f"{stem}_photo.jpg": b"", f"{stem}_photo.tif": b""}
    return files


def plane_files():
    """Close branches, whose gaps look like lines too."""
    plane = np.max([line((150, 200), (20, 20 + 9 * n), (110, 30 + 14 * n)) for n in range(5)], 0)
    binary, barred = np.uint8(255) * (plane > 60), plane.copy()
    barred[135:139, 110:190] = 255
    images = {
        "plain": tiff(plane),
        "floats": tiff(1 - np.float32(plane) / 255, photometric="miniswhite"),
        "shown": tiff(plane.astype(np.uint16) * 16, photometric="miniswhite"),
        "stored": tiff(~(plane.astype(np.uint16) * 16), photometric="miniswhite"),
        "barred": tiff(
            np.dstack([barred, barred, 255 * (barred == 255)]).astype(np.uint8), photometric="rgb"
        ),
        "binary": tiff(binary),
        "negative": tiff(binary, photometric="miniswhite"),
    }
    files = {f"sub-3/micr/sub-3_sample-{name}_FLUO.tif": image for name, image in images.items()}
    return files | {"sub-3/sub-3_FLUO.json": sidecar(0.4, 0.4)}


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_simulated_dataset(
        folder / "bids", light_sheet_files(VOLUME) | electron_files() | plane_files()
    )
    assert main([str(folder / "bids"), str(folder / "out"), "participant", "--nprocs", "1"]) == 0
    return folder / "out"


def metrics(output, sample):
    (path,) = output.glob(f"sub-*/micr/*_sample-{sample}_*metrics.json")
    return json.loads(path.read_text())


def methods(page):
    paragraphs = re.findall(r'<p class="methods">(.*?)</p>', page.read_text(), re.DOTALL)
    return [" ".join(text.split()) for text in paragraphs]


def test_scaled_and_stacked_chunks_give_the_true_length(output):
    measured = metrics(output, "A")
    whole = trace_axons(VOLUME, (2, 1), plane_step_um=1, is_sectioned=True)
    assert measured["length_3d_um"] == pytest.approx(whole.traces_3d.length_um, abs=0.001)
    # In such coarse pixels the line is a staircase. Without the scale it would be 57 µm long.
    assert measured["length_um"] == pytest.approx(np.hypot(60, 48), rel=0.1)
    assert measured["area_um2"] == 80 * 60
    depths_um = measures.read_swc(next(output.glob("sub-1/micr/*-A_*axons3d_traces.swc")))[..., 2]
    assert [depths_um.min(), depths_um.max()] == pytest.approx([102, 109], abs=1)


def test_a_placeholder_image_gives_a_warning(output):
    assert metrics(output, "B")["warning_codes"][0] == "no_axons"


def test_electron_micrographs_are_skipped(output):
    page = (output / "sub-2.html").read_text()
    assert "ses-02_sample-A_SEM.png: electron and X-ray microscopy are not handled" in page
    assert "_photo" not in page


@pytest.mark.parametrize(
    ("sample", "like"),
    [
        *((sample, "plain") for sample in ("floats", "shown", "stored", "barred")),
        ("negative", "binary"),
    ],
)
def test_storage_changes_no_length(output, sample, like):
    measured = metrics(output, sample)
    assert measured["length_um"] == pytest.approx(metrics(output, like)["length_um"], rel=0.005)
    assert measured["length_um"] == pytest.approx(190, rel=0.06)
    assert not measured["warnings"]


def test_what_was_left_out_is_listed_and_shown(output):
    (bar,) = metrics(output, "barred")["left_out"]
    assert bar == {"kind": "scale bar", "corner_um": [44, 54], "size_um": [32, 1.6]}
    assert (output / "sub-3.html").read_text().count('alt="Scale bars and lettering"') == 1


def test_the_methods_say_what_ran(output):
    stack, barred, plain = methods(output / "sub-1.html")[0], *methods(output / "sub-3.html")[:2]
    for words in ("4 chunks", "square pixels of 1 µm", "maximum projection", "their projection"):
        assert (words in stack, words in plain) == (True, False)
    for words in ("annotation (scale bar)", "in the red channel"):
        assert (words in barred, words in plain) == (True, False)
    assert ("also in 3-D" in stack, "also in 3-D" in plain) == (True, False)
    assert "corner count" not in stack + plain
