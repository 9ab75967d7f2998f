"""What other programs take from the demo's output, read by those programs or by their rules."""

import csv
import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout
from nibabel.freesurfer import read_annot, read_geometry, read_morph_data

from benchmarks import handover_measures as measures
from benchmarks.cortex_measures import read_map, read_surface
from benchmarks.group import read_table
from benchmarks.running import derivative
from bidsapp import __version__
from bidsapp.anatomy.conformed import world_to_mni305
from bidsapp.atlas import SPACE, aseg
from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.atlas.template import load_template
from bidsapp.cli import main
from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.records import read_records, write_record
from bidsapp.dataset.writing.gifti import label_xml, surface_xml
from bidsapp.stages.declaration import Task
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES
from bidsapp.stages.subject_folder.common import SubjectFolder
from bidsapp.stages.subject_folder.head_part import write_head
from bidsapp.surface.mesh import Mesh
from bidsapp.volume.grid import Grid, Volume

QUERIES = json.loads((Path(__file__).parent / "smriprep/io_spec.json").read_text())["queries"]


@pytest.fixture(scope="module")
def output(demo):
    return demo / "derivatives"


@pytest.fixture(scope="module")
def stem(output):
    return min(output.rglob("*_desc-head_metrics.json")).name.partition("_desc-")[0]


@pytest.fixture(scope="module")
def folder(output, stem):
    return measures.subjects_dir(output) / stem


@pytest.fixture(scope="module")
def script(output, stem):
    return measures.run_script(output, stem, coarse=True)


@pytest.fixture(scope="module")
def group(demo, tmp_path_factory):
    """The group level again, with the atlases that the stages use given as a user's own."""
    study = tmp_path_factory.mktemp("group")
    output = shutil.copytree(demo / "derivatives", study / "derivatives")
    for hemi in "LR":
        atlas = load_average(hemi)
        content = label_xml(atlas.labels, hemi, "mine", atlas.names, atlas.colours)
        (study / f"mine_hemi-{hemi}.label.gii").write_text(content)
    template = load_template()
    nib.save(nib.Nifti1Image(template.labels, template.grid.voxel_to_world), study / "deep.nii")
    (study / "deep.tsv").write_text("index\tname\n10\tthalamus\n")
    atlases = ["schaefer200", study / "deep.nii", *study.glob("mine*")]
    arguments = [demo / "bids", output, "group", "--export-fmriprep", "--atlas", *atlases]
    assert main(list(map(str, arguments))) == 0
    return output


def own_rows(path, stem):
    return [row for row in read_table(path) if Path(row["source"]).name.startswith(f"{stem}_")]


def numbers(rows, key):
    return np.array([float(row[key]) for row in rows])


def test_the_docs_script_keeps_every_source_and_finds_a_dipole_again(output, stem, script):
    assert measures.dropped_sources(script) == 0
    assert measures.dipole_error_mm(output, stem, script) < 10
    assert len(script["labels"]) == 70


def test_volume_sources_lie_in_their_structure(output, stem, folder, script):
    (thalamus,) = mne.setup_volume_source_space(
        mri=folder / "mri/aseg.mgz",
        pos=5,
        bem=script["bem"],
        volume_label="Left-Thalamus-Proper",
        add_interpolator=False,
        **measures.where(output, stem),
    )
    to_mni = mne.read_talxfm(**measures.where(output, stem))
    centre_mm = 1000 * mne.transforms.apply_trans(to_mni, thalamus["rr"][thalamus["vertno"]])
    template = load_template()
    expected_mm = template.grid.points_mm(template.labels == aseg.THALAMUS.left).mean(axis=0)
    expected_mm = nib.affines.apply_affine(world_to_mni305(np.eye(4)), expected_mm)
    assert np.linalg.norm(centre_mm.mean(axis=0) - expected_mm) < 4


@pytest.mark.parametrize(("hemi", "side", "first"), [("L", "lh", 1000), ("R", "rh", 2000)])
def test_surfaces_maps_and_labels_are_ours_and_lie_on_the_volumes(
    output, stem, folder, hemi, side, first
):
    to_surface, found = measures.world_to_surface(output, stem), []
    for name in ("white", "pial"):
        points, faces, footer = read_geometry(folder / f"surf/{side}.{name}", read_metadata=True)
        ours = read_surface(output, stem, hemi, name)
        np.testing.assert_allclose(points, ours.transformed(to_surface).vertices, atol=1e-3)
        np.testing.assert_allclose(points + footer["cras"], ours.vertices, atol=1e-3)
        assert (faces == ours.faces).all()
        found.append(points)
    thickness = read_map(output, stem, hemi, "thicknessnearest.shape")
    assert (read_morph_data(folder / f"surf/{side}.thickness") == thickness).all()
    labels, _, names = read_annot(folder / f"label/{side}.aparc.annot")
    assert (labels == read_map(output, stem, hemi, "atlas-DK_dseg.label")).all()
    assert (names[0], names[24]) == (b"unknown", b"precentral")
    volume = nib.load(folder / "mri/aparc+aseg.mgz")
    to_voxel = np.linalg.inv(volume.header.get_vox2ras_tkr())
    voxels = nib.affines.apply_affine(to_voxel, np.mean(found, axis=0)).round().astype(int)
    under = np.asarray(volume.dataobj)[tuple(voxels.T)]
    assert (under == first + labels)[labels > 0].mean() > 0.9


def test_mne_finds_the_scalp_for_distances_and_field_maps(output, stem, folder):
    where, (info, trans) = measures.where(output, stem), measures.simulate_cap(output, stem)
    scalp, (points_mm, faces) = (
        mne.get_head_surf(**where),
        read_geometry(folder / "bem/outer_skin.surf"),
    )
    np.testing.assert_allclose(1000 * scalp["rr"], points_mm, atol=1e-3)
    assert (scalp["tris"] == faces).all()
    # The simulated electrodes are vertices of the scalp.
    assert mne.dig_mri_distances(info, trans, **where).max() < 1e-5
    evoked = mne.EvokedArray(np.zeros((info["nchan"], 1)), info).pick(range(16))
    (field,) = mne.make_field_map(evoked, trans, origin=(0, 0, 0.04), **where)
    assert field["data"].shape == (len(points_mm), 16)
    assert np.isfinite(field["data"]).all()


def test_a_volume_source_space_morphs_to_the_average(output, stem, folder):
    where = measures.where(output, stem)
    sources = mne.setup_volume_source_space(
        pos=12, surface=folder / "bem/inner_skull.surf", mri=None, add_interpolator=True, **where
    )
    morph = mne.compute_source_morph(
        sources, stem, "fsaverage5", where["subjects_dir"], 8, (20, 10), (1,)
    )
    # MNE-Python's fit of the two volumes must agree with our transform to MNI305.
    brain = nib.load(folder / "mri/brain.mgz")
    points_mm = nib.affines.apply_affine(brain.affine, np.argwhere(brain.dataobj)[::1000])
    to_mni = mne.read_talxfm(**where)["trans"] @ np.diag([1e-3, 1e-3, 1e-3, 1])
    ours_mm = 1000 * nib.affines.apply_affine(
        to_mni @ measures.world_to_surface(output, stem), points_mm
    )
    theirs_mm = nib.affines.apply_affine(np.linalg.inv(morph.pre_affine.affine), points_mm)
    assert np.linalg.norm(theirs_mm - ours_mm, axis=1).mean() < 5


def test_the_brains_other_names_take_no_space_and_show_no_face(folder):
    for name in ("brain", "nu", "orig_nu"):
        assert (folder / f"mri/{name}.mgz").samefile(folder / "mri/brainmask.mgz")


@pytest.mark.parametrize("place", ["", "sourcedata/freesurfer/fsaverage5", "sourcedata/fmriprep"])
def test_what_is_copied_alone_has_the_atlases_terms(group, place):
    terms = (group / place / "ATLAS_TERMS.txt").read_text("utf-8")
    assert "PART B. DOWNLOADING AGREEMENT" in terms
    assert "Computational Brain Imaging Group" in terms


def test_the_folder_says_who_made_it(folder):
    for name in ("README.txt", "stats/aseg.stats", "surf/rh.pial", "mri/transforms/talairach.xfm"):
        assert b"Kopfwerk" in (folder / name).read_bytes()[:80]


def test_enigmas_way_of_reading_the_statistics_gives_the_groups_tables(output, stem, folder):
    def line(name, word):
        lines = (folder / f"stats/{name}.stats").read_text().splitlines()
        (found,) = (one for one in lines if word in one.replace(",", " ").split())
        return found

    def row(name):
        with (output / "group_enigma" / name).open() as table:
            (found,) = (one for one in csv.DictReader(table) if one.pop("SubjID") == stem)
        assert found.popitem() == ("Freesurfer_Version", f"Kopfwerk-{__version__}")
        return {key: float(value) for key, value in found.items()}

    inside = {"ICV": float(line("aseg", "EstimatedTotalIntraCranialVol").split(",")[3])}
    structures = {"LatVent": "Lateral-Ventricle", "thal": "Thalamus-Proper", "caud": "Caudate"}
    structures |= {"put": "Putamen", "pal": "Pallidum", "hippo": "Hippocampus"}
    structures |= {"amyg": "Amygdala", "accumb": "Accumbens-area"}
    volumes = {
        side[0] + key: float(line("aseg", f"{side}-{name}").split()[3])
        for key, name in structures.items()
        for side in ("Left", "Right")
    }
    assert list(row("LandRvolumes.csv")) == [*volumes, "ICV"]
    assert row("LandRvolumes.csv") == pytest.approx(volumes | inside, rel=1e-3)
    files = {"L": "lh.aparc", "R": "rh.aparc"}
    totals = {
        hemi + key: float(line(file, word).split(",")[3])
        for key, word in (("Thickness", "MeanThickness"), ("SurfArea", "WhiteSurfArea"))
        for hemi, file in files.items()
    }
    for name, place, rounding in (("ThickAvg", 4, 1e-3), ("SurfAvg", 2, 0.51)):
        expected = {
            f"{hemi}_{region}_{name.lower()}": float(line(file, region).split()[place])
            for hemi, file in files.items()
            for region in list(load_average(hemi).names.values())[1:]
        }
        found = row(f"CorticalMeasuresENIGMA_{name}.csv")
        assert list(found) == [*expected, *totals, "ICV"]
        assert found == pytest.approx(expected | totals | inside, rel=1e-5, abs=rounding)


def test_each_of_smripreps_queries_finds_what_it_expects(group, stem):
    layout = BIDSLayout(
        group / "sourcedata/fmriprep", validate=False, config=["bids", "derivatives"]
    )
    visit = dict(zip(("subject", "session"), (x[4:] for x in stem.split("_")), strict=False))

    def count(query):
        return len(layout.get(**query, **visit))

    volumes = {key: count(query) for key, query in QUERIES["baseline"].items()}
    assert volumes == {"preproc": 1, "mask": 1, "dseg": 1, "tpms": 3, "t2w_preproc": 0}
    # Before 0.18, it takes them as pybids sorts them.
    maps = layout.get(return_type="filename", **QUERIES["baseline"]["tpms"], **visit)
    for path, tissue in zip(maps, ("GM", "WM", "CSF"), strict=True):
        assert Path(path).samefile(derivative(group, stem, f"label-{tissue}_probseg.nii.gz"))
    for query in QUERIES["transforms"].values():
        assert count({key: value or SPACE for key, value in query.items()}) == 1
    # It computes the other three from these.
    surfaces = {key: count(query) for key, query in QUERIES["surfaces"].items()}
    its_own = dict.fromkeys(("sphere_reg_fsLR", "sphere_reg_msm", "cortex_mask"), 0)
    assert surfaces == dict.fromkeys(surfaces, 2) | its_own


def test_workbench_opens_the_cifti_and_resamples_to_the_same(output, stem, tmp_path):
    if not shutil.which("wb_command") and not os.environ.get("CI"):
        pytest.skip("wb_command is not on the PATH")
    sphere, cortex = load_fslr("R").sphere, load_fslr("R").cortex
    target, ours, theirs = (tmp_path / x for x in ("a.surf.gii", "b.shape.gii", "c.shape.gii"))
    target.write_text(surface_xml(Mesh(100 * sphere.vertices, sphere.faces), "R", "sphere"))
    dense, native, aligned = (
        derivative(output, stem, name)
        for name in (
            "space-fsLR_den-32k_sulc.dscalar.nii",
            "hemi-R_sulc.shape.gii",
            "hemi-R_space-fsaverage_desc-reg_sphere.surf.gii",
        )
    )
    for arguments in (
        ("-cifti-separate", dense, "COLUMN", "-metric", "CORTEX_RIGHT", ours),
        ("-metric-resample", native, aligned, target, "BARYCENTRIC", theirs),
    ):
        finished = subprocess.run(["wb_command", *arguments], capture_output=True, check=True)
        assert finished.stderr == b""
    assert np.corrcoef([nib.load(x).agg_data()[cortex] for x in (ours, theirs)])[0, 1] > 0.99
    assert nib.load(dense).nifti_header["intent_code"] == 3006


def test_fslr_and_each_parcellation_keep_the_area_and_the_mean_thickness(output, stem):
    metrics = json.loads(derivative(output, stem, "desc-cortex_metrics.json").read_text())
    keys = ("area_mm2", "thickness_mm")
    found = [
        [
            nib.load(derivative(output, stem, f"space-fsLR_den-32k_{x}.dscalar.nii")).get_fdata()[0]
            for x in ("area", "thickness")
        ]
    ]
    counts = {"Yeo7": 14, "Yeo17": 34} | {f"Schaefer{n}": n for n in (100, 200, 300, 400)}
    for name, count in counts.items():
        rows = read_table(derivative(output, stem, f"atlas-{name}_morph.tsv"))
        assert len(rows) == count
        found.append([numbers(rows, key) for key in keys])
    for area, thickness in found:
        # Each has a medial wall of its own.
        assert area.sum() == pytest.approx(metrics["area_mm2"], rel=0.03)
        mean_mm = np.average(thickness, weights=area)
        assert mean_mm == pytest.approx(metrics["thickness_mm"], abs=0.02)


def test_users_atlases_give_what_the_stages_measure_with_the_same(group, stem):
    mine, ours = (own_rows(group / f"group_{name}.tsv", stem) for name in ("atlas-mine", "DK"))
    assert [row["name"] for row in mine] == [row["name"] for row in ours]
    # The stage smooths the borders, which here follow the nearest vertex.
    for key in ("thickness_mm", "area_mm2", "white_area_mm2", "thickness_sd_mm"):
        assert np.median(np.abs(numbers(mine, key) / numbers(ours, key) - 1)) < 0.02
    deep, ours = (
        next(row for row in own_rows(group / f"group_{name}.tsv", stem) if row["index"] == "10")
        for name in ("atlas-deep", "aseg")
    )
    assert deep["name"] == "thalamus"
    assert float(deep["volume_ml"]) == pytest.approx(float(ours["volume_ml"]), rel=0.2)
    assert len(own_rows(group / "group_atlas-Schaefer200.tsv", stem)) == 200


@pytest.fixture
def again(demo, output, stem, folder, tmp_path):
    """The head stage's view of a copy of the subject folder, with a ball for the head."""
    shutil.copytree(folder, tmp_path / folder.relative_to(output))
    shutil.copytree(output / "sub-demo/logs", tmp_path / "sub-demo/logs")
    records = read_records(tmp_path, "demo")
    record = next(x for x in records if x.stage == "cortex" and x.scan(output).stem == stem)
    scan = record.scan(demo / "bids")
    options = Options(bids_dir=demo / "bids", output_dir=tmp_path, level="participant")
    stage = STAGES["head"]
    job = Job(Task(stage, scan, [scan], Surroundings()), stage.load().settings(), options)
    ball = np.linalg.norm(np.indices((40,) * 3) - 20, axis=0) < 15
    head = Volume(ball, Grid(ball.shape, np.eye(4)))
    return SubjectFolder(job, Volume(ball.astype(np.float32), head.grid), 2 * ball), head, record


def test_fiducials_that_a_user_saved_are_kept_and_so_is_a_finished_cortex(again):
    subject, head, _ = again
    path = subject.path / f"bem/{subject.name}-fiducials.fif"
    mne.io.write_fiducials(path, *mne.io.read_fiducials(path), overwrite=True)
    saved = path.read_bytes()
    write_head(subject, {}, head)
    subject.job.ledger.commit()
    assert path.read_bytes() == saved
    assert (subject.path / "surf/lh.white").is_file()


@pytest.mark.parametrize("change", [{"status": "outdated"}, {"outputs": []}])
def test_a_cortex_on_another_grid_does_not_stay(again, tmp_path, change):
    subject, head, record = again
    write_record(tmp_path, replace(record, **change))
    write_head(subject, {}, head)
    subject.job.ledger.commit()
    assert np.allclose(nib.load(subject.path / "mri/T1.mgz").affine, subject.grid.voxel_to_world)
    assert [path.name for path in subject.path.glob("surf/*")] == ["lh.seghead"]


def test_a_folder_of_recon_all_is_refused(again):
    subject = again[0]
    assert subject.refusal() == []
    (subject.path / "scripts").mkdir()
    (subject.path / "scripts/recon-all.log").touch()
    assert [one.code for one in subject.refusal()] == ["foreign_subject_folder"]
