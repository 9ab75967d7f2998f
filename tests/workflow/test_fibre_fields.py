"""Which images show a series' field, and what their sidecars must say."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.reading.mri.field_maps import describe
from bidsapp.workflow.fingerprint import fingerprint_of
from bidsapp.workflow.stages import fibres
from tests.workflow.test_selection import jobs

DWI, PA, EPI = "dwi/sub-1_dir-AP_dwi", "dwi/sub-1_dir-PA_dwi", "fmap/sub-1_dir-PA_epi"
PHASE, MAGNITUDE = "fmap/sub-1_phasediff", "fmap/sub-1_magnitude1"
BACK, FORTH = ({"PhaseEncodingDirection": x, "TotalReadoutTime": 0.05} for x in ("j-", "j"))
FOR_IT = {"IntendedFor": f"bids::sub-1/{DWI}.nii"}
ECHOES = FOR_IT | {"EchoTime1": 0.005, "EchoTime2": 0.0075}
AFFINE = np.diag([2.0, 2, 2, 1])
TURNS = np.linspace(-0.5, 0.5, 512, endpoint=False).reshape(8, 8, 8)


@pytest.fixture
def job_of(make_dataset):
    """Each image is given by its sidecar, in which `data` and `affine` stand for the file's."""

    def make(images, rules=None, **options):
        files = {}
        for name, keys in ({DWI: BACK} | images).items():
            data = keys.get("data", np.ones((8, 8, 8, 2)) * (1, 9) if "dwi" in name else 1 + TURNS)
            files[f"sub-1/{name}.nii"] = nib.Nifti1Image(data, keys.get("affine", AFFINE))
            own = {key: value for key, value in keys.items() if key not in ("data", "affine")}
            files[f"sub-1/{name}.json"] = json.dumps(own).encode()
        return jobs(make_dataset(files | {"dwi.bval": b"1000 0"}), "fibres", rules, **options)[0]

    return make


def described(job, has_t1w=False):
    return describe(job.scan, job.files(fibres.FIELD), 50, has_t1w=has_t1w)


@pytest.mark.parametrize(
    ("images", "used"),
    [
        ({PA: FORTH}, [PA]),
        ({PA: BACK | {"affine": np.diag([2.0, -2, 2, 1])}}, [PA]),
        ({EPI: FORTH}, [EPI]),
        ({PA: FORTH, EPI: FORTH | FOR_IT}, [EPI]),
        ({PA: FORTH, EPI: FORTH | {"IntendedFor": [f"{DWI}.nii"]}}, [EPI]),
        (
            {EPI: FORTH | FOR_IT, "fmap/sub-1_dir-AP_epi": BACK | FOR_IT},
            ["fmap/sub-1_dir-AP_epi", EPI],
        ),
        (
            {
                DWI: BACK | {"B0FieldSource": ["a"]},
                PA: FORTH | {"B0FieldIdentifier": "a"},
                EPI: FORTH | FOR_IT,
            },
            [PA],
        ),
        (
            {PA: FORTH, PHASE: ECHOES | {"data": TURNS * 2 * np.pi}, MAGNITUDE: {}},
            [PHASE, MAGNITUDE],
        ),
        ({EPI: FORTH | {"IntendedFor": "func/sub-1_task-a_bold.nii"}}, []),
        ({"dwi/sub-1_dir-LR_dwi": FORTH | {"PhaseEncodingDirection": "i"}}, []),
        ({DWI: BACK | {"ShimSetting": [1]}, PA: FORTH | {"ShimSetting": [2]}}, []),
        ({"ses-2/dwi/sub-1_ses-2_dir-PA_dwi": FORTH}, []),
    ],
)
def test_identifiers_come_first_then_intended_for_then_an_obvious_pair(job_of, images, used):
    found = described(job_of(images))
    assert [str(one.relative) for one in found.used] == [f"sub-1/{name}.nii" for name in used]
    assert (found.acquisition.may_use_t1w, found.findings) == (not used, ())


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ({DWI: {}, PA: FORTH}, "dir-AP_dwi.json gives no PhaseEncodingDirection"),
        ({PA: {"PhaseEncodingDirection": "j"}}, "dir-PA_dwi.json gives no TotalReadoutTime"),
        ({PA: FORTH | {"PhaseEncodingDirection": "y"}}, "gives 'y' as PhaseEncodingDirection"),
        ({PA: FORTH | {"TotalReadoutTime": 50}}, "a readout time of 50 s"),
        ({PA: FORTH | {"TotalReadoutTime": "0.05"}}, "which is no positive number"),
        ({PA: FORTH | {"EffectiveEchoSpacing": 0.001, "ReconMatrixPE": 101}}, "makes 0.1 s"),
        ({PA: BACK}, "not encoded in opposite ways"),
        ({EPI: FORTH | FOR_IT | {"PhaseEncodingDirection": "i"}}, "not encoded in opposite ways"),
        ({DWI: BACK | {"B0FieldSource": "a"}, PA: FORTH}, "names a B0FieldSource that no other"),
        ({PHASE: ECHOES}, "has no magnitude1 image"),
        ({PHASE: ECHOES, MAGNITUDE: {}}, "no known scale for a phase"),
        ({PHASE: ECHOES | {"Units": "rad", "EchoTime2": 7.5}, MAGNITUDE: {}}, "7.495 s after"),
        ({"fmap/sub-1_fieldmap": FOR_IT, "fmap/sub-1_magnitude": {}}, "as Units"),
        ({DWI: {}}, "gives no PhaseEncodingDirection"),
    ],
)
def test_missing_or_contradictory_metadata_is_a_warning_and_no_correction(job_of, images, message):
    found = described(job_of(images), has_t1w=True)
    (finding,) = found.findings
    assert (finding.code, finding.is_warning) == ("distortion_metadata", True)
    assert message in finding.message
    assert (found.acquisition.field, found.acquisition.may_use_t1w) == (None, False)


def test_a_series_with_nothing_to_correct_it_needs_no_metadata(job_of):
    assert described(job_of({DWI: {}})).findings == ()


def test_the_reverse_gives_its_unweighted_volumes_and_its_own_readout(job_of):
    keys = {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.01}
    found = described(job_of({PA: keys})).acquisition
    assert [one.mean() for one in found.field.second.images] == [9]
    assert [*found.mm_per_hz, *found.field.second.mm_per_hz] == pytest.approx(
        [0, -0.1, 0, 0, 0.14, 0]
    )


@pytest.mark.parametrize(
    "images",
    [
        {PHASE: ECHOES | {"data": 8192 * TURNS}},
        {PHASE: ECHOES | {"data": 4096 * TURNS + 2048}},
        {
            "fmap/sub-1_fieldmap": FOR_IT | {"Units": "rad/s", "data": 800 * np.pi * TURNS},
            "fmap/sub-1_magnitude": {},
        },
        {
            "fmap/sub-1_phase1": FOR_IT
            | {"EchoTime": 0.005, "Units": "rad", "data": np.pi * TURNS},
            "fmap/sub-1_phase2": {"EchoTime": 0.0075, "Units": "rad", "data": 3 * np.pi * TURNS},
        },
    ],
)
def test_every_kind_of_field_map_gives_hertz(job_of, images):
    field = described(job_of(images | {MAGNITUDE: {}})).acquisition.field
    assert field.hz.data == pytest.approx(TURNS / 0.0025, abs=1e-3)


def test_ignoring_filtering_or_mending_a_field_map_repeats_the_stage(job_of):
    prints = {fingerprint_of(job_of({EPI: FORTH | {"TotalReadoutTime": 0.04}}))}
    prints.add(fingerprint_of(job_of({EPI: FORTH})))
    for job in (job_of({}, {"fmap": {"direction": "LR"}}), job_of({}, ignored=["fieldmaps"])):
        assert not job.files(fibres.FIELD)
        prints.add(fingerprint_of(job))
    assert len(prints) == 4
