import gzip
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest

from bidsapp.dataset.nifti import read_volume
from bidsapp.dataset.nifti_writer import nifti_bytes
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError

NAME = "sub-01/anat/sub-01_T1w.nii.gz"
DATA = np.arange(120, dtype=np.float32).reshape(4, 5, 6)
AFFINE = np.array([[0, 0, -1.2, 80], [0.9, 0, 0, -100], [0, 1, 0, 7], [0, 0, 0, 1]])


@pytest.fixture
def read(make_dataset):
    return lambda content: read_volume(Scan(make_dataset({NAME: content}), PurePosixPath(NAME)))


def with_forms(sform, qform):
    image = nib.Nifti1Image(DATA, None)
    image.header.set_qform(qform, 0 if qform is None else 1)
    image.header.set_sform(sform, 0 if sform is None else 1)
    return image


def written(data, frame):
    return nib.Nifti1Image.from_bytes(gzip.decompress(nifti_bytes(data, frame)))


def test_trailing_axis_of_length_one_is_dropped(read):
    assert (read(nib.Nifti2Image(DATA[..., None], AFFINE)).volume.data == DATA).all()


@pytest.mark.parametrize(
    ("content", "cause", "code"),
    [
        (b"", "the file is empty", ExitCode.UNREADABLE_INPUT),
        (b"<html>Not found</html>", "not a readable NIfTI", ExitCode.UNREADABLE_INPUT),
        (
            gzip.compress(nib.Nifti1Image(DATA, AFFINE).to_bytes()[:500]),
            "not a readable NIfTI",
            ExitCode.UNREADABLE_INPUT,
        ),
        (
            nib.Nifti1Image(np.zeros((4, 5, 6, 9)), AFFINE),
            "4-D series (4 x 5 x 6 x 9)",
            ExitCode.BAD_DATA,
        ),
        (nib.Nifti1Image(DATA[:, :, 0], AFFINE), "single slice", ExitCode.BAD_DATA),
        (nib.Nifti1Image(DATA.astype(np.complex64), AFFINE), "complex", ExitCode.BAD_DATA),
        (with_forms(None, None), "left cannot be told from right", ExitCode.BAD_DATA),
    ],
    ids=["empty", "text", "truncated", "series", "slice", "complex", "unplaced"],
)
def test_bad_files_are_named_with_their_cause(read, content, cause, code):
    with pytest.raises(UserError, match=NAME) as caught:
        read(content)
    assert cause in str(caught.value)
    assert caught.value.exit_code == code


@pytest.mark.parametrize("sform", [None, np.diag([0, 0, 0, 1.0])])
def test_qform_stands_in_for_an_unset_or_singular_sform(read, sform):
    np.testing.assert_allclose(
        read(with_forms(sform, AFFINE)).frame.voxel_to_world, AFFINE, atol=1e-5
    )


def test_mirrored_qform_is_a_warning_and_the_sform_wins(read):
    loaded = read(with_forms(AFFINE, np.diag([-1, 1, 1, 1]) @ AFFINE))
    np.testing.assert_allclose(loaded.frame.voxel_to_world, AFFINE, atol=1e-5)
    assert [(f.code, f.is_warning) for f in loaded.findings] == [("handedness_conflict", True)]


def test_metres_become_millimetres(read):
    image = nib.Nifti1Image(DATA, np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE)
    image.header.set_xyzt_units("meter")
    np.testing.assert_allclose(read(image).frame.voxel_to_world, AFFINE, atol=1e-4)


def test_missing_voxels_are_counted(read):
    loaded = read(nib.Nifti1Image(np.where(DATA < 3, np.inf, DATA), AFFINE))
    assert loaded.findings[0].message.startswith("3 voxels")


def test_labels_are_written_unscaled_on_the_exact_grid(read):
    source = with_forms(AFFINE, AFFINE)
    image = written(DATA.astype(np.uint8), read(source).frame)
    assert (image.header.get_sform() == source.header.get_sform()).all()
    assert image.header.get_zooms() == source.header.get_zooms()
    assert (image.header["sform_code"], image.header["qform_code"]) == (1, 1)
    assert np.asarray(image.dataobj).dtype == np.uint8
    assert (image.get_fdata() == DATA).all()


def test_floats_keep_five_digits_and_shear_voids_the_qform(read):
    sheared = AFFINE.copy()
    sheared[0, 0] = 0.3
    values = np.random.default_rng(0).normal(size=DATA.shape)
    image = written(values, read(with_forms(sheared, None)).frame)
    np.testing.assert_allclose(image.get_fdata(), values, rtol=2e-5)
    np.testing.assert_allclose(image.affine, sheared, atol=1e-5)
    assert image.header["qform_code"] == 0
