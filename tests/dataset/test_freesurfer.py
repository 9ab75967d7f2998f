"""FreeSurfer's files: their frames, damage, and whether they belong to the scan."""

import struct
from pathlib import PurePosixPath

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nibabel.freesurfer.io import write_geometry, write_morph_data
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from benchmarks.cortex_measures import freesurfer_map, freesurfer_surface
from bidsapp.atlas.fsaverage import SIDES, load_average
from bidsapp.dataset.reading.mri.freesurfer import Surfaces, read_hemisphere
from bidsapp.dataset.reading.mri.freesurfer_checks import judge_surfaces
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import UnusableImageError
from bidsapp.methods.spectrum import SpectrumSettings, measure_spectrum
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.raster import inside_mask
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import upright_grid
from tests.fuzzing import capped, fuzz

POINTS = Rotation.create_group("I").apply([0.1, 0.3, 0.95])
FACES = np.array(
    [f if np.linalg.det(POINTS[f]) > 0 else f[::-1] for f in ConvexHull(POINTS).simplices]
)
LIA = np.array([(-1, 0, 0), (0, 0, -1), (0, 1, 0)])


def geometry(axes=LIA, centre_mm=(4, 30, -12), sizes_mm=(1, 1, 1), filename="orig.mgz"):
    return {
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        "filename": filename,
        "volume": [256, 200, 180],
        "voxelsize": sizes_mm,
        **dict(zip(("xras", "yras", "zras", "cras"), (*axes, centre_mm), strict=True)),
    }


@pytest.fixture
def files(tmp_path):
    files = {f"lh.{kind}": tmp_path / f"lh.{kind}" for kind in ("pial", "sphere", "sulc", "curv")}
    write_geometry(files["lh.pial"], 60 * POINTS, FACES, "made", geometry())
    write_geometry(files["lh.sphere"], 100 * POINTS, FACES, "made")
    write_morph_data(files["lh.sulc"], POINTS[:, 0])
    write_morph_data(files["lh.curv"], POINTS[:, 1])
    return files


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 1000))
def test_surfaces_land_where_nibabel_puts_their_volume(files, seed):
    rng = np.random.default_rng(seed)
    axes = Rotation.random(random_state=seed).as_matrix() * rng.choice((-1, 1))
    centre_mm, sizes_mm = rng.uniform(-100, 100, 3), rng.uniform(0.5, 2, 3)
    header = nib.freesurfer.mghformat.MGHHeader()
    header.set_data_shape((256, 200, 180))
    header["Mdc"], header["Pxyz_c"], header["delta"] = axes, centre_mm, sizes_mm
    volume = geometry(axes, centre_mm, sizes_mm, "/data/site=ä/orig.mgz")
    write_geometry(files["lh.pial"], 60 * POINTS, FACES, "made", volume)
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    surfaces = read_hemisphere(files, "L")
    assert surfaces.is_placed
    np.testing.assert_allclose(
        surfaces.pial, nib.affines.apply_affine(to_scanner, 60 * POINTS), atol=1e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "is_placed"),
    [
        (struct.pack(">3i", 2, 0, 20), struct.pack(">3i", 2, 1, 20), True),
        (b"valid = 1", b"valid = 0", False),
        (struct.pack(">3i", 2, 0, 20), b"", False),
    ],
    ids=["in the scanner already", "invalid geometry", "no geometry"],
)
def test_surfaces_that_are_not_to_be_moved(files, old, new, is_placed):
    files["lh.pial"].write_bytes(files["lh.pial"].read_bytes().replace(old, new))
    surfaces = read_hemisphere(files, "L")
    np.testing.assert_allclose(surfaces.pial, 60 * POINTS, atol=1e-4)
    assert surfaces.is_placed == is_placed


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("lh.pial", b"\xff\xff\xfemade\n\n" + struct.pack(">2i", 2**29, 4) + bytes(99)),
        ("lh.pial", b"\xff\xff\xfemade\n\n" + struct.pack(">2i", -1, -1) + bytes(96)),
        ("lh.sphere", b"\xff\xff\xfd" + b"\xff" * 99),
        ("lh.sulc", b"\xff\xff\xff" + struct.pack(">3i", 2**31 - 1, 0, 1) + bytes(99)),
        ("lh.curv", b"version https://git-lfs.github.com/spec/v1\n"),
    ],
    ids=["huge", "negative", "quadrangles", "huge map", "pointer"],
)
def test_a_file_that_claims_more_than_it_holds_is_refused(files, name, content):
    files[name].write_bytes(content)
    with capped(), pytest.raises(UserError, match=rf"{name} is not .*\(it ends after"):
        read_hemisphere(files, "L")


@pytest.mark.parametrize("name", ["lh.pial", "lh.sphere", "lh.sulc"])
def test_no_damage_breaks_reader_or_spectrum(files, name):
    def measured():
        surfaces = read_hemisphere(files, "L")
        maps = {"convexity": surfaces.convexity, "curvature": surfaces.curvature}
        result = measure_spectrum(*surfaces[:3], **maps, settings=SpectrumSettings(bandwidth=16))
        return sum(spectrum.power.sum() for spectrum in result.spectra.values())

    assert measured() > 0  # The kernels compile here, outside the cap.
    powers = fuzz(files[name], files[name].read_bytes(), measured, (UserError, UnusableImageError))
    assert np.isfinite(powers).all()


@pytest.fixture(scope="module")
def average():
    """The average's folds as pial surfaces."""
    hemispheres = {hemi: load_average(hemi) for hemi in SIDES}
    return {
        hemi: Surfaces(
            side.midthickness.vertices,
            side.sphere.faces,
            side.sphere.vertices,
            side.convexity,
            side.curvature,
        )
        for hemi, side in hemispheres.items()
    }


@pytest.fixture(scope="module")
def scan(average, tmp_path_factory):
    """A noisy image of just these surfaces."""
    grid = upright_grid(np.vstack([side.pial for side in average.values()]), 1.5, 30)
    inside = sum(inside_mask(Mesh(side.pial, side.faces), grid) for side in average.values())
    image = gaussian(inside > 0, 0.7) + np.random.default_rng(0).normal(0, 0.05, grid.shape)
    scan = Scan(tmp_path_factory.mktemp("scan"), PurePosixPath("sub-1_T1w.nii"))
    nib.save(nib.Nifti1Image(image.astype(np.float32), grid.voxel_to_world), scan.path)
    return scan


def codes(scan, hemispheres):
    return {finding.code for finding in judge_surfaces(scan, hemispheres)}


def test_a_scans_own_surfaces_pass(scan, average):
    assert codes(scan, average) == set()


@pytest.mark.parametrize(("is_placed", "cause"), [(True, "another head"), (False, "lack the")])
def test_surfaces_that_lie_elsewhere_are_a_warning(scan, average, is_placed, cause):
    moved = {
        hemi: side._replace(pial=side.pial + np.array([0, 8, 6]), is_placed=is_placed)
        for hemi, side in average.items()
    }
    (finding,) = judge_surfaces(scan, moved)
    assert (finding.code, finding.is_warning) == ("surfaces_off_scan", True)
    assert cause in finding.message


def test_swapped_sides_other_units_and_foreign_maps_are_warnings(scan, average):
    left, right = average.values()
    assert codes(scan, {"L": right, "R": left}) == {"swapped_hemispheres"}
    in_cm = left._replace(pial=left.pial / 10)
    assert "implausible_surface" in codes(scan, {"L": in_cm, "R": right})
    for values in (np.random.default_rng(0).permutation(left.convexity), 0 * left.convexity):
        assert codes(scan, {"L": left._replace(convexity=values), "R": right}) == {"unrelated_map"}


def test_real_surfaces_fit_their_own_head_and_no_other(public_data):
    hemispheres = {}
    for hemi in SIDES:
        middle = Mesh(*freesurfer_surface(hemi))
        thickness_mm, sulc = (freesurfer_map(hemi, name) for name in ("thickness", "sulc"))
        pial = middle.vertices + middle.normals() * thickness_mm[:, None] / 2
        hemispheres[hemi] = Surfaces(pial, middle.faces, pial, sulc, sulc)
    for name, expected in (("aomic", set()), ("ecog", {"surfaces_off_scan"})):
        scan = Scan(public_data / "heads", PurePosixPath(f"sub-{name}/anat/sub-{name}_T1w.nii.gz"))
        assert codes(scan, hemispheres) == expected
