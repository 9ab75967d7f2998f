"""The echoes of a T1w are one scan."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.reading.mri.anatomical import read_echoes
from bidsapp.dataset.records import Record, write_record
from bidsapp.dataset.writing.mne_subject import subject_name
from bidsapp.errors import UserError
from bidsapp.group.gathering import _entries
from bidsapp.planning.standing import Standing
from bidsapp.run.execution import _outdate_others
from bidsapp.stages.declaration import Task
from bidsapp.stages.options import Options
from bidsapp.stages.registry import STAGES
from tests.run.test_selection import ANAT, empty, jobs


def echo(value, voxel_mm=1):
    return nib.Nifti1Image(np.full((4, 4, 4), value, np.int16), np.diag([voxel_mm] * 3 + [1]))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["echo-1", "echo-2", "echo-10"], {"": 3}),
        (
            ["run-1_echo-1", "run-1_echo-2", "run-2_echo-1", "run-2_echo-2"],
            {"run-1": 2, "run-2": 2},
        ),
        (["echo-1_part-mag", "echo-2_part-mag", "echo-1_part-phase"], {"part-mag": 2}),
        (["acq-a", "acq-a_echo-1", "acq-a_echo-2"], {"acq-a": 1}),
        (["rec-RMS", "echo-1", "echo-2"], {"rec-RMS": 1}),
        # None of these are echoes of one acquisition.
        (["echo-1"], {"echo-1": 1}),
        (["acq-a_echo-1", "acq-b_echo-2"], {"acq-a_echo-1": 1, "acq-b_echo-2": 1}),
        (["rec-rms", "rec-norm"], {"rec-rms": 1, "rec-norm": 1}),
    ],
)
def test_each_acquisition_is_one_job(make_dataset, names, expected):
    root = make_dataset(empty(*(f"{ANAT}{name}_T1w.nii" for name in names)))
    scans = [job.scan for job in jobs(root, "tissue")]
    assert {
        scan.stem.removeprefix("sub-1").strip("_"): len(scan.files) for scan in scans
    } == expected


def test_the_scan_is_their_root_mean_square_under_the_sessions_name(make_dataset):
    root = make_dataset({f"{ANAT}echo-{n}_T1w.nii": echo(x) for n, x in ((1, 7000), (2, 1000))})
    (job,) = jobs(root, "tissue")
    loaded = read_echoes(job.scan)
    np.testing.assert_allclose(loaded.volume.data, 5000)
    assert [(x.code, x.is_warning) for x in loaded.findings] == [("echoes_combined", False)]
    assert subject_name(job.scan, job.around.everything) == "sub-1"
    assert job.voxel_count() == 64


def test_echoes_on_different_grids_are_refused(make_dataset):
    root = make_dataset({f"{ANAT}echo-{n}_T1w.nii": echo(9, n) for n in (1, 2)})
    with pytest.raises(UserError, match=r"echo-2_T1w\.nii lies on another grid"):
        read_echoes(jobs(root, "tissue")[0].scan)


def test_results_of_single_echoes_count_until_the_whole_has_its_own(make_dataset, tmp_path):
    sources = [f"{ANAT}echo-{n}_T1w.nii" for n in (1, 2)]
    root, output = make_dataset(empty(*sources)), tmp_path / "out"
    done = Record(stage="tissue", source="", status="done", version="0.8.0", outputs=["a"])

    def counted():
        options = Options(bids_dir=root, output_dir=output, level="group")
        entries, _ = _entries(Standing(options, STAGES).of("1"), options)
        return [entry.scan.stem for entry in entries if entry.records]

    for source in sources:
        write_record(output, replace(done, source=source))
    assert counted() == ["sub-1_echo-1", "sub-1_echo-2"]
    _outdate_others(Task(STAGES["tissue"], scan := jobs(root, "tissue")[0].scan, [], None), output)
    write_record(output, replace(done, source=sources[0], stem=scan.stem))
    assert counted() == ["sub-1"]
