import json
from dataclasses import replace

import neurom
import numpy as np
import pytest
from PIL import Image

from benchmarks import axon_measures as measures
from benchmarks.group import read_table
from benchmarks.running import raw_metrics
from bidsapp.cli import main
from bidsapp.dataset.writing.simulated import section_files, write_simulated_dataset
from bidsapp.phantoms.confocal import SPACING_UM, simulate_arbor, with_cell_bodies
from bidsapp.phantoms.mosaic import PIXEL_UM, simulate_section
from tests.dataset.micrographs import tiff, write_zarr

SIZE = {"PixelSize": [PIXEL_UM] * 2, "PixelSizeUnits": "um"}


@pytest.fixture(scope="module")
def section():
    return simulate_section(1000, um_per_um2=0.02)


@pytest.fixture(scope="module")
def arbor():
    return simulate_arbor()


@pytest.fixture(scope="module")
def output(section, arbor, tmp_path_factory):
    folder, name = tmp_path_factory.mktemp("axons"), "sub-1/micr/sub-1_sample"
    deep = replace(section, image=section.image.astype(np.uint16) * 257)
    files = section_files(f"{name}-whole_BF", section, SectionDepth=150)
    files |= section_files(f"{name}-deep_BF", deep, SectionDepth=50)
    for number, (top, left) in enumerate(((0, 0), (0, 433), (433, 0), (433, 433))):
        files |= section_files(
            f"{name}-parts_chunk-{number}_BF",
            replace(section, image=section.image[top : top + 567, left : left + 567]),
            ChunkTransformationMatrix=[[1, 0, left * PIXEL_UM], [0, 1, top * PIXEL_UM], [0, 0, 1]],
            ChunkTransformationMatrixAxis=["X", "Y"],
            SectionDepth=100,
        )
    files |= {f"{name}-em_SEM.png": b"", f"{name}-zarr_BF.json": json.dumps(SIZE)}
    files[f"{name}-arbor_CONF.tif"] = tiff(
        with_cell_bodies(arbor.image, np.random.default_rng(0), 1)
    )
    files[f"{name}-arbor_CONF.json"] = json.dumps(SIZE | {"PixelSize": SPACING_UM[::-1].tolist()})
    write_simulated_dataset(folder / "bids", files)
    write_zarr(folder / "bids" / f"{name}-zarr_BF.ome.zarr", section.image, "yx")
    assert main([str(folder / "bids"), str(folder / "out"), "participant"]) == 0
    return folder / "out/sub-1/micr"


def metrics(output, sample):
    return json.loads((output / f"sub-1_sample-{sample}_desc-axons_metrics.json").read_text())


@pytest.mark.parametrize("sample", ["parts", "deep"])
def test_chunks_and_depth_change_nothing(output, sample):
    for key in ("length_um", "area_um2"):
        assert metrics(output, sample)[key] == pytest.approx(
            metrics(output, "whole")[key], rel=0.005
        )


def test_table_traces_and_mask_hold_the_same_axons(output, section):
    measured, stem = metrics(output, "whole"), "sub-1_sample-whole_desc"
    assert (measured["length_3d_um"], measured["centre_given"]) == (None, True)
    assert measured["area_um2"] == pytest.approx(322.5**2 - np.pi * 30**2, rel=0.005)
    cells = read_table(output / f"{stem}-pinwheel_morph.tsv")
    assert len(cells) == 21 * 24
    assert sum(float(row["length_um"]) for row in cells) == pytest.approx(measured["length_um"])
    segments = measures.read_swc(output / f"{stem}-axons_traces.swc")[..., :2]
    assert measures.length_of(segments) == pytest.approx(measured["length_um"], rel=0.02)
    truth = np.concatenate(
        [np.stack([line[:-8:8], line[8::8]], axis=1) for line in section.axons_um]
    )
    assert measures.share_near(segments, truth, 1.0) > 0.98
    mask = np.array(Image.open(output / f"{stem}-axons_mask.png"))
    assert mask.shape == section.image.shape
    assert (
        mask[tuple((truth[:, 0, ::-1] / PIXEL_UM).astype(int).T)].mean() > 0.95 > 10 * mask.mean()
    )


def test_sections_are_stacked_by_depth(output):
    rows = read_table(output / "sub-1_desc-stack_morph.tsv")
    assert [row["sample"] for row in rows[:: 21 * 24]] == ["deep", "parts", "whole"]
    assert "3 sections" in (output.parents[1] / "sub-1.html").read_text()


def test_what_is_not_handled_says_so(output):
    page = (output.parents[1] / "sub-1.html").read_text()
    assert "electron and X-ray microscopy are not handled" in page


def test_ome_zarr_gives_the_length(output, section):
    assert metrics(output, "zarr")["length_um"] == pytest.approx(section.length_um, rel=0.03)


@pytest.mark.parametrize(
    ("sample", "name", "key"),
    [
        ("whole", "axons", "length_um"),
        ("arbor", "axons", "length_um"),
        ("arbor", "axons3d", "length_3d_um"),
    ],
)
def test_neurom_finds_the_same_length(output, sample, name, key):
    neuron = neurom.load_morphology(output / f"sub-1_sample-{sample}_desc-{name}_traces.swc")
    assert neurom.get("total_length", neuron) == pytest.approx(
        metrics(output, sample)[key], rel=1e-3
    )


def test_the_arbor_is_measured_as_neurom_measures_it(output, arbor):
    measured, stem = metrics(output, "arbor"), output / "sub-1_sample-arbor_desc"
    neuron = neurom.load_morphology(f"{stem}-axons3d_traces.swc")
    assert measured["branch_points"] == neurom.get("number_of_forking_points", neuron)
    assert measured["branch_points"] == pytest.approx(len(arbor.lines_um) - 1, abs=1)
    assert measured["tips"] == neurom.get("number_of_leaves", neuron) + len(neuron.neurites)
    rows = read_table(output / f"{stem.name}-branches_morph.tsv")
    for column, feature in {
        "length_3d_um": "section_lengths",
        "tortuosity": "section_tortuosity",
    }.items():
        ours = sorted(float(row[column]) for row in rows)
        assert ours == pytest.approx(sorted(neurom.get(feature, neuron)), rel=0.01)
    assert measured["length_3d_low_um"] <= measured["length_3d_um"] <= measured["length_3d_high_um"]
    (body,) = read_table(output / f"{stem.name}-cellbodies_morph.tsv")
    assert (measured["cell_bodies"], float(body["diameter_um"])) == (1, pytest.approx(14, abs=2))
    assert not measured["warnings"]


def test_the_sholl_profile_is_neuroms(output):
    stem = output / "sub-1_sample-whole_desc"
    rows = read_table(output / f"{stem.name}-sholl_morph.tsv")
    theirs = neurom.get(
        "sholl_crossings",
        neurom.load_morphology(f"{stem}-axons_traces.swc"),
        center=[*metrics(output, "whole")["centre_um"], 0],
        radii=[float(row["radius_um"]) for row in rows],
    )
    # The file's positions are rounded, so a point may lie on a circle.
    assert [int(row["crossings"]) for row in rows] == pytest.approx(theirs, abs=1)
    assert metrics(output, "whole")["sholl_peak"] > 10


def test_fly_axons_match_their_tracings(public_data, tmp_path):
    arguments = [str(public_data / "microscopy"), str(tmp_path), "participant"]
    assert main([*arguments, "--participant-label", *measures.TUNED, "biocytin"]) == 0
    for label in measures.TUNED:
        scores = measures.against_tracing(tmp_path, label)
        assert max(abs(scores["plane"]), abs(scores["depth"])) < 5, label
        assert min(scores["found"], scores["true"]) > 0.92, label
        assert not scores["warnings"], label
        assert raw_metrics(tmp_path, f"sub-{label}_sample-1", "axons")["whole_arbor"], label
        for key in ("branch_points", "tips"):
            assert scores[key] == pytest.approx(scores[f"true_{key}"], rel=0.2), label
    beaded = raw_metrics(tmp_path, "sub-biocytin_sample-1", "axons")
    assert 1 < beaded["length_3d_um"] / beaded["length_um"] < 1.6
    assert not beaded["whole_arbor"]
