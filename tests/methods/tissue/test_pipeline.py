"""The whole method on a simulated head whose truth is known."""

import re

import nibabel as nib
import numba
import numpy as np
import pytest

from benchmarks.measures import dice, region_dice
from bidsapp.atlas import aseg
from bidsapp.methods import UnusableImageError
from bidsapp.methods.tissue import segment_tissue, warp_to_template
from bidsapp.phantoms.artefacts import bias_field
from bidsapp.volume.distance import distance_mm
from bidsapp.volume.grid import Volume
from bidsapp.volume.morphology import erode

MM = np.ones(3)


@pytest.fixture(scope="module")
def result(head):
    return segment_tissue(head.t1w.data, head.t1w.grid.voxel_to_world)


def test_tissues_match_the_truth(head, result):
    judged = ~aseg.is_in(head.labels, (*aseg.BASAL_NUCLEI, aseg.BRAINSTEM, *aseg.CHOROID_PLEXUS))
    truth = aseg.typical_brightness(head.labels)
    assert dice((result.labels == 1) & judged, (truth == 2) & judged) > 0.94
    assert dice((result.labels == 2) & judged, (truth == 3) & judged) > 0.96
    assert dice(result.brain_mask, head.intracranial) > 0.97


def test_regions_match_the_truth(head, result):
    scores = region_dice(result.regions, head.labels)
    assert scores["nuclei"] > 0.85
    assert scores["cerebellum"] > 0.95
    assert scores["ventricles"] > 0.75
    assert (result.regions[head.labels == aseg.CORTEX.left] == aseg.CORTEX.right).mean() < 0.002


def test_a_sound_head_raises_no_flag(result):
    assert result.findings == ()
    assert result.wmh_ml < 0.5


def test_fractions_labels_and_volumes_agree(result):
    assert (result.gm + result.wm + result.csf == result.brain_mask).all()
    assert min(result.gm.min(), result.wm.min(), result.csf.min()) == 0
    assert ((result.regions > 0) == result.brain_mask).all()
    assert result.gm_ml + result.wm_ml + result.csf_ml == pytest.approx(result.tiv_ml)
    assert sum(region.gm_ml for region in result.region_volumes) == pytest.approx(
        result.gm_ml, rel=0.002
    )


def test_modulation_keeps_volumes(result):
    warped = warp_to_template(result)
    assert warped.jacobian.min() > 0
    for fraction, ml in (
        (warped.gm, result.gm_ml),
        (warped.wm, result.wm_ml),
        (warped.csf, result.csf_ml),
    ):
        assert (fraction * warped.jacobian).sum() / 1000 == pytest.approx(ml, rel=0.01)


def test_thread_count_changes_nothing(demo):
    t1w, flair = (
        nib.load(demo / f"bids/sub-demo/anat/sub-demo_{x}.nii.gz") for x in ("T1w", "FLAIR")
    )
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        result = segment_tissue(
            t1w.get_fdata(), t1w.affine, flair=(flair.get_fdata(), flair.affine)
        )
    finally:
        numba.set_num_threads(threads)
    stored = nib.load(demo / "derivatives/sub-demo/anat/sub-demo_label-GM_probseg.nii.gz")
    assert (stored.get_fdata() == result.gm).all()


def test_storage_order_range_and_strong_bias_change_little(head, result):
    field = bias_field(head.intracranial, 100, np.random.default_rng(1))
    stored = nib.Nifti1Image(head.t1w.data * field * 1e-4, head.t1w.grid.voxel_to_world)
    turn = np.array([[2, -1], [0, -1], [1, -1]])
    stored = stored.as_reoriented(turn)
    other = segment_tissue(stored.get_fdata(), stored.affine)
    assert other.gm_ml == pytest.approx(result.gm_ml, rel=0.015)
    assert other.tiv_ml == pytest.approx(result.tiv_ml, rel=0.01)
    assert dice(other.regions == 3, nib.apply_orientation(result.regions, turn) == 3) > 0.96
    wm = other.corrected[nib.apply_orientation(erode(result.wm == 1, 1, MM), turn)]
    assert wm.std() / wm.mean() < 0.04  # The noise alone gives 0.03.


def test_lesions_stripping_and_defacing_are_found(head):
    deep_wm = erode(np.isin(head.labels, aseg.CEREBRAL_WM), 6, MM)
    centres = np.zeros(deep_wm.shape, bool)
    centres[tuple(np.random.default_rng(0).permutation(np.argwhere(deep_wm))[:12].T)] = True
    lesions = distance_mm(centres, MM) < 3.5
    image = head.t1w.data * np.where(lesions, 0.68, 1.0)
    image[:, np.argwhere(head.intracranial)[:, 1].max() - 25 :] = 0
    image[~head.intracranial] = np.nan

    tissue = segment_tissue(image, head.t1w.grid.voxel_to_world)

    assert dice(tissue.wmh > 0.5, lesions & (image > 0)) > 0.8
    assert {"skull_stripped", "brain_cut_off"} <= {finding.code for finding in tissue.findings}
    assert dice(tissue.brain_mask, image > 0) > 0.97


def test_confluent_lesions_are_not_absorbed_by_the_bias_field(head):
    near_ventricles = distance_mm(np.isin(head.labels, aseg.LATERAL_VENTRICLE), MM) < 16
    lesions = erode(np.isin(head.labels, aseg.CEREBRAL_WM), 3, MM) & near_ventricles
    tissue = segment_tissue(head.t1w.data * np.where(lesions, 0.7, 1), head.t1w.grid.voxel_to_world)
    assert tissue.wmh_ml == pytest.approx(lesions.sum() / 1000, rel=0.25)
    assert tissue.wm_hypointensities_ml == pytest.approx(tissue.wmh_ml, rel=0.02)
    assert "many_lesions" in {finding.code for finding in tissue.findings}


@pytest.mark.parametrize(
    ("image", "voxel_mm", "cause"),
    [
        (np.zeros((40, 40, 40)), 4, "is empty"),
        (np.full((40, 40, 40), np.nan), 4, "is empty"),
        (np.random.default_rng(0).random((40, 40, 40)), 4, "No brain was found"),
        (np.random.default_rng(0).random((40, 40, 40)), 0.1, "covers 4 x 4 x 4 mm"),
    ],
)
def test_what_is_no_head_is_refused(image, voxel_mm, cause):
    with pytest.raises(UnusableImageError, match=cause):
        segment_tissue(image, np.diag([voxel_mm] * 3 + [1]))


def test_a_slab_is_refused(head):
    middle = int(np.argwhere(head.labels == 10)[:, 2].mean())
    slab = head.t1w.cropped(
        np.s_[0 : head.labels.shape[0], 0 : head.labels.shape[1], middle : middle + 62]
    )
    with pytest.raises(UnusableImageError, match=r"only about \d+% of the brain"):
        segment_tissue(slab.data, slab.grid.voxel_to_world)


def test_a_head_whose_wm_is_clipped_is_refused_with_the_share(head):
    clipped = Volume(np.minimum(head.t1w.data, 800), head.t1w.grid)
    truth = 100 * (clipped.data[head.intracranial] == 800).mean()
    with pytest.raises(UnusableImageError, match="clipped at 800") as caught:
        segment_tissue(clipped.data[::2, ::2, ::2], clipped.grid.voxel_to_world * [2, 2, 2, 1])
    assert float(re.search(r"(\d+)% of the brain", str(caught.value))[1]) == pytest.approx(
        truth, abs=5
    )
