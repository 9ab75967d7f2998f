"""What the group level refuses to compare, and what it leaves out by itself."""

from dataclasses import replace

import pytest

from benchmarks.group import read_table
from benchmarks.simulated_study import write_heads
from bidsapp.dataset.records import SHARES, Record, read_records, write_record
from tests.group.test_group import run, statistics

MODEL = "--model", "age", "--stages", "cortex"


@pytest.fixture
def study(tmp_path):
    write_heads(tmp_path, 8, ("a", "b"))
    return tmp_path


def first_record(study, stage):
    return next(one for one in read_records(study / "out", "0001") if one.stage == stage)


def warning(code):
    return {"code": code, "message": "", "is_warning": True}


@pytest.mark.parametrize(
    ("change", "column", "words"),
    [
        ({"results_version": "0.4.0"}, "version", "0.4.0"),
        ({"options": {"settings": {"cleanup": 0.2}}}, "settings", "cleanup = 0.2"),
    ],
)
def test_unlike_results_are_shown_and_not_tested(study, capsys, change, column, words):
    write_record(study / "out", replace(first_record(study, "tissue"), **change))
    assert run(study, *MODEL) == 65
    printed = capsys.readouterr().err
    assert f"1 with {words}" in printed
    assert "kopfwerk BIDS_DIR OUTPUT_DIR participant --stages tissue cortex" in printed
    assert not (study / "out/group_statistics.tsv").exists()
    assert run(study) == 0
    assert read_table(study / "out/group_T1w.tsv")[2][column] == words
    (study / "list.txt").write_text("sub-0001")
    assert run(study, *MODEL, "--exclude", str(study / "list.txt")) == 0


def test_another_release_or_an_extra_file_is_no_difference(study):
    options = {"settings": {"label_map": True, "cleanup": 0.5}}
    write_record(
        study / "out", replace(first_record(study, "tissue"), version="9", options=options)
    )
    assert run(study, *MODEL) == 0


def test_a_ruined_run_is_not_averaged_with_its_repeat(study):
    def effect():
        assert run(study, "--model", "age", "--stages", "tissue") == 0
        return statistics(study / "out", "gm_ml")["effect"]

    clean, good = effect(), first_record(study, "tissue")
    metrics = good.metrics | {"gm_ml": 0.88 * good.metrics["gm_ml"]}
    source = good.source.replace("_T1w", "_run-1_T1w")
    ruined = replace(good, source=source, metrics=metrics, findings=[warning("noisy")], figures={})
    write_record(study / "out", ruined)
    assert effect() == clean
    rows = read_table(study / "out/group_T1w.tsv")
    assert [x["source"] for x in rows if x["left_out_because"] != "n/a"] == [source]


def test_someone_elses_scan_is_in_no_family(study):
    tissue = first_record(study, "tissue")
    share = {"source": tissue.source, "stem": "", "status": "skipped"}
    details = {SHARES: [share | {"findings": [warning("different_person")]}]}
    fields = {"status": "done", "version": "0.9.0", "results_version": "0.9.0", "details": details}
    write_record(
        study / "out", Record(stage="change", source="sub-0001/anat", stem="sub-0001", **fields)
    )
    assert run(study, "--model", "session") == 0
    rows = read_table(study / "out/group_statistics.tsv")
    assert {row["people"] for row in rows if row["p"] != "n/a"} == {"7"}


@pytest.mark.parametrize(
    ("labels", "dates", "sign"),
    [
        (("pre", "post"), None, -1),
        (("baseline", "12m"), None, -1),
        (("pre", "post"), (2021, 2020), 1),
    ],
)
def test_the_reference_session_is_the_first_in_time(tmp_path, labels, dates, sign):
    write_heads(tmp_path, 6, labels)
    for label in range(6):
        for record in read_records(tmp_path / "out", f"000{label}"):
            if record.stage == "tissue":
                gm_ml = (
                    600
                    + 0.1 * label**2 * (labels[1] in record.source)
                    - 5 * (labels[1] in record.source)
                )
                write_record(
                    tmp_path / "out", replace(record, metrics=record.metrics | {"gm_ml": gm_ml})
                )
    if dates:
        rows = (
            f"sub-000{n}\t{x}\t{y}-01-01\n"
            for n in range(6)
            for x, y in zip(labels, dates, strict=True)
        )
        (tmp_path / "bids/sessions.tsv").write_text(
            "participant_id\tsession_id\tacq_time\n" + "".join(rows)
        )
    assert run(tmp_path, "--model", "session", "--stages", "tissue") == 0
    effect = float(statistics(tmp_path / "out", "gm_ml")["effect"])
    assert effect == pytest.approx(sign * (5 - 0.1 * 55 / 6))


def test_a_group_column_that_names_no_column_is_an_error(study, capsys):
    assert run(study, config='[group]\ngroup_column = "grup"') == 64
    assert "group_column is 'grup'" in capsys.readouterr().err


def test_a_list_of_everyone_is_an_error(study, capsys):
    assert run(study, "--exclude", str(study / "bids/participants.tsv")) == 64
    assert "every scan" in capsys.readouterr().err
