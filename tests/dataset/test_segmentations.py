"""Masks and segmentations that users hand in."""

from pathlib import Path, PurePosixPath

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.finding.companions import Surroundings
from bidsapp.dataset.finding.derived import find_repairs
from bidsapp.dataset.reading.segmentations import read_repairs
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError

SCAN = Scan(Path(), PurePosixPath("sub-1/anat/sub-1_run-1_T1w.nii.gz"))


def image(*values):
    return nib.Nifti1Image(np.tile(np.float32(values)[:, None, None], (1, 2, 2)), np.eye(4))


@pytest.fixture
def read(make_dataset):
    def with_files(files):
        root = make_dataset(
            {f"sub-1/anat/sub-1_{name}": content for name, content in files.items()}
        )
        return read_repairs(find_repairs(SCAN, Surroundings(source=root)))

    return with_files


def profile(array):
    return array[:, 0, 0].tolist()


def test_only_the_scans_own_native_files_count(read):
    others = ("run-2_desc-brain_mask", "run-1_space-MNI152NLin6Asym_desc-brain_mask")
    others += ("run-1_seg-head_dseg", "run-1_desc-ribbon_mask", "run-1_label-WMH_probseg")
    repairs, _ = read({f"{name}.nii.gz": image(1, 1) for name in others})
    assert (repairs.mask, repairs.tissues) == (None, None)
    repairs, _ = read({"run-1_desc-brain_mask.nii": image(0, 255)})
    assert profile(repairs.mask.data) == [False, True]


@pytest.mark.parametrize(
    ("table", "gm"),
    [
        ({}, [0, 1, 0, 0]),
        ({"run-1_dseg.tsv": b"index\tname\n1\tCSF\n2\tGray Matter\n3\tWM\n"}, [0, 0, 1, 0]),
    ],
)
def test_labels_are_bids_s_unless_a_table_names_them(read, table, gm):
    assert profile(read({"run-1_dseg.nii.gz": image(0, 1, 2, 3), **table})[0].tissues.gm) == gm


def test_an_aparc_aseg_gives_tissues_and_regions(read):
    tissues = read({"run-1_desc-aparcaseg_dseg.nii.gz": image(2, 41, 1024, 2011, 251, 4)})[
        0
    ].tissues
    assert profile(tissues.wm) == [1, 1, 0, 0, 1, 0]
    assert profile(tissues.regions) == [2, 41, 3, 42, 0, 4]


@pytest.mark.parametrize(("labels", "codes"), [((1, 2), []), ((2, 2), ["given_files_differ"])])
def test_a_correction_of_the_labels_is_not_passed_over_in_silence(read, labels, codes):
    files = {"label-GM_probseg": image(0.8, 0.4), "label-WM_probseg": image(0.2, 0.6)}
    repairs, findings = read(
        {f"run-1_{x}.nii": content for x, content in (files | {"dseg": image(*labels)}).items()}
    )
    assert profile(repairs.tissues.gm) == pytest.approx([0.8, 0.4])
    assert [finding.code for finding in findings] == codes


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"dseg": image(2, 3, 41)}, "need desc-aseg"),
        ({"dseg": image(1, 1.5, 2)}, "holds fractions"),
        ({"desc-aseg_dseg": image(1, 2, 3)}, "lacks FreeSurfer's numbers"),
        ({"label-GM_probseg": image(0, 1)}, "needs the fraction of WM"),
        ({"label-GM_probseg": image(0, 255), "label-WM_probseg": image(1, 0)}, "from 0 to 1"),
        ({"label-GM_probseg": image(0, 1), "label-WM_probseg": image(1, 0, 0)}, "on the grid"),
        ({"mask": image(0, 0)}, "is empty"),
        ({"mask": image(0, 1), "desc-brain_mask": image(1, 1)}, "Leave only the one"),
    ],
)
def test_what_could_be_misread_is_refused(read, files, message):
    with pytest.raises(UserError, match=message):
        read({f"run-1_{name}.nii.gz": content for name, content in files.items()})
