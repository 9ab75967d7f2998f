import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.fibre_measures import degrees_between, read_series
from benchmarks.running import read_reference
from bidsapp.methods.fibres import (
    FibreSettings,
    TissueMaps,
    align_t1w,
    model_fibres,
    register_anatomy,
    world_directions,
)
from bidsapp.methods.fibres._distortion.pair import fit_pair
from bidsapp.methods.fibres._preprocessing.warp import unwarp
from bidsapp.volume.grid import Grid, Volume, translation


def fit(public_data, stem, **settings):
    path = public_data / f"diffusion/{stem.split('_')[0]}/dwi/{stem}_dwi"
    image = nib.load(f"{path}.nii.gz")
    directions = world_directions(np.loadtxt(f"{path}.bvec"), image.affine)
    return model_fibres(
        image.get_fdata(dtype=np.float32),
        image.affine,
        np.loadtxt(f"{path}.bval"),
        directions,
        settings=FibreSettings(**{"model": "tensor", "motion_correction": False, **settings}),
    )


@pytest.mark.parametrize("stem", ["canon_acq-good", "canon_acq-flipped", "sagittal"])
def test_only_the_flipped_table_is_repaired(public_data, stem):
    fibres = fit(public_data, f"sub-{stem}")
    assert not any(finding.is_warning for finding in fibres.findings)
    assert ("gradients_repaired" in [x.code for x in fibres.findings]) == ("flipped" in stem)


def test_mask_and_fa_agree_with_tractseg(public_data):
    fibres, mask = fit(public_data, "sub-clean"), read_reference("clean", "brain_mask") > 0
    assert 2 * (mask & fibres.mask).sum() / (mask.sum() + fibres.mask.sum()) > 0.92
    both = mask & fibres.mask
    assert np.corrcoef(fibres.fa[both], read_reference("clean", "FA")[both])[0, 1] > 0.97


def test_a_displaced_t1w_is_found_and_another_head_is_refused(public_data):
    fibres = fit(public_data, "sub-fused_dir-AP")
    t1w = nib.load(public_data / "diffusion/sub-fused/anat/sub-fused_T1w.nii.gz")
    other = nib.load(public_data / "ageing/sub-IXI130/anat/sub-IXI130_T1w.nii.gz")
    moved = translation(np.array([-20.0, 25.0, -20.0]))
    moved[:3, :3] = Rotation.from_rotvec((8, -4, 5), degrees=True).as_matrix()
    _, affine = register_anatomy(fibres, t1w.get_fdata(), moved @ t1w.affine)
    # The scanner's own alignment, up to the distortion.
    assert np.abs(affine - nib.as_closest_canonical(t1w).affine)[:3, 3].max() < 5
    assert register_anatomy(fibres, other.get_fdata(), other.affine) is None
    mirrored = Volume(t1w.get_fdata()[::-1], Grid(t1w.shape, t1w.affine))
    assert align_t1w(TissueMaps.of(fibres), mirrored)[1].is_mirrored


@pytest.mark.parametrize(("stem", "order"), [("bunched", 4), ("shells", 8)])
def test_slabs_get_the_model_that_they_bear_and_keep_all_volumes(public_data, stem, order):
    fibres = fit(public_data, f"sub-{stem}", model="auto")
    codes = {finding.code for finding in fibres.findings}
    assert (fibres.order, "unfit_scheme" in codes) == (order, order == 4)
    assert (fibres.left_out, fibres.gain_changes) == ((), ())
    assert "implausible_mask" in codes
    strong = fibres.fa > 0.5
    assert np.median(degrees_between(fibres.peaks[strong, 0], fibres.principal[strong])) < 10


def test_fibercup_has_peaks_in_its_bundles_and_in_its_plane(public_data):
    fibres = fit(public_data, "sub-fibercup", model="auto", fa_stop=0.04)
    peaks = fibres.peaks[read_reference("fibercup", "fibre_mask") > 0, 0]
    lengths = np.linalg.norm(peaks, axis=1)
    assert (lengths > 0).mean() > 0.85
    assert np.median(np.abs(peaks[lengths > 0, 2]) / lengths[lengths > 0]) < 0.15


def test_a_real_pairs_field_also_aligns_the_weighted_images_that_it_did_not_see(public_data):
    series = [
        read_series(f"sub-fused_dir-{x}", public_data / "diffusion").dwi for x in ("AP", "PA")
    ]
    first, second = (Volume(run.data[..., 0], run.grid) for run in series)
    shift_mm = fit_pair(first, fit(public_data, "sub-fused_dir-AP").mask, 1, second, -1).shift_mm
    raw = [Volume(run.data[..., 1:].mean(axis=3), run.grid) for run in series]
    a, b = (
        unwarp(image, 1, sign * shift_mm, np.eye(4))
        for image, sign in zip(raw, (1, -1), strict=True)
    )
    # Without the correction of motion and eddy currents, which the benchmark has.
    assert np.square(a - b).sum() < 0.3 * np.square(raw[0].data - raw[1].data).sum()
