"""The change stage on the demo's second participant, whose loss is known."""

import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest

from benchmarks.change import column, metrics
from benchmarks.group import read_table
from benchmarks.running import derivative, read_metrics
from bidsapp.cli import main
from bidsapp.dataset.writing.simulated import DEMO_LOSS
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import sample_points
from tests.strangers import with_other_folds

STEMS = FIRST, LATER = "sub-twice_ses-1", "sub-twice_ses-2"


@pytest.fixture
def output(whole_demo):
    return whole_demo / "derivatives"


@pytest.fixture
def study(whole_demo, tmp_path):
    """Its files are links, so a test replaces one rather than writing into it."""
    ignore = shutil.ignore_patterns("sub-demo*")
    return shutil.copytree(whole_demo, tmp_path / "study", ignore=ignore, copy_function=os.link)


def replace_text(path, text):
    path.unlink()
    path.write_text(text)


def run(study, *options, level="participant"):
    return main([str(study / "bids"), str(study / "derivatives"), level, *options])


def test_the_planted_loss_is_found_without_a_warning(output):
    first, later = (metrics(output, stem) for stem in STEMS)
    assert later["brain_change_percent"] == pytest.approx(-100 * DEMO_LOSS, rel=0.15)
    brains_ml = [session["gm_ml"] + session["wm_ml"] for session in (first, later)]
    assert later["brain_change_percent"] == pytest.approx(
        100 * (brains_ml[1] / brains_ml[0] - 1), abs=1e-3
    )
    assert later["brain_percent_per_year"] == pytest.approx(
        later["brain_change_percent"] / 2, rel=0.02
    )
    assert (first["brain_change_percent"], first["years"], round(later["years"])) == (0, 0, 2)
    assert abs(later["scanner_scale_percent"]) < 0.3
    assert first["warnings"] == later["warnings"] == []


@pytest.mark.parametrize("atlas", ["aseg", "DK"])
def test_the_tables_have_the_per_scan_rows_and_columns(output, atlas):
    joint, single = (
        read_table(derivative(output, LATER, f"atlas-{atlas}{desc}_morph.tsv"))
        for desc in ("_desc-change", "")
    )
    assert list(joint[0]) == [key for key in single[0] if key != "gw_contrast_percent"]
    assert [row["index"] for row in joint] == [row["index"] for row in single]
    assert "n/a" not in {value for row in joint for value in row.values()}


def test_the_values_are_near_the_per_scan_ones(output):
    for key in ("gm_ml", "wm_ml", "csf_ml"):
        joint, single = (
            np.mean([read(output, x)[key] for x in STEMS]) for read in (metrics, read_metrics)
        )
        assert joint == pytest.approx(single, rel=0.03)
    joint, single = (column(output, FIRST, x, "thickness_mm") for x in ("DK_desc-change", "DK"))
    assert np.mean([abs(joint[n] - single[n]) for n in joint]) < 0.15


def test_one_mesh_lies_on_the_white_matter_of_each_scan(output):
    meshes = []
    for stem in STEMS:
        surface = nib.load(derivative(output, stem, "hemi-L_desc-change_white.surf.gii"))
        meshes.append(Mesh(*(array.data for array in surface.darrays)))
        image = nib.load(derivative(output, stem, "label-WM_probseg.nii.gz"))
        wm, mesh = Volume(image.get_fdata(), Grid(image.shape, image.affine)), meshes[-1]
        inside, outside = (sample_points(wm, mesh.vertices + x * mesh.normals()) for x in (-1, 1))
        assert np.mean((inside > 0.5) & (outside < 0.5)) > 0.75
    np.testing.assert_array_equal(meshes[0].faces, meshes[1].faces)


def test_the_map_shows_the_loss(output):
    percent = nib.load(
        derivative(output, LATER, "space-individual_desc-change_volumechange.nii.gz")
    )
    regions = nib.load(
        derivative(output, "sub-twice", "space-individual_atlas-aseg_desc-change_dseg.nii.gz")
    )
    in_wm = percent.get_fdata()[np.isin(regions.get_fdata(), (2, 41))]
    assert -200 * DEMO_LOSS < in_wm.mean() < -25 * DEMO_LOSS


def test_the_group_has_a_row_for_each_session_and_keeps_the_per_scan_volumes(output):
    rows = read_table(output / "group_change.tsv")
    assert [float(row["gm_ml"]) for row in rows] == [metrics(output, x)["gm_ml"] for x in STEMS]
    assert (
        float(read_table(output / "group_T1w.tsv")[1]["gm_ml"])
        == read_metrics(output, FIRST)["gm_ml"]
    )
    assert len(read_table(output / "group_change_DK.tsv")) == 2 * 68
    assert f'href="sub-twice.html#{LATER}_T1w-change"' in (output / "group.html").read_text()
    assert f'id="{LATER}_T1w-change"' in (output / "sub-twice.html").read_text()


def test_another_atlas_divides_the_same_cortex(study):
    assert run(study, "--atlas", "Yeo7", level="group") == 0
    totals = []
    for name in ("atlas-Yeo7", "DK"):
        rows = read_table(study / f"derivatives/group_change_{name}.tsv")
        values = [(x["volume_mm3"], x["area_mm2"]) for x in rows if LATER in x["source"]]
        totals.append(np.array(values, float).sum(axis=0))
    # The two atlases' medial walls differ a little.
    np.testing.assert_allclose(*totals, rtol=0.04)


@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [("\n", "\tnew\n", "skipped: already finished"), ("2022", "2023", "would run again")],
)
def test_only_another_time_repeats_it_and_nothing_else(study, capsys, old, new, verdict):
    table = study / "bids/sub-twice/sub-twice_sessions.tsv"
    replace_text(table, table.read_text().replace(old, new))
    assert run(study, "--dry-run") == 0
    *others, last = (line for line in capsys.readouterr().out.splitlines() if "\t" in line)
    assert last.startswith(f"sub-twice/anat\tchange\t{verdict}")
    assert all(line.endswith("already finished") for line in others)


def exchange(study):
    path = derivative(study / "derivatives", LATER, "desc-preproc_T1w.nii.gz")
    image = nib.load(path)
    other = nib.Nifti1Image(with_other_folds(image.get_fdata()), image.affine, image.header)
    path.unlink()
    nib.save(other, path)


def coarsen(study):
    path = study / f"derivatives/sub-twice/logs/{LATER}_desc-tissue_record.json"
    record = json.loads(path.read_text())
    record["details"]["voxel_mm"][2] = 5
    replace_text(path, json.dumps(record))


@pytest.mark.parametrize(
    ("spoil", "codes"),
    [(exchange, ["different_person"] * 2), (coarsen, ["no_second_session", "poor_session"])],
)
def test_a_scan_that_cannot_be_compared_gets_a_reason_and_no_number(study, spoil, codes):
    spoil(study)
    output = study / "derivatives"
    derivative(output, LATER, "atlas-DK_desc-change_morph.tsv").unlink()
    assert run(study, "--stages", "change") == run(study, level="group") == 0
    for stem, code in zip(STEMS, codes, strict=True):
        assert metrics(output, stem)["warning_codes"] == [code]
        assert metrics(output, stem)["brain_change_percent"] is None
    left = [path.name for path in output.glob("sub-twice/**/anat/*desc-change*")]
    assert sorted(left) == [f"{stem}_desc-change_metrics.json" for stem in STEMS]
    assert [row["status"] for row in read_table(output / "group_change.tsv")] == ["skipped"] * 2
    assert "gets no change" in (output / "sub-twice.html").read_text()
    assert not (output / "group_change_DK.tsv").exists()
