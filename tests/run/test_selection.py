"""Which files a run takes, and which it joins."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from bidsapp.cli import main
from bidsapp.dataset.finding.filters import read_filter
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.reading.mri.series import read_table, read_whole_series
from bidsapp.dataset.records import Record, read_records, write_record
from bidsapp.errors import UserError
from bidsapp.planning.fingerprint import fingerprint_of
from bidsapp.planning.plan import Selection, plan_stages, plan_tasks
from bidsapp.stages.job import Job
from bidsapp.stages.options import Options

ANAT, DWI = "sub-1/anat/sub-1_", "sub-1/dwi/sub-1_"


def jobs(root, stage, rules=None, **chosen):
    options = Options(bids_dir=root, output_dir=root.parent / "out", level="participant", **chosen)
    (path := root.parent / "filter.json").write_text(json.dumps(rules or {}))
    stages = plan_stages(options)
    tasks = plan_tasks(stages, Selection(options, stages, read_filter(path, ())).scans("1"))
    of_stage = (task for task in tasks if task.stage.name == stage)
    return [Job(task, task.stage.load().settings(), options) for task in of_stage]


def inputs(job):
    return [file.relative.name.removeprefix("sub-1_") for file in job.inputs]


def empty(*names):
    return dict.fromkeys(names, b"")


@pytest.mark.parametrize(
    ("stage", "key", "main", "suffix"),
    [
        ("head", "pdw", ANAT + "T1w.nii", "PDw"),
        ("head", "pdw", ANAT + "T1w.nii", "PDT2"),
        ("fibres", "t1w", DWI + "dwi.nii", "T1w"),
        ("tissue", "mp2rage", ANAT + "UNIT1.nii", "inv-2_MP2RAGE"),
    ],
)
def test_the_filter_and_bidsignore_apply_to_companions(make_dataset, stage, key, main, suffix):
    bad, good = (f"acq-{kind}_{suffix}.nii" for kind in ("bad", "good"))
    root = make_dataset(empty(main, ANAT + bad, ANAT + good))
    assert inputs(*jobs(root, stage))[1:] == [bad]
    assert inputs(*jobs(root, stage, {key: {"acquisition": "good"}}))[1:] == [good]
    (root / ".bidsignore").write_text("# discarded\r\n*_acq-*\r\n!*_acq-good_*\r\n")
    assert inputs(*jobs(root, stage))[1:] == [good]


def test_each_uniform_image_gets_its_own_second_inversion_or_none(make_dataset):
    given = [
        "acq-fast_UNIT1",
        *(x + y for x in ("", "acq-slab_") for y in ("UNIT1", "inv-2_MP2RAGE")),
    ]
    root = make_dataset(empty(*(f"{ANAT}{name}.nii" for name in given)))
    paired = {scan: rest for scan, *rest in map(inputs, jobs(root, "tissue"))}
    assert paired["UNIT1.nii"] == ["inv-2_MP2RAGE.nii"]
    assert paired["acq-slab_UNIT1.nii"] == ["acq-slab_inv-2_MP2RAGE.nii"]
    (root / f"{ANAT}inv-2_MP2RAGE.nii").unlink()
    assert ["acq-fast_UNIT1.nii"] in map(inputs, jobs(root, "tissue"))


def test_a_session_or_a_name_that_fits_nothing_is_named(make_dataset, tmp_path, capsys):
    ends = ("T1W.nii", "T1w_defaced.nii.gz", "mod-T1w_defacemask.nii")
    root = make_dataset(empty(*(f"sub-1/ses-01/anat/sub-1_ses-01_{end}" for end in ends)))
    main([str(root), str(tmp_path / "out"), "participant", "--session-label", "01", "2"])
    said = capsys.readouterr().err
    assert (said.count("BIDS has no suffix"), said.count("has the session")) == (2, 1)
    assert "session ses-2." in said


def test_an_ignored_role_is_not_read_and_changes_the_fingerprint(make_dataset, tmp_path):
    root = make_dataset(empty(ANAT + "T1w.nii", ANAT + "PDw.nii"))
    (with_it,), (without,) = (jobs(root, "head", ignored=names) for names in (["t2w"], ["pdw"]))
    assert (inputs(with_it), inputs(without)) == (["T1w.nii", "PDw.nii"], ["T1w.nii"])
    assert fingerprint_of(with_it) != fingerprint_of(without)
    ignored = ("--ignore", "pdw", "t2w", "flair", "fieldmaps")
    assert main([str(root), str(tmp_path / "out"), "participant", "-m", "dwi", *ignored]) == 18


def test_only_a_sidecar_that_matters_repeats_a_stage(make_dataset):
    root = make_dataset(empty(ANAT + "T1w.nii", ANAT + "PDw.nii"))
    plain = fingerprint_of(*jobs(root, "head"))
    (root / "PDw.json").write_text('{"EchoTime": 0.003}')
    assert fingerprint_of(*jobs(root, "head")) == plain
    (root / "PDw.json").write_text('{"ContrastBolusIngredient": "GADOLINIUM"}')
    assert fingerprint_of(*jobs(root, "head")) != plain


def test_a_derivatives_bidsignore_does_not_hide_its_results(make_dataset):
    files = empty(DWI + "dwi.nii", f"derivatives/q/{DWI}desc-preproc_dwi.nii")
    root = make_dataset(files | {"derivatives/q/.bidsignore": b"*_dwi.*"})
    (job,) = jobs(root, "fibres", sources={"--dwi-derivatives": root / "derivatives/q"})
    assert inputs(job) == ["desc-preproc_dwi.nii"]


@pytest.mark.parametrize(
    ("entities", "renamed"),
    [("", "sub-1_acq-UNIT1"), ("run-1_", "sub-1_acq-UNIT1_run-1"), ("acq-x_", "sub-1_acq-xUNIT1")],
)
def test_a_unit1_beside_a_t1w_has_its_own_name_whatever_the_filter(make_dataset, entities, renamed):
    plain = f"sub-1_{entities}".rstrip("_")
    root = make_dataset(empty(f"{ANAT}{entities}UNIT1.nii"))
    assert [job.scan.stem for job in jobs(root, "tissue")] == [plain]
    (root / f"{ANAT}{entities}T1w.nii").touch()
    assert [job.scan.stem for job in jobs(root, "tissue")] == [plain, renamed]
    (alone,) = jobs(root, "tissue", {"t1w": {"suffix": "UNIT1"}})
    assert (alone.scan.stem, alone.scan.path.is_file()) == (renamed, True)


def test_a_label_with_a_dot_or_an_unknown_entity_keeps_its_own_sidecar(make_dataset):
    names = ["acq-1.5T_T1w", "acq-1.0T_T1w", "coil-a_T1w", "coil-b_T1w"]
    files = {f"{ANAT}{name}.json": json.dumps({name: 1}).encode() for name in names}
    root = make_dataset(files | empty(*(f"{ANAT}{name}.nii.gz" for name in names)))
    assert [list(job.scan.sidecar()) for job in jobs(root, "tissue")] == [
        [x] for x in sorted(names)
    ]


def parts(**sidecars):
    files = {"dwi.bval": b"0 1000", "dwi.bvec": b"0 1\n0 0\n0 0"}
    for name, keys in sidecars.items():
        name = DWI + name.replace("__", "-")
        files |= {f"{name}_dwi.nii": b"", f"{name}_dwi.json": json.dumps(keys).encode()}
    return files


A, B = {"MultipartID": "a"}, {"MultipartID": "b"}


@pytest.mark.parametrize(
    ("sidecars", "expected"),
    [
        ({"run__1": A, "run__2": A}, {"sub-1": 2}),
        (
            {"acq__x_run__1": A, "acq__x_run__2": A, "acq__y": B},
            {"sub-1_acq-x": 2, "sub-1_acq-y": 1},
        ),
        (
            {"run__1": A, "run__2": A, "run__3": B, "run__4": B},
            {"sub-1_run-1": 2, "sub-1_run-3": 2},
        ),
        ({"run__1": A, "run__2": {}}, {"sub-1_run-1": 1, "sub-1_run-2": 1}),
        ({"dir__AP": A, "dir__PA": A}, {"sub-1_dir-AP": 1, "sub-1_dir-PA": 1}),
        (
            {
                "run__1": A | {"PhaseEncodingDirection": "j"},
                "run__2": A | {"PhaseEncodingDirection": "j-"},
            },
            {"sub-1_run-1": 1, "sub-1_run-2": 1},
        ),
    ],
)
def test_a_multipart_id_joins_what_was_acquired_alike(make_dataset, sidecars, expected):
    planned = jobs(make_dataset(parts(**sidecars)), "fibres")
    assert {job.scan.stem: len(job.scan.files) for job in planned} == expected


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_parts_are_read_as_the_whole_series_on_the_first_grid(make_dataset, is_mirrored):
    data = np.random.default_rng(0).uniform(100, 200, (6, 7, 8, 3)).astype(np.float32)
    affine, flip = np.diag([-30.0, 30, 30, 1]), np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = 5
    last = (data[::-1, ..., 2], affine @ flip) if is_mirrored else (data[..., 2], affine)
    files = parts(run__1=A, run__2=A) | {
        DWI + "run-1_dwi.nii": nib.Nifti1Image(data[..., :2], affine),
        DWI + "run-2_dwi.nii": nib.Nifti1Image(*last),
        DWI + "run-2_dwi.bval": b"2000",
        DWI + "run-2_dwi.bvec": b"0.6\n0.8\n0",
    }
    (job,) = jobs(make_dataset(files), "fibres")
    loaded, table = read_whole_series(job.scan), read_table(job.scan, 50)
    assert loaded.volume.data == pytest.approx(data, rel=1e-5)
    assert table.bvals.tolist() == [0, 1000, 2000]
    assert table.directions[2] == pytest.approx([-0.6, 0.8, 0])
    assert ("parts_resampled" in [finding.code for finding in loaded.findings]) == is_mirrored


def test_results_that_parts_had_by_themselves_stop_counting(make_dataset, tmp_path):
    root, output = make_dataset(parts(run__1=A, run__2=A)), tmp_path / "out"
    for run in (1, 2):
        source = f"{DWI}run-{run}_dwi.nii"
        write_record(output, Record(stage="fibres", source=source, status="done", version="0.4.0"))
    assert main([str(root), str(output), "participant"]) == 66
    states = {record.scan(root).stem: record.status for record in read_records(output, "1")}
    assert states == {"sub-1": "failed", "sub-1_run-1": "skipped", "sub-1_run-2": "skipped"}


def names(index):
    return [scan.relative.name for scan in index.images("1")]


@pytest.mark.parametrize("sidecar", [b'{"a": 1}', b'\xef\xbb\xbf{"a": 1}'])
def test_a_database_is_made_used_and_passed_over_when_stale(
    make_dataset, tmp_path, caplog, sidecar
):
    root = make_dataset(empty(ANAT + "T1w.nii") | {ANAT + "T1w.json": sidecar})
    folder = tmp_path / "database"
    Index(root, database_dir=folder, may_write=False)
    assert not folder.exists()
    assert Index(root, database_dir=folder).images("1")[0].sidecar() == {"a": 1}
    assert BIDSLayout(root, database_path=folder).get_subjects() == ["1"]
    assert "not used" not in caplog.text
    (root / f"{ANAT}PDw.nii").touch()
    assert len(names(Index(root, database_dir=folder))) == 2
    assert "at sub-1/anat/sub-1_PDw.nii, and is not used" in caplog.text


def test_a_database_of_another_dataset_is_refused(make_dataset, tmp_path):
    (other := tmp_path / "other").mkdir()
    BIDSLayout(other, validate=False, database_path=tmp_path / "database")
    with pytest.raises(UserError, match=r"it is that of .*other"):
        Index(make_dataset({}), database_dir=tmp_path / "database")


def test_a_loop_of_links_ends(make_dataset):
    root = make_dataset(empty(ANAT + "T1w.nii"))
    (root / "sub-1/anat/loop").symlink_to(root / "sub-1")
    assert names(Index(root)) == ["sub-1_T1w.nii"]


@pytest.mark.parametrize("name", ["../up", "a::b", "[x]*", "~", "50%20", "s3:", "a#b?c"])
def test_no_name_of_the_datasets_folder_or_of_a_stray_file_matters(make_dataset, monkeypatch, name):
    root = make_dataset(empty(ANAT + "T1w.nii", "sub-1/anat/Befund_M\udcfcller.txt"))
    (here := root.parent / "here").mkdir()
    monkeypatch.chdir(here)
    root.rename(name)
    assert names(Index(Path(name))) == ["sub-1_T1w.nii"]


def test_a_dataset_below_a_name_in_a_legacy_encoding_is_read_through_a_link(make_dataset, tmp_path):
    root = make_dataset(empty(ANAT + "T1w.nii")).rename(tmp_path / "M\udcfcller")
    with pytest.raises(UserError, match="Give a link"):
        names(Index(root))
    (tmp_path / "link").symlink_to(root)
    assert names(Index(tmp_path / "link")) == ["sub-1_T1w.nii"]
