"""The cortex stage's files, on the demo."""

import csv
import json
import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nilearn.surface import SurfaceImage

from benchmarks.cortex_measures import read_map, read_surface
from bidsapp.atlas.fsaverage import load_average
from bidsapp.volume.grid import Volume
from bidsapp.volume.resample import sample_points

STEM = "sub-demo"


@pytest.fixture
def output(demo):
    return demo / "derivatives"


def path(output, name):
    return output / f"{STEM}/anat/{STEM}_{name}"


def rows(output):
    with path(output, "atlas-DK_morph.tsv").open() as table:
        return list(csv.DictReader(table, delimiter="\t"))


@pytest.mark.parametrize(("hemi", "wm", "gm"), [("L", 2, 3), ("R", 41, 42)])
def test_surfaces_lie_in_their_own_hemispheres_tissue(output, head, hemi, wm, gm):
    white, middle, pial = (
        read_surface(output, STEM, hemi, n) for n in ("white", "midthickness", "pial")
    )
    cortex = read_map(output, STEM, hemi, "thickness.shape") > 0
    for points, label, least in (
        (middle.vertices, gm, 0.9),
        (white.vertices - 0.7 * white.normals(), wm, 0.7),
    ):
        assert (
            sample_points(Volume(head.labels == label, head.t1w.grid), points)[cortex].mean()
            > least
        )
    assert (white.faces == pial.faces).all()
    assert 0 < white.volume() < middle.volume() < pial.volume()


@pytest.mark.parametrize("hemi", "LR")
def test_the_demos_thickness_is_the_one_bell_of_its_caption(output, hemi):
    thickness, area = (read_map(output, STEM, hemi, f"{n}.shape") for n in ("thickness", "area"))
    area = area * (thickness > 0)
    assert area[(thickness > 1.5) & (thickness < 4)].sum() > 0.95 * area.sum()
    counts, edges = np.histogram(thickness, 12, (1.2, 4.2), weights=area)
    peak = counts.argmax()
    assert 2.3 < edges[peak] < 2.9
    assert (np.diff(counts[: peak + 1]) > 0).all()
    assert (np.diff(counts[peak:]) < 0).all()


def test_the_demos_cortex_is_thin_and_thick_where_its_caption_says(output):
    """The simulated thickness is known: 2 mm in the first three, and over 3.3 in the others."""
    left, right = (
        {row["name"]: float(row["thickness_mm"]) for row in rows(output) if row["hemi"] == hemi}
        for hemi in "LR"
    )
    truth = {"postcentral": 2, "pericalcarine": 2, "cuneus": 2, "temporalpole": 3.5}
    for side in (left, right):
        assert {name: side[name] for name in truth} == pytest.approx(truth, abs=0.35)
        # Its inner rim lies where a real head has its claustrum, which is left out.
        assert side["insula"] == pytest.approx(3.3, abs=0.45)
    assert np.mean([abs(left[name] - right[name]) for name in left]) < 0.15


def test_the_table_sums_up_the_maps_without_the_medial_wall(output):
    labels, thickness, area, volume = (
        read_map(output, STEM, "R", name)
        for name in ("atlas-DK_dseg.label", "thickness.shape", "area.shape", "volume.shape")
    )
    assert 0.03 < (labels == 0).mean() < 0.2
    assert not thickness[labels == 0].any()
    assert len(rows(output)) == 68
    for row in rows(output)[34:]:
        inside = labels == int(row["index"]) - 2000
        expected = (
            np.average(thickness[inside], weights=area[inside]),
            area[inside].sum(),
            volume[inside].sum(),
        )
        measured = [float(row[key]) for key in ("thickness_mm", "area_mm2", "volume_mm3")]
        assert measured == pytest.approx(expected, rel=1e-4)
    assert (rows(output)[22]["index"], rows(output)[22]["name"]) == ("1024", "precentral")


def test_the_nearest_points_are_no_further_than_each_vertexs_partner(output):
    white, pial = (read_surface(output, STEM, "L", name) for name in ("white", "pial"))
    nearest = read_map(output, STEM, "L", "thicknessnearest.shape")
    labels = read_map(output, STEM, "L", "atlas-DK_dseg.label")
    linked = np.linalg.norm(white.vertices - pial.vertices, axis=1)
    # Both vertices and the map are stored rounded.
    assert (nearest <= 1.002 * linked + 3**0.5 / 128).all()
    assert nearest[labels > 0].mean() > 0.85 * linked[labels > 0].mean()
    for row in rows(output)[:34]:
        inside = labels == int(row["index"]) - 1000
        expected = np.average(nearest[inside], weights=white.vertex_areas()[inside])
        assert float(row["thickness_nearest_mm"]) == pytest.approx(expected, rel=1e-4)


def test_each_region_has_expected_errors_well_below_its_values(output):
    for row in rows(output):
        assert 0 < float(row["thickness_error_mm"]) < 0.2 * float(row["thickness_mm"])
        assert 0 < float(row["volume_error_mm3"]) < 0.5 * float(row["volume_mm3"])


@pytest.mark.parametrize("entities", ["space-fsaverage5", "space-fsaverage5_desc-smoothed"])
def test_resampling_keeps_the_mean_thickness_and_the_total_area(output, entities):
    metrics = json.loads(path(output, "desc-cortex_metrics.json").read_text())
    thickness, area = (
        read_map(output, STEM, "L", f"{entities}_{n}.shape") for n in ("thickness", "area")
    )
    assert ((thickness > 0) == (load_average("L").labels > 0)).all()
    assert area.sum() == pytest.approx(metrics["left_area_mm2"], rel=0.01)
    assert np.average(thickness, weights=area) == pytest.approx(
        metrics["left_thickness_mm"], abs=0.02
    )


def test_nilearn_reads_surfaces_with_their_maps(output):
    def both(name):
        return {
            side: path(output, f"hemi-{side[0].upper()}_{name}.gii") for side in ("left", "right")
        }

    assert SurfaceImage(both("pial.surf"), both("thickness.shape")).shape == (280_000,)
    assert SurfaceImage(both("inflated.surf"), both("atlas-DK_dseg.label")).shape == (280_000,)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("L_white.surf", ("CortexLeft", "GrayWhite", "Anatomical", "Normal Vectors Correct: true")),
        ("R_pial.surf", ("CortexRight", "Pial", "Anatomical")),
        ("R_sphere.surf", ("CortexRight", "Spherical")),
        ("L_thickness.shape", ("CortexLeft", "Type: Metric", "140000")),
        ("R_atlas-DK_dseg.label", ("CortexRight", "Type: Label", "precentral")),
    ],
)
def test_workbench_recognises_the_files(output, name, expected):
    if not shutil.which("wb_command") and not os.environ.get("CI"):
        pytest.skip("wb_command is not on the PATH")
    command = ["wb_command", "-file-information", path(output, f"hemi-{name}.gii")]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert finished.stderr == ""
    for text in expected:
        assert text in " ".join(finished.stdout.split())


def test_one_hemisphere_may_fail_and_the_other_is_the_same_on_one_thread(demo, kopfwerk, tmp_path):
    study = shutil.copytree(demo, tmp_path / "study")
    output = study / "derivatives"
    regions = nib.load(path(output, "atlas-aseg_dseg.nii.gz"))
    numbers = np.asarray(regions.dataobj).copy()
    numbers[np.isin(numbers, (41, 42))] = 47
    nib.save(nib.Nifti1Image(numbers, None, regions.header), regions.get_filename())
    for name in ("hemi-L_thickness.shape.gii", "hemi-L_spectrum.tsv"):
        path(output, name).unlink()

    finished = kopfwerk(study / "bids", output, "participant", "--nprocs", 1)

    assert finished.returncode == 0, finished.stderr
    for text in (finished.stderr, (output / "sub-demo.html").read_text()):
        assert "The right hemisphere could not be reconstructed: it holds only 0 ml" in text
    on_request = ("profile", "equivolume", "transfer", "sensitivity")
    assert all(any(word in x.name for word in on_request) for x in output.rglob("*hemi-R*"))
    assert {row["thickness_mm"] for row in rows(output)[34:]} == {"n/a"}
    assert json.loads(path(output, "desc-cortex_metrics.json").read_text())["thickness_mm"] is None
    assert path(output, "dseg.nii.gz").is_file()
    # Sidecars differ, because they list the sources.
    for file in set(output.rglob("*hemi-L*")) - set(output.rglob("*.json")):
        assert file.read_bytes() == (demo / file.relative_to(study)).read_bytes()
    subject = output / "sourcedata/freesurfer" / STEM
    assert (subject / "surf/lh.white").is_file()
    assert not list(subject.rglob("rh.*"))
    on_fslr = nib.load(path(output, "space-fsLR_den-32k_thickness.dscalar.nii")).get_fdata()[0]
    assert np.isfinite(on_fslr).tolist() == [True] * 29696 + [False] * 29716
