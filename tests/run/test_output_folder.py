"""Nothing is lost from the output folder, nothing stale is reported, and nobody is named."""

import json
import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cli import main
from bidsapp.dataset.records import read_records
from bidsapp.dataset.scan import Scan
from tests.small_study import SmallStudy, run_in_this_process

PEOPLE = ["1", "2", "3", "4", "5", "6"]
TABLE = "sub-1/micr/sub-1_sample-1_desc-fourier_morph.tsv"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    run_in_this_process(monkeypatch)


@pytest.fixture
def study(tmp_path):
    study = SmallStudy(tmp_path / "alice", PEOPLE[:2])
    study.both()
    return study


@pytest.fixture
def cohort(tmp_path):
    study = SmallStudy(tmp_path / "alice", PEOPLE)
    rows = (f"sub-{label}\t{20 + 7 * int(label)}\n" for label in PEOPLE)
    study.write("bids/participants.tsv", "participant_id\tage\n" + "".join(rows))
    study.both("--model", "age")
    return study


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_users_files_beside_the_groups_stay(cohort):
    names = [
        "group_statistics.R",
        "group_statistics.xlsx",
        "group_sectors.pdf",
        "group_contours.ai",
    ]
    (model,) = cohort.out.glob("group_models/*")
    paths = [*(cohort.out / name for name in names), model / "group_x_stat-t_thresholded.nii.gz"]
    for path in paths:
        path.write_text("mine")
    shutil.rmtree(cohort.bids / "sub-6")
    assert cohort.run("group", "--model", "age") == 0
    assert [path.read_text() for path in paths] == ["mine"] * 5


@pytest.mark.parametrize("name", [TABLE, "sub-1.html", "group_axons.tsv"])
def test_a_file_that_the_user_changed_is_kept_and_its_place_is_named(study, capsys, name):
    (study.out / name).write_text("edited")
    assert study.run("participant", "--config", study.write("c.toml", "[axons]\nrings = 3")) == 0
    assert study.run("group") == 0
    (place,) = study.out.glob(f"sourcedata/kept/*/{name}")
    assert study.kept() == {Path(name).name: b"edited"}
    assert str(place) in capsys.readouterr().err
    assert (study.out / name).read_text() != "edited"


def test_an_empty_output_is_made_again(study):
    whole = (study.out / TABLE).read_bytes()
    (study.out / TABLE).write_bytes(b"")
    assert study.run("participant") == 0
    assert ((study.out / TABLE).read_bytes(), study.kept()) == (whole, {})


@pytest.mark.parametrize("name", ["Sections", "Another study"])
@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_second_dataset_is_refused(study, tmp_path, capsys, name, level):
    other, before = SmallStudy(tmp_path / "b", ["1"], name, first_seed=7), snapshot(study.out)
    assert other.run(level, out=study.out) == 73
    assert "another dataset" in capsys.readouterr().err
    assert snapshot(study.out) == before


def test_a_second_dataset_is_refused_at_the_same_path_and_with_other_people(study, tmp_path):
    study.bids.rename(tmp_path / "unmounted")
    assert SmallStudy(study.folder, ["1", "2"], first_seed=7).run("participant") == 73
    assert SmallStudy(tmp_path / "b", ["9"], "Another").run("participant", out=study.out) == 73


def test_a_dataset_may_move_grow_and_change_its_name_and_scans(study, tmp_path, capsys):
    study.bids = shutil.copytree(study.bids, tmp_path / "elsewhere")
    study.put("3", 3)
    study.rename_dataset("Sections, second edition")
    capsys.readouterr()
    study.both()
    assert capsys.readouterr().err.count("already finished") == 2
    for seed, label in enumerate("123", 4):
        study.put(label, seed)
    study.both()
    assert [row["status"] for row in study.rows()] == ["done"] * 3


def test_a_missing_sidecar_costs_no_result(study, capsys):
    before, sidecar = snapshot(study.out / "sub-1/micr"), study.image("1").with_suffix(".json")
    rows, text = study.rows(), sidecar.read_text()
    sidecar.unlink()
    study.run("participant")
    assert study.run("group") == 0
    assert (study.rows()[0]["length_um"], snapshot(study.out / "sub-1/micr")) == ("n/a", before)
    sidecar.write_text(text)
    capsys.readouterr()
    study.both()
    assert (capsys.readouterr().err.count("already finished"), study.rows()) == (2, rows)


def test_a_forgotten_config_holds_until_it_is_dropped(study, capsys):
    def rings():
        return read_records(study.out, "1")[0].details["settings"]["rings"]

    assert study.run("participant", "--config", study.write("c.toml", "[axons]\nrings = 3")) == 0
    capsys.readouterr()
    assert study.run("participant") == 0
    assert (capsys.readouterr().err.count("already finished"), rings()) == (2, 3)
    study.put("1", 5)
    assert (study.run("participant"), rings()) == (0, 3)
    assert (study.run("participant", "--forget-options"), rings()) == (0, 21)


def test_a_selection_has_its_own_folder(study):
    before = {path: path.read_bytes() for path in study.out.glob("group*")}
    assert study.run("group", "--participant-label", "2") == 0
    assert {path: path.read_bytes() for path in before} == before
    (folder,) = study.out.glob("group_selections/*")
    assert [row["participant_id"] for row in study.rows(folder / "group_axons.tsv")] == ["sub-2"]
    assert 'href="../../sub-2.html#' in (folder / "group.html").read_text()


def test_the_description_keeps_the_users_keys(study):
    path = study.out / "dataset_description.json"
    ours = json.loads(path.read_text())
    edited = ours | {"Name": "Axons", "Authors": ["A"], "License": "CC0", "DatasetDOI": "doi:1"}
    edited |= {
        "GeneratedBy": [*ours["GeneratedBy"], {"Name": "Manual"}],
        "SourceDatasets": [{"DOI": "doi:2"}],
        "DatasetLinks": {"raw": "doi:2"},
    }
    path.write_text(json.dumps(edited))
    study.both()
    assert json.loads(path.read_text()) == edited


def withdraw(study):
    shutil.rmtree(study.bids / "sub-6")


def delete_the_image(study):
    study.image("6").unlink()


def ignore(study):
    study.write("bids/.bidsignore", "sub-6/\n")


def rename(study):
    study.rename("6", "7")


@pytest.mark.parametrize("change", [withdraw, delete_the_image, ignore, rename])
def test_who_is_gone_is_in_no_group_file_and_keeps_their_own(cohort, capsys, change):
    assert cohort.run("group", "--participant-label", "5", "6") == 0
    assert "sub-6" in cohort.group_text()
    of_the_sixth = snapshot(cohort.out / "sub-6")
    change(cohort)
    assert cohort.run("group") == 0
    assert "sub-6" not in cohort.group_text()
    assert not list(cohort.out.glob("**/group_statistics.tsv"))
    assert "No longer in the dataset: sub-6/micr" in capsys.readouterr().err
    assert snapshot(cohort.out / "sub-6") == of_the_sixth


def test_a_replaced_scan_leaves_the_report_and_the_stack(study):
    study.put("1", 3, sample=2)
    study.both()
    assert list(study.out.glob("sub-1/micr/*stack*"))
    study.image("1").unlink()
    study.both()
    assert [row["source"][11:] for row in study.rows()] == [
        "sub-1_sample-2_BF.tif",
        "sub-2_sample-1_BF.tif",
    ]
    assert not list(study.out.glob("sub-1/micr/*stack*"))
    assert 'id="sub-1_sample-1_BF-axons"' not in (study.out / "sub-1.html").read_text()


@pytest.mark.parametrize("how", ["unfetched", "no images", "no folders", "not installed"])
def test_the_group_level_does_without_the_images(study, how):
    rows = study.rows()
    for label in ("1", "2"):
        image = study.image(label)
        image.unlink()
        if how == "unfetched":
            image.symlink_to("../../.git/annex/objects/absent")
        elif how != "no images":
            shutil.rmtree(image.parents[how == "no folders"])
    assert (study.run("group"), study.rows()) == (0, rows)


@pytest.mark.parametrize("changed", ["image", "sidecar", "inherited sidecar"])
def test_a_changed_input_has_no_result_until_it_is_computed_again(study, changed):
    if changed == "image":
        status = study.image("1").stat()
        study.put("1", 5)
        os.utime(study.image("1"), ns=(status.st_atime_ns, status.st_mtime_ns))
    else:
        name = "sub-1_sample-1_BF.json" if changed == "sidecar" else "sub-1_BF.json"
        keys = json.loads(study.image("1").with_suffix(".json").read_text())
        study.write(f"bids/sub-1/micr/{name}", json.dumps(keys | {"PixelSize": [0.4, 0.4]}))
    assert study.run("group") == 0
    assert [(x["status"], x["length_um"] == "n/a") for x in study.rows()] == [
        ("outdated", True),
        ("done", False),
    ]
    assert {row["participant_id"] for row in study.rows("group_pinwheel.tsv")} == {"sub-2"}


def test_exclusions_hold_until_they_are_dropped_and_take_old_statistics_along(cohort):
    def left_out():
        return [x["participant_id"] for x in cohort.rows() if x["left_out_because"] != "n/a"]

    assert cohort.run("group") == 0
    assert (cohort.out / "group_statistics.tsv").is_file()
    assert cohort.run("group", "--exclude", cohort.write("out.txt", "sub-2 has a tumour")) == 0
    assert not (cohort.out / "group_statistics.tsv").exists()
    assert len(list(cohort.out.glob("group_models/*/group_statistics.tsv"))) == 1
    assert (cohort.run("group", "--model", "age"), left_out()) == (0, ["sub-2"])
    assert cohort.rows("group_statistics.tsv")[0]["people"] == "5"
    assert not any(b"tumour" in content for content in snapshot(cohort.out).values())
    assert (cohort.run("group", "--forget-options"), left_out()) == (0, [])


def test_no_file_names_a_person_a_date_or_a_path(cohort):
    header = "participant_id\tage\tdose\tname\tcontact\tdob\tseen\tmrn\tnotes"
    rows = [
        f"sub-{n}\t{age}\t{'high' if n % 2 else 'low'}\tSecret Name{n}\tsecret{n}\t1980-01-0{n}\t"
        f"{n}.3.2021 14:05\t99887{n}\tsecret"
        for n, age in enumerate((21, 25, 999, 30, 34, 38), 1)
    ]
    cohort.write("bids/participants.tsv", "\n".join([header, *rows]))
    cohort.write("bids/sub-6/micr/sub-6_sample-1_BF.json", "{")
    cohort.run("participant")
    assert cohort.run("group", "--model", "age") == 0
    assert list(cohort.rows()[0])[-3:] == ["age", "dose", "left_out_because"]
    for path, content in snapshot(cohort.out).items():
        for secret in (b"ecret", b"1980-01", b"14:05\t", b"998871", b"alice", b"pytest-"):
            assert secret not in content, path


@pytest.mark.parametrize("options", [["--dry-run"], []])
def test_an_oversized_image_is_refused_unread(make_dataset, tmp_path, monkeypatch, options):
    header = nib.Nifti1Image(np.zeros((2, 2, 2), np.int16), np.eye(4)).header
    header.set_data_shape((1300, 1300, 1300))
    header.set_data_offset(352)
    root = make_dataset({"sub-1/anat/sub-1_T1w.nii": header.binaryblock + bytes(4)})
    os.truncate(root / "sub-1/anat/sub-1_T1w.nii", 352 + 2 * 1300**3)
    monkeypatch.setattr(Scan, "checksum", None)
    assert main([str(root), str(tmp_path / "out"), "participant", *options]) == 65


def test_a_dry_run_reads_no_image(study, monkeypatch, capsys):
    checksum = Scan.checksum
    monkeypatch.setattr("bidsapp.dataset.stamps._SMALL_BYTES", 2000)
    monkeypatch.setattr(
        Scan, "checksum", lambda x, path: path.suffix == ".json" and checksum(x, path)
    )
    study.image("2").touch()
    assert study.run("participant", "--dry-run") == 0
    assert [line.split("\t")[2] for line in capsys.readouterr().out.splitlines()] == [
        "skipped: already finished",
        "skipped: already finished, unless a newer image differs",
    ]
