"""When the eeg stage runs, and which landmarks it takes from the user."""

import json
from types import SimpleNamespace

import mne
import nibabel as nib
import numpy as np
import pytest

from bidsapp.checks.measures import SIZES
from bidsapp.checks.quality import MOTION
from bidsapp.checks.voids import Reason, Voids
from bidsapp.dataset.records import Record, write_record
from bidsapp.planning.fingerprint import fingerprint_of
from bidsapp.planning.plan import plan_stages
from bidsapp.stages.eeg import ELECTRODES, landmarks, tables
from bidsapp.stages.options import Options
from bidsapp.stages.subject_folder.common import SubjectPlace
from bidsapp.volume.grid import Grid
from tests.run.test_selection import jobs

SCAN = "sub-1/anat/sub-1_T1w"
GRID = Grid((8, 8, 8), np.array([[0, 0, 2, -9], [-1, 0, 0, 4], [0, 3, 0, 7], [0, 0, 0, 1.0]]))
IMAGE = nib.Nifti1Image(np.ones(GRID.shape, np.float32), GRID.voxel_to_world)
OURS = {
    "LPA": np.array([-80.0, 0, 0]),
    "NAS": np.array([0, 90.0, 0]),
    "RPA": np.array([80.0, 0, 0]),
}


@pytest.fixture
def prepare(make_dataset):
    def with_landmarks(stated=None, **details):
        sidecar = json.dumps({"AnatomicalLandmarkCoordinates": stated}).encode()
        root = make_dataset({f"{SCAN}.nii": IMAGE, f"{SCAN}.json": sidecar})
        details |= {"template_to_world": np.eye(4).tolist()}
        done = Record(
            stage="tissue", source=f"{SCAN}.nii", status="done", version="", details=details
        )
        write_record(jobs(root, "tissue")[0].writer.output_dir, done)
        (job,) = jobs(root, "eeg", stages=["eeg"])
        return job, SubjectPlace(job, GRID)

    return with_landmarks


def test_it_runs_only_on_request_and_brings_what_it_needs(tmp_path):
    def planned(*stages):
        options = Options(bids_dir=tmp_path, output_dir=tmp_path, level="", stages=stages)
        return [stage.name for stage in plan_stages(options)]

    assert "eeg" not in planned()
    assert planned("eeg") == ["tissue", "cortex", "head", "eeg"]


def test_a_sidecar_gives_voxels_under_the_usual_names(prepare):
    stated = {"Nasion": [1, 2, 3], "lpa_ses1": [0, 0, 0], "Iz": [0, 0, 0.5], "AC": [4, 4, 4]}
    job, folder = prepare(stated)
    given, findings = landmarks.read_given(job, GRID, folder)
    assert {name: point.tolist() for name, point in given.items()} == {
        "NAS": [-3, 3, 13],
        "LPA": [-9, 4, 7],
        "INI": [-8, 4, 7],
    }
    assert findings == []
    assert fingerprint_of(job) != fingerprint_of(prepare(stated | {"Iz": [0, 0, 1]})[0])


def test_landmarks_follow_their_voxels_when_a_wrap_around_is_undone(prepare):
    last = GRID.shape[1] - 1
    job, folder = prepare({"NAS": [1, 0, 3], "INI": [1, last, 3]}, rolled_voxels=[0, 2, 0])
    given, _ = landmarks.read_given(job, GRID, folder)
    voxels = nib.affines.apply_affine(GRID.world_to_voxel, [given["NAS"], given["INI"]])
    np.testing.assert_allclose(voxels, [[1, 2, 3], [1, 1, 3]], atol=1e-6)


@pytest.mark.parametrize(
    "stated", [{"NAS": [1, 2]}, {"NAS": ["1", 2, 3]}, {"NAS": None}, [1, 2, 3]]
)
def test_what_is_no_point_is_refused_with_a_warning(prepare, stated):
    job, folder = prepare(stated)
    given, findings = landmarks.read_given(job, GRID, folder)
    assert (given, [finding.code for finding in findings]) == ({}, ["landmark_refused"])


def test_fiducials_that_mne_saved_win_over_ours_and_are_kept(prepare):
    job, folder = prepare()
    path = folder.path / "bem/sub-1-fiducials.fif"
    before = fingerprint_of(job)
    landmarks.write_fiducials(folder, OURS)
    job.ledger.commit()
    assert (landmarks.read_given(job, GRID, folder), fingerprint_of(job)) == (({}, []), before)

    points, frame = mne.io.read_fiducials(path)
    points[1]["r"] = points[1]["r"] + (0, 0, 0.005)
    mne.io.write_fiducials(path, points, frame, overwrite=True)
    job, folder = prepare()
    landmarks.write_fiducials(folder, OURS)
    job.ledger.commit()
    given, _ = landmarks.read_given(job, GRID, folder)
    np.testing.assert_allclose(given["NAS"], (0, 90, 5), atol=1e-3)
    np.testing.assert_allclose(given["LPA"], OURS["LPA"], atol=1e-3)
    assert fingerprint_of(job) != before

    path.write_bytes(path.read_bytes()[:100])
    assert landmarks.read_given(job, GRID, folder)[1][0].code == "landmark_refused"


def test_further_scans_of_a_session_are_told_apart_by_acq(make_dataset):
    names = ("acq-a_run-1", "acq-a_run-2", "acq-b", "rec-norm")
    root = make_dataset({f"sub-1/ses-x/anat/sub-1_ses-x_{name}_T1w.nii": IMAGE for name in names})
    stems = [tables.cap_stem(job) for job in jobs(root, "eeg", stages=["eeg"])]
    endings = ["", "_acq-arun2", "_acq-b", "_acq-recnorm"]
    assert stems == [f"sub-1_ses-x{ending}" for ending in endings]


def test_void_positions_leave_both_tables_of_electrodes(prepare):
    job, _ = prepare()
    given = SimpleNamespace(points_mm=OURS, origins={})
    cap = SimpleNamespace(names=["Cz"], places_mm=np.array([[0, 0, 90.0]]), landmarks=given)
    tables.write_cap(job, cap, [dict.fromkeys(ELECTRODES.columns, 1) | {"name": "Cz"}])
    job.writer.void(Voids((Reason(MOTION.finding(0.1), SIZES),)))
    job.ledger.commit()
    paths = job.writer.output_dir.glob("sub-1/eeg/*_electrodes.tsv")
    rows = [path.read_text().splitlines()[1].split("\t")[:4] for path in paths]
    assert rows == [["Cz", "n/a", "n/a", "n/a"]] * 2
