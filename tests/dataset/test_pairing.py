from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.finding.companions import Surroundings, find_flair, find_pdw, find_t2w
from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.mne_subject import subject_name

PREFIX = "sub-1/ses-a/anat/sub-1_ses-a_"


def scan(root, name):
    return Scan(root, PurePosixPath(PREFIX + name))


def pdw_of(root, name):
    return next(iter(find_pdw(scan(root, name), Surroundings(Index(root).images("1")))), None)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([], None),
        (["run-1_PDw.nii", "run-2_PDw.nii.gz"], "run-2_PDw.nii.gz"),
        (["acq-hippo_run-2_PDw.nii", "run-2_PDw.nii"], "run-2_PDw.nii"),
        (["PDT2.nii", "PDw.nii"], "PDw.nii"),
        (["echo-10_PDT2.nii", "echo-2_PDT2.nii"], "echo-2_PDT2.nii"),
        (["part-phase_PDw.nii"], None),
    ],
)
def test_the_nearest_pdw_of_the_same_session_is_taken(make_dataset, names, expected):
    files = [PREFIX + name for name in ("run-2_T1w.nii", *names)]
    root = make_dataset(dict.fromkeys([*files, "sub-1/ses-b/anat/sub-1_ses-b_PDw.nii"], b""))
    assert pdw_of(root, "run-2_T1w.nii") == (expected and scan(root, expected))


def test_the_nearest_flair_and_the_latest_echo_of_a_t2w_are_taken(make_dataset):
    names = [
        "run-2_T1w",
        "run-1_FLAIR",
        "run-2_FLAIR",
        "echo-1_T2w",
        "echo-2_T2w",
        "part-phase_T2w",
    ]
    root = make_dataset({f"{PREFIX}{name}.nii": b"" for name in names})
    t1w, around = scan(root, "run-2_T1w.nii"), Surroundings(Index(root).images("1"))
    assert find_flair(t1w, around) == [scan(root, "run-2_FLAIR.nii")]
    assert find_t2w(t1w, around) == [scan(root, "echo-2_T2w.nii")]


def test_echo_times_outweigh_echo_numbers(make_dataset):
    files = {f"{PREFIX}echo-{n}_PDT2.nii": b"" for n in (1, 2)}
    files |= {
        f"{PREFIX}echo-{n}_PDT2.json": b'{"EchoTime": %g}' % time
        for n, time in ((1, 0.1), (2, 0.01))
    }
    root = make_dataset(files)
    assert pdw_of(root, "T1w.nii") == scan(root, "echo-2_PDT2.nii")


def test_of_two_echoes_in_one_file_the_brighter_is_read(make_dataset):
    echoes = np.ones((4, 4, 4, 2), np.float32) * np.float32([3, 9])
    root = make_dataset({PREFIX + "PDT2.nii": nib.Nifti1Image(echoes, np.eye(4))})
    assert (read_volume(scan(root, "PDT2.nii"), brightest_echo=True).volume.data == 9).all()


def test_two_t1w_of_a_session_get_two_mne_subjects(make_dataset):
    names = ["run-1_T1w.nii", "run-2_T1w.nii"]
    root = make_dataset({PREFIX + name: b"" for name in names})
    everything = [scan(root, name).relative for name in names]
    assert [subject_name(scan(root, name), everything) for name in names] == [
        "sub-1_ses-a",
        "sub-1_ses-a_run-2",
    ]


def blank(shape, voxel_mm):
    return nib.Nifti1Image(np.zeros(shape, np.uint8), np.diag([*voxel_mm, 1]))


FINE, THICK = blank((100, 100, 100), (1, 1, 1)), blank((100, 100, 20), (1, 1, 6))


@pytest.mark.parametrize(
    ("find", "suffix"), [(find_flair, "FLAIR"), (find_t2w, "T2w"), (find_pdw, "PDw")]
)
@pytest.mark.parametrize(
    ("worse", "better"),
    [
        (("acq-2d_", THICK), ("acq-3d_", FINE)),
        (("", THICK), ("acq-space_", FINE)),
        (("acq-hippo_", blank((100, 100, 40), (1, 1, 1))), ("acq-whole_", THICK)),
        (("ce-gad_", FINE), ("run-1_", THICK)),
        (("acq-broken_", b""), ("acq-sound_", THICK)),
    ],
)
def test_the_finest_plain_image_of_a_whole_brain_is_taken(
    make_dataset, find, suffix, worse, better
):
    root = make_dataset({f"{PREFIX}{name}{suffix}.nii": image for name, image in (worse, better)})
    taken = find(scan(root, "T1w.nii"), Surroundings(Index(root).images("1")))
    assert taken == [scan(root, f"{better[0]}{suffix}.nii")]
