import gzip
from contextlib import suppress
from itertools import product
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bidsapp.dataset.reading.mri.nifti import read_header, read_series, read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.nifti_writer import nifti_bytes
from bidsapp.errors import ExitCode, UserError
from tests.fuzzing import capped, fuzz

NAME = "sub-01/anat/sub-01_T1w.nii.gz"
DATA = np.arange(120, dtype=np.float32).reshape(4, 5, 6)
AFFINE = np.array([[0, 0, -1.2, 80], [0.9, 0, 0, -100], [0, 1, 0, 7], [0, 0, 0, 1]])

MANY = settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def read(make_dataset):
    return lambda content: read_volume(Scan(make_dataset({NAME: content}), PurePosixPath(NAME)))


def with_forms(sform, qform):
    image = nib.Nifti1Image(DATA, None)
    image.header.set_qform(qform, 0 if qform is None else 1)
    image.header.set_sform(sform, 0 if sform is None else 1)
    return image


def stored(sform=AFFINE, qform=AFFINE, kind=nib.Nifti1Header, **fields):
    """A file whose header is exactly as given, without nibabel's mending."""
    header = kind()
    header.set_data_shape(DATA.shape)
    header.set_qform(qform, 0 if qform is None else 1)
    header.set_sform(sform, 0 if sform is None else 1)
    header.set_data_offset(len(header.binaryblock) + 4)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + bytes(4) + DATA.tobytes("F")


def codes(loaded):
    return [
        (finding.code, "warning" if finding.is_warning else "note") for finding in loaded.findings
    ]


def turned(degrees, axis="z"):
    turn = Rotation.from_euler(axis, degrees, degrees=True).as_matrix()
    return nib.affines.from_matvec(turn) @ AFFINE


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


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_short_file_is_told_how_much_it_holds(read, pack):
    with pytest.raises(UserError, match="it ends after 470 of 480 bytes"):
        read(pack(stored()[:-10]))


def test_an_image_of_several_pieces_is_widened_whole(read):
    values = np.random.default_rng(0).integers(0, 999, (70, 70, 70), np.int16)
    assert (read(nib.Nifti1Image(values, AFFINE)).volume.data == values).all()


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


@pytest.mark.parametrize("unit", ["mm", "unknown"])
@pytest.mark.parametrize("scale", [0.05, 8])
def test_unusual_millimetres_are_not_converted(read, unit, scale):
    affine = AFFINE @ np.diag([scale] * 3 + [1])
    image = nib.Nifti1Image(DATA, affine)
    image.header.set_xyzt_units(unit)
    loaded = read(image)
    np.testing.assert_allclose(loaded.frame.voxel_to_world, affine, atol=1e-4)
    assert loaded.findings == ()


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


@MANY
@given(
    axis=st.integers(0, 2),
    factor=st.floats(0.3, 0.99) | st.floats(1.01, 4),
    has_qform=st.booleans(),
    degrees=st.floats(-180, 180),
)
def test_any_disagreement_about_the_voxel_size_is_a_warning(read, axis, factor, has_qform, degrees):
    qform = turned(degrees, "x")
    sform = qform.copy()
    sform[:3, axis] *= factor
    loaded = read(stored(sform, qform, qform_code=has_qform))
    (warning,) = (finding for finding in loaded.findings if finding.is_warning)
    assert warning.code == "voxel_size_conflict"
    percent = float(warning.message.split("change by ")[1].split("%")[0])
    assert percent == pytest.approx(100 / factor - 100, abs=0.06)
    np.testing.assert_allclose(loaded.frame.voxel_to_world, sform, atol=1e-4)


@MANY
@given(st.tuples(*[st.floats(-25, 25)] * 3), st.tuples(*[st.floats(0.3, 6)] * 3))
def test_a_rigid_alignment_and_rounded_sizes_are_no_warning(read, degrees, sizes_mm):
    qform = np.diag([*sizes_mm, 1])
    turn = nib.affines.from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix())
    loaded = read(stored(turn @ qform, np.diag([*np.round(sizes_mm, 3), 1])))
    assert not [finding for finding in loaded.findings if finding.is_warning]


def sheared(degrees):
    return np.array(
        [[1, 0, np.tan(np.radians(degrees)), 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (stored(), []),
        (stored(qform=None, pixdim=[1, 0, 0, 0, 0, 0, 0, 0]), []),
        (stored(qform=turned(20)), [("form_conflict", "note")]),
        (stored(qform=turned(90, "x")), [("axes_conflict", "warning")]),
        (stored(qform=turned(180)), [("axes_conflict", "warning")]),
        (stored(sform_code=77), [("form_conflict", "note")]),
        (stored(sform=np.diag([1, 1, 0, 1.0])), [("form_conflict", "note")]),
        (
            stored(sform=None, pixdim=[-1, -0.9, 1, 1.2, 1, 1, 1, 1]),
            [("handedness_conflict", "warning")],
        ),
        (stored(sheared(6), None), [("sheared_voxels", "note")]),
        (stored(sheared(25), None), [("sheared_voxels", "warning")]),
    ],
    ids=[
        *("sound", "no pixdim", "aligned", "axes exchanged", "turned about", "unknown code"),
        *("singular sform", "negative size", "slight shear", "strong shear"),
    ],
)
def test_what_a_header_leaves_in_doubt_is_told(read, content, expected):
    assert codes(read(content)) == expected


@pytest.mark.parametrize("first", [-1, -0.5, -2])
def test_any_negative_first_pixdim_mirrors_the_qform(read, first):
    assert np.linalg.det(AFFINE) < 0
    loaded = read(stored(sform=None, pixdim=[first, 0.9, 1, 1.2, 1, 1, 1, 1]))
    np.testing.assert_allclose(loaded.frame.voxel_to_world, AFFINE, atol=1e-5)


def test_micrometres_become_millimetres_with_a_note(read):
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE
    loaded = read(stored(affine, affine, xyzt_units=3))
    np.testing.assert_allclose(loaded.frame.voxel_to_world, AFFINE, atol=1e-5)
    assert codes(loaded) == [("converted_units", "note")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            stored(xyzt_units=1),
            "voxels of 900 x 1000 x 1200 mm, if its header's lengths are metres",
        ),
        (stored(xyzt_units=3), "lengths are micrometres"),
        (stored(np.diag([1e-3, 1e-3, 1e-3, 1]), None), "voxels of 0.001 x"),
        (stored(srow_x=[0, 0, -1.2, 1e9]), "m from the scanner's centre"),
        (stored(sform=None, pixdim=[1, 0.9, 1, 0, 1, 1, 1, 1]), "without a voxel size"),
    ],
    ids=["mm as metres", "mm as micrometres", "metres unsaid", "far away", "no slice thickness"],
)
def test_impossible_lengths_are_refused(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("slope", "offset", "expected"),
    [(0, 5, DATA), (np.nan, np.nan, DATA), (-2, 7, 7 - 2 * DATA), (1, -3, DATA - 3)],
)
def test_scaling_follows_the_standard(read, slope, offset, expected):
    assert (read(stored(scl_slope=slope, scl_inter=offset)).volume.data == expected).all()


def test_colour_is_refused(read):
    colours = np.zeros(DATA.shape, [(name, "u1") for name in "RGB"])
    with pytest.raises(UserError, match="holds colour or complex values"):
        read(nib.Nifti1Image(colours, AFFINE))


def test_the_choice_between_two_echoes_is_told(make_dataset):
    root = make_dataset({NAME: nib.Nifti1Image(np.stack([DATA, 2 * DATA], axis=3), AFFINE)})
    loaded = read_volume(Scan(root, PurePosixPath(NAME)), brightest_echo=True)
    assert (loaded.volume.data == 2 * DATA).all()
    assert "number 2, was used" in loaded.findings[0].message


def sound(loaded):
    affine = loaded.frame.voxel_to_world
    assert loaded.volume.data.shape[:3] == loaded.volume.grid.shape
    assert not np.isinf(loaded.volume.data).any()
    assert 0 < abs(np.linalg.det(affine)) < 50**3
    # The results must be writable on this grid.
    np.testing.assert_allclose(written(DATA, loaded.frame).affine, affine, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", [nib.Nifti1Header, nib.Nifti2Header])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_no_damage_breaks_the_reader(tmp_path, kind, pack):
    scan = Scan(tmp_path, PurePosixPath("sub-1_dwi.nii"))
    fuzz(scan.path, pack(stored(kind=kind)), lambda: sound(read_series(scan)), UserError, 200)


@pytest.mark.parametrize("kind", [nib.Nifti1Header, nib.Nifti2Header])
def test_no_value_in_any_field_breaks_the_reader(tmp_path, kind):
    scan, header, accepted = Scan(tmp_path, PurePosixPath("sub-1_T1w.nii")), kind(), 0
    fields = "dim datatype bitpix pixdim vox_offset scl_slope scl_inter xyzt_units qform_code "
    fields += "sform_code quatern_b qoffset_x srow_x sizeof_hdr"
    for name in fields.split():
        dtype = header[name].dtype
        if dtype.kind == "f":
            values = (0, -1, 1e-30, np.finfo(dtype).max, np.inf, np.nan)
        else:
            values = (0, 1, 2, 8, 64, 127, np.iinfo(dtype).min, np.iinfo(dtype).max)
        for place, value, sform in product(range(header[name].size)[:5], values, (AFFINE, None)):
            changed = kind(stored(sform, kind=kind)[: len(header.binaryblock)])[name].copy()
            changed.flat[place] = value
            scan.path.write_bytes(stored(sform, kind=kind, **{name: changed}))
            with capped(), suppress(UserError):
                read_header(scan)
                sound(read_volume(scan))
                accepted += 1
    assert accepted > 100
