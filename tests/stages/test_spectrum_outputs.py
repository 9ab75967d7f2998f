"""The spectrum stage, on the demo's own surfaces and on a FreeSurfer folder."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel.freesurfer.io import write_geometry, write_morph_data

from benchmarks.cortex_measures import read_surface
from benchmarks.running import derivative
from benchmarks.spectrum_measures import read_spectrum
from bidsapp.atlas.fsaverage import load_average
from bidsapp.cli import main
from bidsapp.errors import ExitCode
from bidsapp.methods.spectrum import Spectrum

CENTRE_MM = np.array([4.0, 30.0, -12.0])


def test_table_metrics_and_coefficients_agree(demo):
    output = demo / "derivatives"
    table = read_spectrum(output, "sub-demo", "R")
    metrics = json.loads(derivative(output, "sub-demo", "desc-spectrum_metrics.json").read_text())
    stored = np.load(derivative(output, "sub-demo", "hemi-R_harmonics.npz"))
    assert (table["degree"] == np.arange(512)).all()
    for name in ("radius", "convexity", "curvature"):
        power = Spectrum(stored[name]).power
        np.testing.assert_allclose(power[:65], table[name][:65], rtol=1e-4)
        # The finer coefficients are stored to 0.2 %.
        np.testing.assert_allclose(power, table[name], rtol=1e-3)
        assert metrics[f"right_{name}_power_8_20"] == pytest.approx(table[name][8:21].sum())
        degree = metrics[f"right_{name}_relevant_degree"]
        assert (
            table[name][:degree].sum()
            <= 0.997 * table[name].sum()
            < table[name][: degree + 1].sum()
        )


def test_reconstructions_approach_the_pial_surface(demo):
    pial, *rebuilt = (
        read_surface(demo / "derivatives", "sub-demo", "L", name).vertices
        for name in ("pial", *(f"desc-degree{2**n}_rebuilt" for n in range(2, 8)))
    )
    errors_mm = [np.linalg.norm(vertices - pial, axis=1).mean() for vertices in rebuilt]
    assert errors_mm == sorted(errors_mm, reverse=True)
    assert errors_mm[-1] < 0.3 < 4 < errors_mm[0]


@pytest.fixture
def study(make_dataset, tmp_path):
    """A scan that no stage could process, and FreeSurfer's files for it."""
    make_dataset({"sub-01/ses-a/anat/sub-01_ses-a_T1w.nii": b"unread"}).rename(tmp_path / "bids")
    folder = tmp_path / "fs/sub-01/surf"
    folder.mkdir(parents=True)
    volume = {
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        "filename": "orig.mgz",
        "volume": [256] * 3,
        "voxelsize": [1] * 3,
        "xras": [-1, 0, 0],
        "yras": [0, 0, -1],
        "zras": [0, 1, 0],
        "cras": CENTRE_MM,
    }
    for hemi in "LR":
        average, prefix = load_average(hemi), f"{folder}/{hemi.lower()}h"
        write_geometry(
            f"{prefix}.pial.T1", average.midthickness.vertices, average.sphere.faces, "", volume
        )
        write_geometry(f"{prefix}.sphere", average.sphere.vertices, average.sphere.faces)
        write_morph_data(f"{prefix}.sulc", average.convexity)
        write_morph_data(f"{prefix}.curv", average.curvature)
    (tmp_path / "config.toml").write_text("[spectrum]\nbandwidth = 48")
    return tmp_path


def run(study):
    options = [
        "--stages",
        "spectrum",
        "--fs-subjects-dir",
        study / "fs",
        "--config",
        study / "config.toml",
    ]
    return main([str(word) for word in (study / "bids", study / "out", "participant", *options)])


def test_freesurfers_surfaces_replace_our_own(study):
    assert run(study) == ExitCode.SUCCESS
    assert [path.name for path in study.rglob("*_record.json")] == [
        "sub-01_ses-a_desc-spectrum_record.json"
    ]
    rebuilt = read_surface(study / "out", "sub-01_ses-a", "L", "desc-degree32_rebuilt")
    error_mm = rebuilt.vertices - CENTRE_MM - load_average("L").midthickness.vertices
    assert np.linalg.norm(error_mm, axis=1).mean() < 1
    page = (study / "out/sub-01.html").read_text()
    for text in ("it may come from another", "lh.pial.T1", "not known whether the surfaces are"):
        assert text in page

    before = read_spectrum(study / "out", "sub-01_ses-a", "L")["convexity"]
    write_morph_data(study / "fs/sub-01/surf/lh.sulc", 2 * load_average("L").convexity)
    assert run(study) == ExitCode.SUCCESS
    after = read_spectrum(study / "out", "sub-01_ses-a", "L")["convexity"]
    np.testing.assert_allclose(after, 4 * before, rtol=1e-5)


def test_surfaces_of_another_head_turn_the_verdict(study, demo):
    scan = study / "bids/sub-01/ses-a/anat/sub-01_ses-a_T1w.nii"
    nib.save(nib.load(demo / "bids/sub-demo/anat/sub-demo_T1w.nii.gz"), scan)
    assert run(study) == ExitCode.SUCCESS
    metrics = derivative(study / "out", "sub-01_ses-a", "desc-spectrum_metrics.json")
    assert json.loads(metrics.read_text())["warning_codes"][0] == "surfaces_off_scan"


def test_direct_projection_reports_what_it_hides(study):
    (study / "config.toml").write_text('[spectrum]\nbandwidth = 48\nprojection = "direct"')
    assert run(study) == ExitCode.SUCCESS
    page = (study / "out/sub-01.html").read_text()
    for text in ("The direct projection hides cortex", "Hits per ray", "largest magnification"):
        assert text in page
    assert "is missing" not in page


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        ("no subject", 66, "must be named sub-01_ses-a or sub-01 or 01"),
        ("no file", 66, "rh.curv is missing or empty"),
        ("garbage", 66, "lh.sphere is not a readable FreeSurfer file"),
        ("other sphere", 65, "does not match its sphere lh.sphere"),
        ("open", 65, "lh.pial.T1: The surface is open"),
    ],
)
def test_bad_freesurfer_input_is_named(study, capsys, fault, code, message):
    folder, mesh = study / "fs/sub-01/surf", load_average("L").sphere
    if fault == "no subject":
        shutil.rmtree(folder.parent)
    elif fault == "no file":
        (folder / "rh.curv").unlink()
    elif fault == "garbage":
        (folder / "lh.sphere").write_bytes(b"\xff\xff\xfe cut short")
    else:
        for name in ("lh.sphere", "lh.pial.T1")[: 2 if fault == "open" else 1]:
            write_geometry(folder / name, mesh.vertices, mesh.faces[1:])
    assert run(study) == code
    assert message in capsys.readouterr().err
    assert message in (study / "out/sub-01.html").read_text()
