import json
import os
import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel import orientations
from PIL import Image

from benchmarks.fibre_distortion import distorted_files, reversed_files
from benchmarks.fibre_measures import degrees_between, read_series
from benchmarks.group import read_table
from bidsapp.cli import main
from bidsapp.dataset.records import read_records, write_record
from bidsapp.dataset.writing.simulated import (
    DEMO_DISTORTION_MM,
    series_files,
    write_simulated_dataset,
)
from bidsapp.phantoms.echo_planar import planted_shift_mm
from bidsapp.phantoms.fibres import SimulatedSeries, simulate_bundles, simulate_tracts, straight
from bidsapp.volume.grid import Grid, Volume, transform_points

BUNDLE = straight(30)
SMALL = "[fibres]\nsubdivision = 3\n"


@pytest.fixture(scope="module")
def series():
    return simulate_bundles([BUNDLE], count=30)


def stored(series, axes):
    """The same scan with other axes."""
    change = orientations.ornt_transform(*map(orientations.axcodes2ornt, ("RAS", axes)))
    image = nib.Nifti1Image(series.dwi.data, series.dwi.grid.voxel_to_world).as_reoriented(change)
    dwi = Volume(image.get_fdata(), Grid(image.shape[:3], image.affine))
    return SimulatedSeries(dwi, series.bvals, series.directions, series.shares)


def run(tmp_path, files, config=SMALL, *options):
    write_simulated_dataset(tmp_path / "bids", files)
    (tmp_path / "config.toml").write_text(config)
    arguments = [tmp_path / "bids", tmp_path / "out", "participant", *options]
    assert main([*map(str, arguments), "--config", str(tmp_path / "config.toml")]) == 0
    return tmp_path / "out/sub-1/dwi"


def test_the_demo_keeps_the_contract(demo):
    source, dwi = (
        nib.load(demo / "bids/sub-demo/dwi/sub-demo_dwi.nii.gz"),
        demo / "derivatives/sub-demo/dwi",
    )
    metrics = json.loads((dwi / "sub-demo_desc-fibres_metrics.json").read_text())
    assert (metrics["model"], metrics["gradients_plausible"]) == ("csd", True)
    assert (metrics["distortion_source"], metrics["warnings"]) == ("pair", [])
    assert metrics["largest_distortion_mm"] == pytest.approx(DEMO_DISTORTION_MM, abs=1.5)
    regions = {
        row["name"]: row for row in read_table(dwi / "sub-demo_atlas-aseg_desc-tensor_morph.tsv")
    }
    white, grey = (float(regions[f"Left-Cerebral-{x}"]["fa"]) for x in ("White-Matter", "Cortex"))
    assert white > 2 * grey
    assert metrics["t1w"] == "sub-demo/anat/sub-demo_T1w.nii.gz"
    for name, volumes in (
        ("tensor_param-fa", ()),
        ("tensor_param-md", ()),
        ("csd_param-peaks", (6,)),
    ):
        image = nib.load(dwi / f"sub-demo_model-{name}_dwimap.nii.gz")
        assert image.shape == source.shape[:3] + volumes
        assert (image.affine == source.affine).all()
    first, second = np.linalg.norm(image.get_fdata().reshape(-1, 2, 3), axis=2).T
    assert second.any()
    assert (first >= second - 1e-4).all()
    for plane in ("axial", "coronal", "sagittal"):
        plain, fused = (
            np.array(Image.open(dwi / f"sub-demo_desc-{plane}{kind}_lic.png"))
            for kind in ("", "fused")
        )
        assert fused.mean() > plain.mean()
        # Saturated colour, which the grey labels do not have.
        assert (np.ptp(plain, axis=2) > 100).sum() > 100


def test_storage_changes_neither_directions_nor_picture(series, tmp_path):
    files = {}
    for axes in ("RAS", "LAS", "PSL"):
        files |= series_files(f"sub-1/dwi/sub-1_acq-{axes}_dwi", stored(series, axes))
    assert files["sub-1/dwi/sub-1_acq-RAS_dwi.bvec"] == files["sub-1/dwi/sub-1_acq-LAS_dwi.bvec"]
    dwi, pictures = run(tmp_path, files), []
    for axes in ("RAS", "LAS", "PSL"):
        image = nib.load(dwi / f"sub-1_acq-{axes}_model-csd_param-peaks_dwimap.nii.gz")
        peaks = nib.as_closest_canonical(image).get_fdata()[series.shares[..., 0] == 1, :3]
        assert degrees_between(peaks, BUNDLE.line_mm[-1:]).mean() < 2
        pictures.append(np.array(Image.open(dwi / f"sub-1_acq-{axes}_desc-axial_lic.png"), float))
    assert np.abs(pictures - pictures[0]).mean() < 0.002 * pictures[0].mean()


@pytest.fixture(scope="module")
def corrected(head, tmp_path_factory):
    """Two shells, stored sagittally and encoded from front to back, with one dark slice
    and a bvec file whose rows are in another order."""
    series = stored(simulate_tracts(head, count=24, voxel_mm=4.0, b=(1000, 2500)), "PIR")
    b0, folder = series.dwi.data[..., 0], tmp_path_factory.mktemp("corrected")
    shift_mm = planted_shift_mm(b0 > b0.mean(), series.dwi.grid, 8)
    files = distorted_files(series, 0, shift_mm) | reversed_files(series, 0, shift_mm)
    files["sub-1/dwi/sub-1_dwi.nii.gz"].data[:, :, 14, 5] /= 2
    first, second, third = files["sub-1/dwi/sub-1_dwi.bvec"].splitlines()
    files["sub-1/dwi/sub-1_dwi.bvec"] = "\n".join([second, third, first])
    return series, shift_mm, run(folder, files, "[fibres]\nsubdivision = 2")


def test_the_corrected_series_and_its_field_keep_the_files_axes(corrected):
    series, shift_mm, dwi = corrected
    written = read_series("sub-1_desc-preproc", dwi.parents[1])
    brain = series.dwi.data[..., 0] > series.dwi.data[..., 0].mean()
    assert written.dwi.grid.voxel_to_world == pytest.approx(
        series.dwi.grid.voxel_to_world, abs=1e-4
    )
    assert (written.bvals == series.bvals).all()
    assert degrees_between(written.directions[1:], series.directions[1:]).max() < 0.5
    assert np.median(np.abs(written.dwi.data / series.dwi.data.clip(1) - 1)[brain]) < 0.06
    reference, shift = (
        nib.load(dwi / f"sub-1_{x}.nii.gz").get_fdata()
        for x in ("dwiref", "desc-distortion_dwimap")
    )
    assert (reference == written.dwi.data[..., 0]).all()
    assert np.abs(shift - shift_mm)[brain].mean() < 0.5
    metrics = json.loads((dwi / "sub-1_desc-fibres_metrics.json").read_text())
    assert (metrics["slices_replaced"], metrics["csd_tissues"]) == ([[5, 14]], 3)
    page = (dwi.parents[1] / "sub-1.html").read_text()
    assert 'alt="The unweighted image before the correction"' in page
    assert metrics["table_repaired"]
    assert "<dd>repaired</dd>" in page
    assert "from unweighted images of opposite phase encoding" in page


def test_mrtrix_finds_our_directions_in_the_distributions_and_in_the_series(corrected, tmp_path):
    if not shutil.which("sh2peaks") and not os.environ.get("CI"):
        pytest.skip("MRtrix3 is not on the PATH")
    dwi, stem = corrected[2], corrected[2] / "sub-1_desc-preproc_dwi"
    image = nib.load(dwi / "sub-1_model-csd_param-peaks_dwimap.nii.gz")
    image = nib.as_closest_canonical(image)
    ours = image.get_fdata()
    lengths = np.linalg.norm(ours[..., :3], axis=3)
    single = (lengths > 0.6 * lengths.max()) & ~ours[..., 3:].any(axis=3)
    nib.save(nib.Nifti1Image(single.astype(np.uint8), image.affine), tmp_path / "single.nii")
    mask = "-mask", "single.nii"
    for command in (
        (
            "sh2peaks",
            dwi / "sub-1_model-csd_param-fod_dwimap.nii.gz",
            "peaks.nii",
            "-num",
            "1",
            "-fast",
        ),
        ("dwi2tensor", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", f"{stem}.nii.gz", "tensor.nii"),
        ("tensor2metric", "tensor.nii", "-vector", "first.nii"),
    ):
        finished = subprocess.run(
            [*command, *mask, "-quiet"], capture_output=True, check=True, cwd=tmp_path
        )
        assert finished.stderr == b""
    peaks, first = (
        nib.as_closest_canonical(nib.load(tmp_path / f"{name}.nii")).get_fdata()
        for name in ("peaks", "first")
    )
    for theirs in (peaks, first):
        assert np.quantile(degrees_between(ours[single, :3], theirs[single]), 0.9) < 5
    assert np.median(np.linalg.norm(peaks[single], axis=1) / lengths[single]) == pytest.approx(
        1, abs=0.1
    )


def test_the_group_gathers_the_regions_and_marks_a_series_that_moved(corrected, tmp_path):
    study = shutil.copytree(corrected[2].parents[2], tmp_path / "study")
    (record,) = read_records(study / "out", "1")
    write_record(study / "out", replace(record, metrics=record.metrics | {"mean_motion_mm": 3.0}))
    assert main([str(study / "bids"), str(study / "out"), "group", "--exclude-outliers"]) == 0
    (row,) = read_table(study / "out/group_fibres.tsv")
    assert (row["protocol"], row["left_out_because"]) == ("4 mm, b 1000+2500", "outlier by motion")
    assert "Outliers: 1." in (study / "out/group.html").read_text()
    regions = {row["name"]: row for row in read_table(study / "out/group_tensor.tsv")}
    assert float(regions["Right-Cerebellum-Cortex"]["md"]) == pytest.approx(0.8e-3, rel=0.15)


def test_slabs_and_the_volume_on_request(series, tmp_path, capsys):
    config = SMALL + 'model = "tensor"\nvolume = "colour"\ncoronal_mm = [-7.5, 400]'
    dwi = run(tmp_path, series_files("sub-1/dwi/sub-1_dwi", series), config)
    sidecar = json.loads((dwi / "sub-1_desc-coronalMinus7p5_lic.json").read_text())
    assert sidecar["PixelToWorld"][1][3] == pytest.approx(-7.5, abs=0.4)
    assert "coronal slab at 400 mm lies outside" in capsys.readouterr().err
    volume = nib.load(dwi / "sub-1_desc-volume_lic.nii.gz")
    red, green = (np.asarray(volume.dataobj)[name] for name in "RG")
    bright_mm = transform_points(volume.affine, np.argwhere(red > 150))
    assert np.quantile(BUNDLE.at(bright_mm)[0], 0.99) < 4
    assert np.median(green[red > 150] / red[red > 150]) == pytest.approx(
        np.tan(np.pi / 6), abs=0.05
    )


def test_the_methods_paragraph_says_what_ran(series, tmp_path):
    order = [*range(16), 0, *range(16, 31)]
    gain = np.where(np.arange(32) < 16, 1, 1.5)
    data = series.dwi.data[..., order] * gain
    data = np.concatenate([data, series.dwi.data[..., 1:].mean(axis=3, keepdims=True)], axis=3)
    joined = replace(
        series,
        dwi=Volume(data, series.dwi.grid),
        bvals=series.bvals[[*order, 0]],
        directions=series.directions[[*order, 0]],
    )
    dwi = run(tmp_path, series_files("sub-1/dwi/sub-1_dwi", joined), SMALL + 'model = "tensor"')
    metrics = json.loads((dwi / "sub-1_desc-fibres_metrics.json").read_text())
    assert (metrics["volumes_left_out"], metrics["gain_corrected"]) == ([32], ["steps"])
    page = (tmp_path / "out/sub-1.html").read_text()
    assert 'alt="Gain of each volume"' in page
    methods = " ".join(page.partition('class="methods"')[2].partition("</p>")[0].split())
    for said in (
        "One volume was left out",
        "Head motion, and susceptibility and eddy-current distortion, were not corrected.",
        "to remove steps in gain.",
        "b = 0 and b = 3000 s/mm².",
        "along the tensor&#39;s first eigenvector on a grid of 0.67 mm",
    ):
        assert said in methods
    assert not any(word in methods for word in ("peak", "T1-weighted", "denoised", "drift"))


def test_preprocessed_series_replace_the_raw_ones(series, tmp_path):
    name = "sub-1/dwi/sub-1_space-ACPC_desc-preproc_dwi"
    write_simulated_dataset(tmp_path / "prep", series_files(name, series))
    options = "--dwi-derivatives", tmp_path / "prep"
    dwi = run(tmp_path, {"sub-1/dwi/sub-1_dwi.nii.gz": b""}, SMALL + 'model = "tensor"', *options)
    metrics = json.loads((dwi / "sub-1_space-ACPC_desc-fibres_metrics.json").read_text())
    assert metrics["preprocessed"]
    assert metrics["Sources"][0] == f"bids:dwi-derivatives:{name}.nii.gz"


def test_series_without_a_tensor_are_skipped_by_name(series, tmp_path, capsys):
    files = {}
    for label in ("nobvec", "short", "b0"):
        files |= series_files(f"sub-1/dwi/sub-1_acq-{label}_dwi", series)
    del files["sub-1/dwi/sub-1_acq-nobvec_dwi.bvec"]
    files["sub-1/dwi/sub-1_acq-short_dwi.bval"] = "0 1000"
    files["sub-1/dwi/sub-1_acq-b0_dwi.bval"] = "0 " * 31
    files["sub-1/dwi/sub-1_acq-trace_dwi.nii.gz"] = Volume(series.dwi.data[..., 1], series.dwi.grid)
    run(tmp_path, files)
    for text in (capsys.readouterr().err, (tmp_path / "out/sub-1.html").read_text()):
        assert "acq-nobvec_dwi.nii.gz has no bvec file" in text
        assert "acq-short_dwi.bval has 2 values, but the image has 31" in text
        assert "acq-b0_dwi.nii.gz: It holds no diffusion-weighted volume" in text
        assert "acq-trace_dwi.nii.gz is one volume" in text
