"""The group level's tables and export for other programs, on a made-up study."""

import csv
from dataclasses import replace

import pytest

from benchmarks.group import read_table
from benchmarks.simulated_study import write_heads
from bidsapp.cli import main
from bidsapp.dataset.records import read_records, write_record
from bidsapp.errors import ExitCode
from bidsapp.group.fmriprep import VOLUMES
from bidsapp.stages.cortex import PARCEL_TABLE


@pytest.fixture
def study(tmp_path):
    write_heads(tmp_path, 8, ("a", "b"))
    (tmp_path / "config.toml").write_text("[group]\npermutations = 0")
    (tmp_path / "list.txt").write_text("sub-0002\n")
    return tmp_path


def run(study, *options):
    folders = [study / "bids", study / "out", "group", "--config", study / "config.toml"]
    return main(list(map(str, [*folders, *options])))


def test_an_atlas_is_a_family_of_the_statistics_and_enigma_omits_who_is_left_out(study):
    output, others = study / "out", len(PARCEL_TABLE.columns) - 3
    for person in read_table(study / "bids/participants.tsv"):
        for record in read_records(output, person["participant_id"][4:]):
            if record.stage == "cortex":
                name = record.scan(output).beside("atlas-Yeo7_morph.tsv")
                value = 3 - float(person["age"]) / 100 + int(person["participant_id"][-1]) / 1e4
                rows = [PARCEL_TABLE.columns, ["1", "L", "visual", *[str(value)] * others]]
                (output / name).write_text("".join("\t".join(row) + "\n" for row in rows))
                write_record(output, replace(record, outputs=[str(name)]))
    options = ("--stages", "cortex", "--model", "age", "--exclude", study / "list.txt")
    assert run(study, "--atlas", "Yeo7", *options) == 0
    rows = read_table(output / "group_statistics.tsv")
    (found,) = (row for row in rows if row["family"] == "atlas-Yeo7 thickness_mm")
    assert (found["measure"], found["people"]) == ("L visual", "7")
    assert float(found["effect"]) == pytest.approx(-0.01, abs=1e-4)
    with (output / "group_enigma/CorticalMeasuresENIGMA_ThickAvg.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [row["SubjID"] for row in rows[2:6:2]] == ["sub-0001_ses-a", "sub-0003_ses-a"]
    assert rows[0]["Freesurfer_Version"] == f"Kopfwerk-{read_records(output, '0000')[0].version}"
    assert float(rows[0]["ICV"]) == pytest.approx(
        1000 * read_records(output, "0000")[2].metrics["tiv_ml"]
    )


def test_the_export_follows_the_selection_and_survives_a_missing_file(study):
    output = study / "out"
    for label in ("0001", "0002", "0003"):
        for record in read_records(output, label):
            for name in (x for one in VOLUMES for x in (one.name, one.beside(".json"), "dseg.tsv")):
                (output / record.scan(output).beside(name)).write_text(label)
    (output / "sub-0003/ses-b/anat/sub-0003_ses-b_dseg.nii.gz").unlink()

    def exported(*options):
        assert run(study, "--export-fmriprep", "--stages", "tissue", *options) == 0
        return sorted(x.name[4:14] for x in output.glob("sourcedata/fmriprep/**/*_T1w.nii.gz"))

    assert exported() == ["0001_ses-a", "0001_ses-b", "0002_ses-a", "0002_ses-b"]
    assert "fMRIPrep gets nothing of sub-0003" in (output / "group.html").read_text()
    selection = ("--session-label", "a", "--exclude", study / "list.txt")
    assert exported(*selection) == ["0001_ses-a", "0003_ses-a"]


@pytest.mark.parametrize("options", [["--atlas", "Yeo7"], ["--export-fmriprep"]])
def test_the_participant_level_points_to_the_group_level(tmp_path, capsys, options):
    assert main([str(tmp_path), str(tmp_path / "out"), "participant", *options]) == ExitCode.USAGE
    assert "belong to the group level" in capsys.readouterr().err
