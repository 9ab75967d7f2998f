"""Which images show a series' field, and what their sidecars must say."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.reading.mri.field_sources import describe
from bidsapp.planning.fingerprint import fingerprint_of
from bidsapp.stages import fibres
from bidsapp.stages.fibres.distortion import explain
from tests.run.test_selection import jobs

DWI, PA, EPI = "dwi/sub-1_dir-AP_dwi", "dwi/sub-1_dir-PA_dwi", "fmap/sub-1_dir-PA_epi"
EPI_AP, LR, RUN = "fmap/sub-1_dir-AP_epi", "dwi/sub-1_dir-LR_dwi", "dwi/sub-1_run-2_dwi"
SBREF = "dwi/sub-1_dir-{}_sbref"
PHASE, MAGNITUDE = "fmap/sub-1_phasediff", "fmap/sub-1_magnitude1"
BACK, FORTH = ({"PhaseEncodingDirection": x, "TotalReadoutTime": 0.05} for x in ("j-", "j"))
LEFT, RIGHT = (BACK | {"PhaseEncodingDirection": x} for x in ("i-", "i"))
BARE, OF_A = {"PhaseEncodingAxis": "j"}, BACK | {"B0FieldSource": "a"}
FOR_IT = {"IntendedFor": f"bids::sub-1/{DWI}.nii"}
ECHOES = FOR_IT | {"EchoTime1": 0.005, "EchoTime2": 0.0075}
AFFINE = np.diag([2.0, 2, 2, 1])
TURNS = np.linspace(-0.5, 0.5, 512, endpoint=False).reshape(8, 8, 8)


@pytest.fixture
def job_of(make_dataset):
    """Each image is given by its sidecar, with the file's `data`, `affine` and `slice_dim`."""

    def make(images, rules=None, **options):
        files = {}
        for name, keys in ({DWI: BACK} | images).items():
            data = keys.get("data", np.ones((8, 8, 8, 2)) * (1, 9) if "dwi" in name else 1 + TURNS)
            files[f"sub-1/{name}.nii"] = nib.Nifti1Image(data, keys.get("affine", AFFINE))
            files[f"sub-1/{name}.nii"].header.set_dim_info(slice=keys.get("slice_dim"))
            sidecar = {
                key: value
                for key, value in keys.items()
                if key not in ("data", "affine", "slice_dim")
            }
            files[f"sub-1/{name}.json"] = json.dumps(sidecar).encode()
        return jobs(make_dataset(files | {"dwi.bval": b"1000 0"}), "fibres", rules, **options)[0]

    return make


def described(job, has_t1w=False):
    return describe(job.scan, job.files(fibres.FIELD), 50, has_t1w=has_t1w)


def sources(job):
    return list(described(job).acquisition.fields)


def member(keys, name="a"):
    return keys | {"B0FieldIdentifier": name}


@pytest.mark.parametrize(
    ("images", "ranked"),
    [
        ({PA: FORTH}, [[PA]]),
        ({PA: BACK | {"affine": np.diag([2.0, -2, 2, 1])}}, [[PA]]),
        ({EPI: FORTH}, [[EPI]]),
        ({EPI: member(FORTH)}, [[EPI]]),
        ({PA: FORTH, EPI: FORTH | FOR_IT}, [[EPI], [PA]]),
        ({PA: FORTH, EPI: FORTH | {"IntendedFor": [f"{DWI}.nii"]}}, [[EPI], [PA]]),
        ({EPI: FORTH | FOR_IT, EPI_AP: BACK | FOR_IT}, [[EPI_AP, EPI], [EPI]]),
        ({DWI: OF_A, PA: member(FORTH), EPI: FORTH | FOR_IT}, [[PA], [EPI]]),
        ({PA: FORTH, PHASE: ECHOES, MAGNITUDE: {}}, [[PHASE, MAGNITUDE], [PA]]),
        ({PA: FORTH, PHASE: {}, MAGNITUDE: {}}, [[PA], [PHASE, MAGNITUDE]]),
        ({LR: LEFT}, [[LR]]),
        ({PA: BACK}, [[PA]]),
        # Without polarity, a second run may be reversed, but a field map is the safer source.
        ({DWI: BARE, EPI: BARE}, [[EPI]]),
        ({DWI: BARE, RUN: BARE, PHASE: {}, MAGNITUDE: {}}, [[PHASE, MAGNITUDE], [RUN]]),
        ({DWI: BARE, "dwi/sub-1_dir-AP_run-2_dwi": BARE}, []),
        ({RUN: BACK}, []),
        ({"ses-2/dwi/sub-1_ses-2_dir-PA_dwi": FORTH}, []),
    ],
)
def test_identifiers_come_first_then_intended_for_then_the_session(job_of, images, ranked):
    assert [list(source.files) for source in sources(job_of(images))] == [
        [f"sub-1/{name}.nii" for name in names] for names in ranked
    ]


@pytest.mark.parametrize(
    ("images", "best"),
    [
        ({SBREF.format(x): member(keys) for x, keys in (("AP", BACK), ("PA", FORTH))}, "AP PA"),
        ({"dwi/sub-1_dir-AP_run-2_dwi": member(BACK), PA: member(FORTH)}, "AP PA"),
        ({SBREF.format(x): member(keys) for x, keys in (("LR", LEFT), ("RL", RIGHT))}, "LR RL"),
        (
            {
                DWI: BACK | {"B0FieldSource": ["a", "b"]},
                EPI_AP: member(BACK),
                EPI: member(FORTH, "b"),
            },
            "PA",
        ),
        ({DWI: member(OF_A), "dwi/sub-1_dir-AP_run-2_dwi": member(BACK), PA: member(FORTH)}, "PA"),
    ],
)
def test_an_identifier_is_one_estimate(job_of, images, best):
    pair = sources(job_of({DWI: OF_A} | images))[0]
    assert [name.split("dir-")[1][:2] for name in pair.files] == best.split()
    assert (pair.first is None) == (len(pair.files) == 1)


@pytest.mark.parametrize(
    ("images", "rules", "reason"),
    [
        ({EPI: FORTH | {"IntendedFor": "func/sub-1_task-a_bold.nii"}}, None, "IntendedFor"),
        ({EPI: member(FORTH), "func/sub-1_task-a_bold": OF_A}, None, "B0FieldSource"),
        ({DWI: BACK | {"ShimSetting": [1]}, EPI: FORTH | {"ShimSetting": [2]}}, None, "Shim"),
        ({EPI: FORTH}, {"fmap": {"direction": "LR"}}, "filter"),
    ],
)
def test_a_field_map_that_must_not_serve_is_named(job_of, images, rules, reason):
    job = job_of(images, rules)
    assert not sources(job)
    named, summary = explain(job, "none", [])
    assert (named.code, named.is_warning) == ("distortion_source_skipped", False)
    assert EPI in named.message
    assert reason in named.message
    assert "no field map" not in summary.message
    assert explain(job, "t1w", []) == [named]


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ({EPI: FORTH | FOR_IT | {"PhaseEncodingDirection": "y"}}, "gives 'y' as PhaseEncodingDir"),
        ({DWI: OF_A}, "names a B0FieldSource that no other"),
        ({PHASE: ECHOES}, "has no magnitude image"),
        ({PHASE: ECHOES | {"data": 0 * TURNS}, MAGNITUDE: {}}, "holds no phase"),
        ({PHASE: ECHOES | {"EchoTime2": 7.5}, MAGNITUDE: {}}, "7.495 s after"),
        ({"fmap/sub-1_fieldmap": FOR_IT, "fmap/sub-1_magnitude": {}}, "as Units"),
    ],
)
def test_a_source_with_bad_metadata_gives_way_to_the_next(job_of, images, message):
    acquisition = described(job_of(images | {PA: FORTH})).acquisition
    failed, following = acquisition.fields
    assert message in failed.error
    assert (following.files, acquisition.may_use_t1w) == ((f"sub-1/{PA}.nii",), True)


def test_a_damaged_image_gives_way_to_the_next(job_of):
    job = job_of({EPI: FORTH | FOR_IT, PA: FORTH})
    job.files(fibres.FIELD)[0].path.write_bytes(b"")
    failed, following = sources(job)
    assert EPI in failed.error
    assert following.files == (f"sub-1/{PA}.nii",)


@pytest.mark.parametrize(("images", "has_t1w"), [({PA: FORTH}, False), ({}, True)])
def test_without_the_axis_nothing_serves(job_of, images, has_t1w):
    result = described(job_of({DWI: {}} | images), has_t1w)
    assert [(x.code, x.is_warning) for x in result.findings] == [("distortion_metadata", True)]
    assert (result.acquisition.fields, result.acquisition.may_use_t1w) == ((), False)


def test_a_series_with_nothing_to_correct_it_needs_no_metadata(job_of):
    assert described(job_of({DWI: {}, RUN: {}})).findings == ()


@pytest.mark.parametrize(
    ("keys", "mm_per_hz", "has_polarity", "has_readout"),
    [
        (BACK, -0.1, True, True),
        ({"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.01}, 0.14, True, True),
        (BARE | {"EstimatedTotalReadoutTime": 0.03}, 0.06, False, True),
        (BACK | {"EstimatedTotalReadoutTime": 0.03}, -0.1, True, True),
        (BARE, 0.1, False, False),
        (FORTH | {"TotalReadoutTime": 30}, 0.1, True, False),
        (FORTH | {"TotalReadoutTime": "0.03"}, 0.1, True, False),
        (FORTH | {"EffectiveEchoSpacing": 0.001, "ReconMatrixPE": 101}, 0.1, True, False),
    ],
)
def test_what_a_sidecar_lacks_is_left_to_the_images(
    job_of, keys, mm_per_hz, has_polarity, has_readout
):
    encoding = described(job_of({DWI: keys})).acquisition.encoding
    assert encoding.mm_per_hz == pytest.approx([0, mm_per_hz, 0])
    assert (encoding.has_polarity, encoding.has_readout) == (has_polarity, has_readout)
    assert len(encoding.gaps) == 2 - has_polarity - has_readout


@pytest.mark.parametrize(
    ("name", "levels", "unweighted"),
    [(PA, (9, 1), [1]), (EPI, (3, 4, 9, 3), [9]), (EPI, (9, 10, 9.5), [9, 10, 9.5])],
)
def test_the_bval_file_or_else_brightness_tells_the_unweighted(job_of, name, levels, unweighted):
    (pair,) = sources(job_of({name: FORTH | {"data": np.ones((8, 8, 8, 1)) * levels}}))
    assert [image.mean() for image in pair.second.images] == unweighted


def phase(data, **keys):
    return {PHASE: ECHOES | {"data": data} | keys}


@pytest.mark.parametrize(
    "images",
    [
        phase(8192 * TURNS),
        phase(4096 * TURNS + 2048),
        phase(2048 * TURNS + 1024),
        phase((65536 * TURNS).astype(np.int16)),
        phase(2000 * np.pi * TURNS),
        phase(2 * np.pi * TURNS, Units="rad"),
        phase(400 * TURNS, Units="Hz"),
        {PHASE: {"data": 8192 * TURNS}, MAGNITUDE: {"EchoTime": 0.005}}
        | {"fmap/sub-1_magnitude2": {"EchoTime": 0.0075}},
        {"fmap/sub-1_fieldmap": {"Units": "rad/s", "data": 800 * np.pi * TURNS}},
        {"fmap/sub-1_fieldmap": {"Units": "T", "data": 400 * TURNS / 42.577478e6}},
        {
            "fmap/sub-1_phase1": {"EchoTime": 0.005, "Units": "rad", "data": np.pi * TURNS},
            "fmap/sub-1_phase2": {"EchoTime": 0.0075, "Units": "rad", "data": 3 * np.pi * TURNS},
        },
    ],
)
def test_every_kind_of_field_map_gives_hertz(job_of, images):
    (field,) = sources(job_of({MAGNITUDE: {}} | images))
    assert field.hz.data == pytest.approx(TURNS / 0.0025, abs=1e-3)
    assert not field.gaps


def test_a_phase_that_wraps_may_have_any_scale(job_of):
    turns = np.random.default_rng(0).permutation(TURNS.ravel()).reshape(TURNS.shape)
    (field,) = sources(job_of(phase(777 * turns + 1000, Units="arbitrary") | {MAGNITUDE: {}}))
    assert (field.hz.data - turns / 0.0025).std() < 1
    assert not field.gaps


def test_a_masked_phase_that_does_not_wrap_is_not_stretched_over_a_turn(job_of):
    turns = 0.9 * TURNS * (np.arange(8) > 1)
    (field,) = sources(job_of(phase((8192 * turns).round()) | {MAGNITUDE: {}}))
    assert field.hz.data == pytest.approx(turns / 0.0025, abs=0.1)
    assert field.gaps


@pytest.mark.parametrize(
    ("slice_dim", "keys", "axis"),
    [(0, {}, 0), (None, {}, 2), (0, {"SliceEncodingDirection": "k-"}, 2), (1, {}, None)],
)
def test_the_slices_axis_is_the_sidecars_or_else_the_headers(job_of, slice_dim, keys, axis):
    job = job_of({DWI: BACK | keys | {"slice_dim": slice_dim}})
    assert described(job).acquisition.slice_axis == axis


def test_ignoring_filtering_or_mending_a_field_map_repeats_the_stage(job_of):
    prints = {fingerprint_of(job_of({EPI: FORTH | {"TotalReadoutTime": 0.04}}))}
    prints.add(fingerprint_of(job_of({EPI: FORTH})))
    for job in (job_of({}, {"fmap": {"direction": "LR"}}), job_of({}, ignored=["fieldmaps"])):
        assert not job.files(fibres.FIELD)
        prints.add(fingerprint_of(job))
    assert len(prints) == 4
