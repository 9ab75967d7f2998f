"""However an image is stored, it is read as the same image; and no file breaks a parser."""

import gzip
import json
import subprocess
import sys
from contextlib import suppress
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.storage import restored
from bidsapp.dataset.reading.microscopy.microscopy_keys import Sidecar
from bidsapp.dataset.reading.microscopy.section_anatomy import read_anatomy
from bidsapp.dataset.reading.mri.gradients import GradientError, read_gradients
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.reading.tables.participants import Participants
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.text import read_json
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods.cohort.formula import ModelError, parse_formula
from bidsapp.methods.tissue._preparation.input import prepare

DATA = np.pad(np.random.default_rng(0).integers(1, 250, (6, 7, 8)), 2).astype(np.uint8)
IMAGE = nib.Nifti1Image(DATA, np.diag([8.0, 9, 10, 1]))
FUZZ = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])


def scan_of(folder, name, content):
    (folder / name).write_bytes(content)
    return Scan(folder, PurePosixPath(name))


@settings(FUZZ, max_examples=40)
@given(seed=st.integers(0, 10_000))
def test_every_storage_gives_the_methods_the_same_head(tmp_path, seed):
    content, pose = restored(IMAGE, np.random.default_rng(seed))
    volume = read_volume(scan_of(tmp_path, "sub-1_T1w.nii", content)).volume
    head, plain = prepare(volume.data, volume.grid.voxel_to_world), prepare(DATA, IMAGE.affine)
    assert head.volume.data * plain.volume.data.max() / head.volume.data.max() == pytest.approx(
        plain.volume.data, abs=1e-4
    )
    assert head.volume.grid.voxel_to_world == pytest.approx(pose @ IMAGE.affine, abs=0.01)


@FUZZ
@given(
    st.lists(st.tuples(st.integers(0, 351), st.integers(0, 255)), max_size=6), st.integers(0, 2500)
)
def test_no_header_breaks_the_reader(tmp_path, changes, length):
    content = bytearray(IMAGE.to_bytes())
    for place, value in changes:
        content[place] = value
    with suppress(UserError):
        assert (
            read_volume(
                scan_of(tmp_path, "sub-1_T1w.nii", content[: 2500 - length])
            ).volume.data.ndim
            == 3
        )


@FUZZ
@given(st.text('01.,;e- \t\n"#nax+*:^()C\0', max_size=40), st.sampled_from(["utf-8", "utf-16"]))
def test_no_text_breaks_a_parser(tmp_path, text, encoding):
    scan = scan_of(tmp_path, "sub-1_dwi.bval", text.encode(encoding))
    with suppress(GradientError, UserError):
        table = read_gradients(scan, dict.fromkeys(("bval", "bvec"), scan.path), 1, np.eye(4), 50)
        assert np.isfinite(table.directions).all()
    scan_of(tmp_path, "participants.tsv", f"participant_id\ta\n{text}".encode(encoding))
    with suppress(UserError):
        table = Participants.read(tmp_path, ["01"])
        assert all(table.is_numeric(name) in (True, False) for name in table.names)
    with suppress(ModelError):
        assert all(factor.name for term in parse_formula(text) for factor in term)


@FUZZ
@given(
    st.dictionaries(
        st.sampled_from(
            [
                "PixelSize",
                "PinWheelCentre",
                "PinWheelAxis",
                "PinWheelHandedness",
                "BarrelOutlines",
                "VesselLandmarks",
                "ExclusionPolygons",
                "SectionDepth",
            ]
        ),
        st.recursive(
            st.none() | st.floats() | st.text(max_size=2),
            lambda one: st.lists(one, max_size=3) | st.dictionaries(st.just("D"), one),
            max_leaves=6,
        ),
    )
)
def test_no_sidecar_breaks_the_reader(tmp_path, keys):
    scan_of(tmp_path, "BF.json", json.dumps({"PixelSizeUnits": "um", **keys}).encode())
    sidecar = Sidecar(Scan(tmp_path, PurePosixPath("sub-1_BF.png"), (PurePosixPath("BF.json"),)))
    with suppress(UserError):
        assert (sidecar.pixel_um()[:2] > 0).all()
    with suppress(UserError):
        assert np.isfinite(read_anatomy([sidecar], np.zeros(2), np.ones(2)).layout.centre_um).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b" " * 2**26, "larger than 32 MB"), (b"[" * 10**5, "not valid JSON")],
    ids=["large", "deep"],
)
def test_absurd_sidecars_are_refused(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        read_json(scan_of(tmp_path, "x.json", content).path, ExitCode.BAD_DATA)


def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    for name, shape in (("past", (30_000,) * 3), ("within", (840,) * 3)):
        header = IMAGE.header.copy()
        header.set_data_shape(shape)
        header.set_data_dtype(np.float64)
        scan_of(tmp_path, f"{name}.nii.gz", gzip.compress(header.binaryblock + bytes(5000)))
    script = f"""
import resource
from pathlib import Path
from bidsapp.dataset.reading.mri.nifti import Scan, UserError, read_volume
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
for name in ("past", "within"):
    try:
        read_volume(Scan(Path({str(tmp_path)!r}), Path(name + ".nii.gz")))
    except UserError as error:
        print(error)
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert "claims 30000 x 30000 x 30000 voxels. The limits are" in printed
    assert "ends after 4,996 of 4,741,632,000 bytes" in printed
