"""What the change stage makes of tables, sidecars and ratings."""

import json

import pytest

from bidsapp.dataset.reading.tables.times import read_times
from bidsapp.dataset.records import Record
from bidsapp.stages.change.screening import differences, too_poor
from bidsapp.stages.change.timeline import arrange, session_of
from bidsapp.stages.registry import STAGES
from tests.finding import found

SESSIONS = "sub-01/sub-01_sessions.tsv"


def scans_of(root, *sessions, entities=""):
    return [found(root, f"sub-01/ses-{x}/anat/sub-01_ses-{x}{entities}_T1w.nii") for x in sessions]


def timeline(root, files, sessions=("1", "2")):
    scans = scans_of(root, *sessions)
    for name, text in files.items():
        (root / name).write_text(text)
    return arrange(scans, read_times(scans))


def rows(column, first, second):
    return f"session_id\t{column}\nses-1\t{first}\nses-2\t{second}\n"


def scans_table(session, date):
    name = f"sub-01_ses-{session}"
    lines = (
        f"filename\tacq_time\nanat/{name}_T1w.nii.gz\t{date}\nfunc/{name}_bold.nii\t1900-01-01\n"
    )
    return {f"sub-01/ses-{session}/{name}_scans.tsv": lines}


@pytest.mark.parametrize(
    ("files", "years", "codes"),
    [
        ({SESSIONS: rows("acq_time", "2020-01-01T10:00:00", "2021-07-02T10:00:00Z")}, 1.5, []),
        ({SESSIONS: rows("acq_time", "2020/01/01", "2022-01-01 08:00")}, 2, []),
        ({SESSIONS: "\ufeffSession ID;Age\r\n01;70,5\r\n02;72,0\r\n"}, 1.5, []),
        ({SESSIONS: rows("age", 70, 72)}, 2, ["rounded_ages"]),
        (
            {SESSIONS: rows("age", 840, 858), "sessions.json": '{"age": {"Units": "months"}}'},
            1.5,
            [],
        ),
        (
            {"participants.tsv": "participant_id\tsession_id\tage\n1\t1\t8.5\n1\t2\t9.5\n"},
            1,
            [],
        ),
        ({**scans_table(1, "2020-01-01"), **scans_table(2, "2023-01-01")}, 3, []),
        ({SESSIONS: rows("acq_time\tage", "1900-01-01\t70.1", "1900-01-01\t71.1")}, 1, []),
        (
            {SESSIONS: rows("acq_time\tage", "1920-01-01\t70", "1926-01-01\t71")},
            6,
            ["conflicting_times"],
        ),
        ({SESSIONS: rows("acq_time", "2020-01-01", "2020-02-06")}, 0.1, ["short_interval"]),
        ({}, None, ["no_times"]),
        ({"participants.tsv": "participant_id\tage\nsub-01\t22-25\n"}, None, ["no_times"]),
        ({SESSIONS: rows("age", 70, "n/a")}, None, ["incomplete_times"]),
        ({SESSIONS: rows("age", 88, "89+")}, None, ["incomplete_times"]),
        ({SESSIONS: rows("age", 840, 858)}, None, ["unreadable_times"] * 2 + ["no_times"]),
        (
            {SESSIONS: rows("acq_time", "01/02/2020", "01/02/2021")},
            None,
            ["unreadable_times"] * 2 + ["no_times"],
        ),
        (
            {SESSIONS: rows("age", 70, 71) + "ses-2\t75\n"},
            None,
            ["unreadable_times", "incomplete_times"],
        ),
        (
            {SESSIONS: rows("age", 7, 8), "sessions.json": '{"age": {"Units": "decades"}}'},
            None,
            ["unreadable_times", "no_times"],
        ),
        ({SESSIONS: rows("age", 89.5, 90.5)}, 1, []),
        ({SESSIONS: rows("acq_time", "20200102", "2021-01-02T01:00:00.5+09:00")}, 1, []),
        ({SESSIONS: "visit\tage\n1\t70\n"}, None, ["unreadable_times", "no_times"]),
    ],
)
def test_the_interval_is_right_or_absent(tmp_path, files, years, codes):
    line = timeline(tmp_path, files)
    assert line.years.get(line.scans[1]) == (years and pytest.approx(years, abs=0.01))
    assert [finding.code for finding in line.findings] == codes
    assert line.has_rates == (years is not None and years > 0.5)


def test_times_come_before_labels(tmp_path):
    line = timeline(tmp_path, {SESSIONS: rows("age", 72.5, 70)})
    assert list(map(session_of, line.scans)) == ["ses-2", "ses-1"]
    assert list(line.years.values()) == [0, 2.5]


@pytest.mark.parametrize(
    ("order", "code"),
    [
        (("2", "10"), "no_times"),
        (("m6", "M12"), "no_times"),
        (("pre", "post"), "no_times"),
        (("baseline", "6m", "12m"), "no_times"),
        (("drug", "placebo"), "guessed_order"),
    ],
)
def test_without_times_labels_are_in_natural_order(tmp_path, order, code):
    line = timeline(tmp_path, {}, order[::-1])
    assert list(map(session_of, line.scans)) == [f"ses-{label}" for label in order]
    assert [finding.code for finding in line.findings] == [code]


def test_a_participants_single_age_says_whether_the_skull_grows(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t9\nsub-02\t4\n")
    assert read_times(scans_of(tmp_path, 1, 2)).any_age == 9


def test_two_runs_of_one_session_are_not_enough(tmp_path):
    runs = [scans_of(tmp_path, 1, entities=f"_run-{n}")[0] for n in (1, 2)]
    assert not STAGES["change"].has_enough(runs)
    assert STAGES["change"].has_enough([*runs, *scans_of(tmp_path, 2)])


def record(voxel_mm=(1, 1, 1), iqr_rps=85, ripple=0.01, code=None):
    return Record(
        stage="tissue",
        source="",
        status="done",
        version="",
        metrics={"iqr_rps": iqr_rps, "ripple": ripple},
        details={"voxel_mm": list(voxel_mm)},
        findings=[{"code": code}] if code else [],
    )


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {"voxel_mm": (1, 1, 4.8)}, "voxels are 4.8 mm long"),
        ({}, {"iqr_rps": 62}, "rating is 62"),
        ({}, {"ripple": 0.07}, "ghosts are 7.0%"),
        ({}, {"code": "missing_brain"}, "missing_brain"),
        ({}, {"voxel_mm": (1, 1, 1.5), "iqr_rps": 72, "ripple": None}, None),
        ({"voxel_mm": (1, 1, 3), "iqr_rps": 65}, {"voxel_mm": (1, 1, 3), "iqr_rps": 60}, None),
    ],
)
def test_only_a_much_poorer_scan_is_left_out(tmp_path, first, second, reason):
    scans = scans_of(tmp_path, 1, 2)
    poor = too_poor(dict(zip(scans, (record(**first), record(**second)), strict=True)))
    assert list(poor) == (scans[1:] if reason else [])
    assert all(reason in finding.message for finding in poor.values())


@pytest.mark.parametrize(
    ("keys", "voxel_mm", "codes"),
    [
        ({"EchoTime": 0.00302, "Manufacturer": "SIEMENS ", "FlipAngle": 9}, (1, 1.02, 1), []),
        ({"Manufacturer": "Philips"}, (1, 1, 1), ["changed_scanner"]),
        ({"EchoTime": 0.004}, (1.2, 1, 1), ["changed_protocol", "changed_voxels"]),
    ],
)
def test_a_changed_acquisition_is_named(tmp_path, keys, voxel_mm, codes):
    usual = {"EchoTime": 0.003, "Manufacturer": "Siemens"}
    for scan, sidecar in zip(scans_of(tmp_path, 1, 2), (usual, usual | keys), strict=True):
        scan.path.with_suffix(".json").write_text(json.dumps(sidecar))
    records = dict(zip(scans_of(tmp_path, 1, 2), (record(), record(voxel_mm)), strict=True))
    assert [finding.code for finding in differences(records)] == codes


def test_a_serial_number_is_said_to_differ_and_is_not_shown(tmp_path):
    for scan, number in zip(scans_of(tmp_path, 1, 2), ("45678", "67890"), strict=True):
        scan.path.with_suffix(".json").write_text(json.dumps({"DeviceSerialNumber": number}))
    (finding,) = differences(dict.fromkeys(scans_of(tmp_path, 1, 2), record()))
    assert "DeviceSerialNumber differs between ses-1 and ses-2." in finding.message
    assert "678" not in finding.message
