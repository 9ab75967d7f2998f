"""Wrapped and clipped values, and what a scan's name and sidecar tell, in every modality."""

import json
from dataclasses import replace
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from bidsapp.dataset.finding.index import Index
from bidsapp.dataset.reading.mri.acquisition import telling_sidecars
from bidsapp.dataset.reading.mri.nifti import read_series, read_volume
from bidsapp.dataset.scan import Scan
from bidsapp.phantoms.artefacts import add_rician_noise
from tests.fuzzing import fuzz

MANY = settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
RADIUS_MM = 3 * np.linalg.norm(np.indices((56, 56, 56)) - 27.5, axis=0)
BRAIN = RADIUS_MM < 60


def simulated():
    """A folded brain with WM at 1, in dark bone and a scalp with fat at 1.6. Voxels of 3 mm."""
    rng = np.random.default_rng(0)
    folds = ndimage.gaussian_filter(rng.normal(size=BRAIN.shape), 1.5)
    brain = np.array([0.25, 0.65, 1.0])[np.digitize(folds, np.quantile(folds, (0.15, 0.6)))]
    layers = np.select([BRAIN, RADIUS_MM < 66, RADIUS_MM < 75], [brain, 0.1, 1.6])
    return add_rician_noise(ndimage.gaussian_filter(layers, 0.5), 0.02, rng).astype(float)


HEAD = simulated()


@pytest.fixture
def read(tmp_path):
    def read(data, name="T1w", scaling=(1, 0), **sidecar):
        header = nib.Nifti1Header(endianness=">" if data.dtype.byteorder == ">" else "<")
        header.set_data_shape(data.shape)
        header.set_data_dtype(data.dtype)
        header.set_qform(np.diag([3, 3, 3, 1]), 1)
        header.set_slope_inter(*scaling)
        header.set_data_offset(352)
        scan = Scan(tmp_path, PurePosixPath(f"sub-1_{name}.nii"))
        scan = replace(scan, inherited=(PurePosixPath(f"{scan.suffix}.json"),))
        scan.path.write_bytes(header.binaryblock + bytes(4) + data.tobytes("F"))
        (tmp_path / f"{scan.suffix}.json").write_text(json.dumps(sidecar))
        return (read_series if data.ndim == 4 else read_volume)(scan)

    return read


def codes(loaded):
    return [
        (finding.code, "warning" if finding.is_warning else "note") for finding in loaded.findings
    ]


def as_series(image):
    """The unweighted volume is not the first."""
    return np.stack([0.3 * image, image, 0.4 * image], axis=3)


@MANY
@given(
    kind=st.sampled_from(["i1", "<i2", ">i2", "<i4"]),
    white=st.floats(0.35, 0.9),
    slope=st.sampled_from([1, 0.25, 7]),
    name=st.sampled_from(["T1w", "PDw", "dwi"]),
)
def test_unsigned_values_that_are_declared_signed_come_back(read, kind, white, slope, name):
    unsigned = np.dtype(kind.replace("i", "u"))
    image = as_series(HEAD) if name == "dwi" else HEAD
    truth = (np.minimum(white * image, 1) * np.iinfo(unsigned).max).astype(unsigned)
    loaded = read(truth.view(kind), name, (slope, 0))
    np.testing.assert_allclose(loaded.volume.data, slope * truth.astype(float), rtol=1e-6)
    assert codes(loaded) == [("unwrapped_integers", "note")]


def test_a_few_wrapped_vessels_come_back(read):
    truth = (15_000 * HEAD).astype(np.uint16)
    truth[27:30, 20, 20] = 29_000, 41_000, 30_000
    assert (read(truth.view(np.int16)).volume.data == truth).all()


def test_signed_values_that_are_declared_unsigned_come_back(read):
    truth = (1000 * HEAD - 20).astype(np.int16)
    loaded = read(truth.view(np.uint16))
    assert (loaded.volume.data == truth).all()
    assert codes(loaded) == [("unwrapped_integers", "note")]


FULL = HEAD / HEAD.max()


@pytest.mark.parametrize(
    "image",
    [
        (32_767 * FULL - 600).astype(np.int16),
        (65_535 * FULL - 32_768).astype(np.int16),
        np.where(BRAIN, 65_535 * FULL - 32_768, -32_768).astype(np.int16),
        np.where(RADIUS_MM < 80, 32_767 * FULL, -32_768).astype(np.int16),
        np.where(RADIUS_MM < 72, 32_767 * FULL, -30_000).astype(np.int16),
        np.where(BRAIN, (HEAD - 0.6) * 60_000, 0).clip(-32_767, 32_767).astype(np.int16),
        (65_535 * FULL).astype(np.uint16),
        np.where(HEAD > 1.55, 65_535, 1000 * HEAD).astype(np.uint16),
        np.minimum(200 * HEAD, 255).astype(np.uint8),
        np.round(25 * HEAD).astype(np.uint8),
        np.where(BRAIN, HEAD, 0).astype(np.float32),
    ],
    ids=[
        *("noise about zero", "rescaled", "rescaled and stripped", "padded", "padded tightly"),
        "real part",
        *("unsigned", "marked fat", "clipped fat", "five bits", "stripped"),
    ],
)
def test_sound_values_are_left_alone(read, image):
    loaded = read(image)
    assert (loaded.volume.data == image).all()
    assert loaded.findings == ()


@pytest.mark.parametrize("span", [256, 4096, 65_536])
def test_an_overflow_that_cannot_be_undone_is_a_warning(read, span):
    image = (HEAD * span / 1.01 % span).astype(np.uint8 if span == 256 else np.uint16)
    assert codes(read(image)) == [("wrapped_intensities", "warning")]


@MANY
@given(
    level=st.floats(0.5, 1.0),
    storage=st.sampled_from([("u1", 255), ("i2", 4095), ("u2", 65_535), ("f4", 0.73)]),
    scaling=st.sampled_from([(1, 0), (3.7, 40)]),
    name=st.sampled_from(["T1w", "PDw", "dwi"]),
)
def test_clipping_is_named_with_its_share(read, level, storage, scaling, name):
    (dtype, top), image = storage, as_series(HEAD) if name == "dwi" else HEAD
    (finding,) = read(np.minimum(image / level * top, top).astype(dtype), name, scaling).findings
    assert (finding.code, finding.is_warning) == ("clipped_intensities", True)
    percent = float(finding.message.split("about ")[1].split("%")[0])
    assert percent == pytest.approx(100 * (HEAD[BRAIN] >= level).mean(), rel=0.2, abs=1)


def test_clipping_is_found_in_a_slab_and_under_a_stray_voxel(read):
    image = np.minimum(HEAD, 0.9)[:, :, 26:29].astype(np.float32).repeat(4, axis=2)
    image[0, 0, 0] = 50
    assert codes(read(image, "PDw")) == [("clipped_intensities", "warning")]


def test_a_series_of_phase_is_a_warning(read):
    phase = np.angle(np.exp(9j * as_series(HEAD) - 0.5j)).astype(np.float32)
    assert ("negative_values", "warning") in codes(read(phase, "dwi"))


@pytest.mark.parametrize(
    ("name", "sidecar", "expected"),
    [
        ("ce-gad_T1w", {}, [("contrast_agent", "warning")]),
        ("ce-Dotarem_PDw", {}, [("contrast_agent", "warning")]),
        ("acq-postGd_T1w", {}, [("contrast_agent", "warning")]),
        ("T1w", {"ContrastBolusIngredient": "GADOLINIUM"}, [("contrast_agent", "warning")]),
        ("UNIT1", {"ContrastBolusAgent": "7 ml Gadovist"}, [("contrast_agent", "warning")]),
        ("dwi", {"ContrastBolusIngredient": "GADOLINIUM"}, [("contrast_agent", "note")]),
        *((f"ce-{label}_T1w", {}, []) for label in ("none", "pre", "noGad", "native", "False")),
        *(("T1w", {"ContrastBolusIngredient": no}, []) for no in ("NONE", "n/a", "", None)),
        ("acq-mprage_T1w", {"ImageType": ["ORIGINAL", "P", "M", "ND"]}, []),
        ("T1w", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, [("no_magnitude", "warning")]),
        ("PDw", {"Units": "rad"}, [("no_magnitude", "warning")]),
    ],
)
def test_what_name_and_sidecar_tell(read, name, sidecar, expected):
    assert codes(read(HEAD[::4, ::4, ::4], name, **sidecar)) == expected


def test_no_sidecar_stops_the_reader(read, tmp_path):
    read(HEAD[::8, ::8, ::8])
    scan = Scan(tmp_path, PurePosixPath("sub-1_T1w.nii"), (PurePosixPath("T1w.json"),))
    sample = {"ContrastBolusIngredient": "IODINE", "ImageType": ["A", "B", "M"], "Units": "au"}

    def told():
        assert telling_sidecars(scan) in ([], [tmp_path / "T1w.json"])
        if ("unreadable_sidecar", "note") in codes(read_volume(scan)):
            raise LookupError

    assert fuzz(tmp_path / "T1w.json", json.dumps(sample).encode(), told, LookupError, 150)


def test_no_public_scan_raises_an_alarm(public_data):
    paths = [
        *public_data.glob("*/sub-*/**/anat/*.nii*"),
        *public_data.glob("*/sub-*/**/dwi/*.nii*"),
    ]
    assert paths
    for path in paths:
        dataset = public_data / path.relative_to(public_data).parts[0]
        images = Index(dataset).images(path.name.partition("_")[0].removeprefix("sub-"))
        (scan,) = (image for image in images if image.path == path)
        assert [finding for finding in read_series(scan).findings if finding.is_warning] == [], path
