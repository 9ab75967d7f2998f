"""A FLAIR or a T2w beside the simulated head's T1w."""

import numpy as np
import pytest

from benchmarks.head_measures import apart_mm
from bidsapp.atlas import aseg
from bidsapp.checks.companions import OF_COMPANIONS
from bidsapp.methods.tissue import segment_tissue
from bidsapp.methods.tissue._contrasts.companion_maps import lost_edges
from bidsapp.methods.tissue._contrasts.companions import _corrected, as_companion, fit_companion
from bidsapp.methods.tissue._contrasts.lesions import describe_lesions, wm_scatter
from bidsapp.methods.tissue._intensity.tissue_scale import split_label
from bidsapp.phantoms.companions import simulate_companion
from bidsapp.phantoms.motion import Motion, add_motion
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.morphology import dilate, erode
from bidsapp.volume.rescale import coarsen, rescale

MM = np.ones(3)


@pytest.fixture(scope="module")
def fit(head):
    """Against the true labels, in voxels of 1.5 mm."""
    t1w = coarsen(head.t1w, 1.5)
    label = aseg.typical_brightness(head.labels) * head.intracranial
    label = rescale(label, t1w.grid.shape, "nearest")
    return lambda name, data, affine: fit_companion(
        name, as_companion(name, data, affine), t1w, label
    )


@pytest.fixture(scope="module")
def flair(head):
    return simulate_companion("FLAIR", head.t1w, head.labels, slice_mm=4, bias_percent=70)


def test_thick_slices_of_a_moved_head_are_registered_and_levelled(head, fit, flair):
    image, moved = flair
    swapped = image.grid.voxel_to_world[:, [2, 1, 0, 3]]
    companion, _, refusal = fit("FLAIR", image.data.T + 300.0, swapped)
    assert refusal is None
    brain_mm = head.t1w.grid.points_mm(head.intracranial)[::50]
    assert apart_mm(companion.t1w_to_own, moved, brain_mm).max() < 1
    deep = erode(aseg.is_in(head.labels, aseg.CEREBRAL_WM), 4, MM)
    wm = companion.image[rescale(deep, companion.image.shape, "nearest")]
    assert np.quantile(wm, (0.05, 0.95)) == pytest.approx((1, 1), abs=0.1)


def test_zeros_around_a_slab_are_out_of_reach(head, fit, flair):
    image, _ = flair
    middle = image.data.shape[2] // 2
    slab = image.data * (np.abs(np.arange(image.data.shape[2]) - middle) < 8)
    companion, _, refusal = fit("FLAIR", slab, image.grid.voxel_to_world)
    assert refusal is None
    wm = rescale(aseg.is_in(head.labels, aseg.CEREBRAL_WM), companion.image.shape, "nearest")
    assert 0.4 < companion.seen[wm].mean() < 0.9
    assert np.quantile(companion.image[wm & companion.seen], 0.01) > 0.7


@pytest.mark.parametrize(
    ("name", "change", "code"),
    [
        ("FLAIR", lambda data: data[::-1], "flair_mirrored"),
        ("T2w", lambda data: data, "t2w_wrong_contrast"),
        ("FLAIR", np.zeros_like, "flair_mismatch"),
    ],
)
def test_a_wrong_image_is_refused(fit, flair, name, change, code):
    image, _ = flair
    assert fit(name, change(image.data), image.grid.voxel_to_world).refusal.code == code


@pytest.mark.parametrize(("name", "given"), [("FLAIR", "t1w"), ("T2w", "pdw")])
def test_the_heads_other_images_do_not_pass_for_one(head, fit, name, given):
    image = getattr(head, given)
    refusal = fit(name, image.data, image.grid.voxel_to_world).refusal
    assert refusal.code == f"{name.lower()}_wrong_contrast"


def test_a_healthy_flair_has_no_lesions_and_a_t2w_takes_out_dura(head):
    grid, cortex = head.t1w.grid, aseg.is_in(head.labels, aseg.CORTEX)
    top = grid.coordinate_mm(2) > grid.points_mm(cortex)[:, 2].max() - 25
    dura = dilate(cortex, 2, MM) & (head.labels == 0) & head.intracranial & top
    t1w = np.where(dura, np.median(head.t1w.data[cortex & top]), head.t1w.data)
    flair, _ = simulate_companion("FLAIR", head.t1w, head.labels, slice_mm=3)
    signal = np.interp(aseg.typical_brightness(head.labels), (1, 2, 3), (3, 1.35, 1))
    t2w = np.where(dura, 0.3, signal) * head.intracranial + 0.05
    t2w += np.random.default_rng(0).normal(0, 0.01, grid.shape)

    tissue = segment_tissue(
        t1w,
        grid.voxel_to_world,
        flair=(flair.data, flair.grid.voxel_to_world),
        t2w=(t2w, grid.voxel_to_world),
    )

    assert tissue.contrasts == ("T1w", "FLAIR", "T2w")
    assert tissue.wmh_ml < 0.5
    assert tissue.gm[dura].mean() < 0.25
    assert tissue.gm[cortex & top].mean() > 0.75
    pure_wm = erode(aseg.is_in(head.labels, aseg.CEREBRAL_WM), 2, MM)
    assert np.median(tissue.t1w_over_t2w[pure_wm]) == pytest.approx(1.35 / 0.65, rel=0.1)


def test_lesions_are_counted_placed_and_split_into_zones():
    regions = np.full((80, 30, 30), aseg.CEREBRAL_WM.left, np.int16)
    regions[:5], regions[50:55], regions[55:] = aseg.LATERAL_VENTRICLE.left, 3, aseg.BRAINSTEM
    share = np.zeros(regions.shape, np.float32)
    for first, last in ((5, 20), (30, 34), (47, 50), (65, 67)):
        share[first:last, 10:20, 10:20] = 1
    to_world = np.eye(4)
    to_world[0, 3] = 40

    lesions, zones_ml = describe_lesions(
        Volume(share, Grid(share.shape, np.eye(4))), regions, to_world
    )

    assert [(lesion.zone, lesion.side) for lesion in lesions] == [
        ("periventricular", "left"),
        ("deep", "left"),
        ("juxtacortical", "right"),
        ("infratentorial", "right"),
    ]
    assert [lesion.volume_ml for lesion in lesions] == pytest.approx([1.5, 0.4, 0.3, 0.2])
    assert lesions[0].centre_mm == pytest.approx((12, 14.5, 14.5))
    assert zones_ml == pytest.approx(
        {"periventricular": 1.0, "deep": 0.9, "juxtacortical": 0.3, "infratentorial": 0.2}
    )
    none = describe_lesions(Volume(0 * share, Grid(share.shape, np.eye(4))), regions, to_world)
    assert none == ((), dict.fromkeys(zones_ml, 0))


@pytest.mark.parametrize(("noise_percent", "is_noisy"), [(4, False), (30, True)])
def test_a_flair_whose_noise_hides_lesions_is_warned_of(head, fit, noise_percent, is_noisy):
    image, _ = simulate_companion(
        "FLAIR", head.t1w, head.labels, slice_mm=3, noise_percent=noise_percent
    )
    companion = fit("FLAIR", image.data, image.grid.voxel_to_world).companion
    wm = (
        rescale(erode(aseg.is_in(head.labels, aseg.CEREBRAL_WM), 1, MM), companion.grid.shape) > 0.9
    )
    codes = [
        finding.code for finding in OF_COMPANIONS.judge({"flair_noise": wm_scatter(companion, wm)})
    ]
    assert codes == ["noisy_flair"] * is_noisy


@pytest.mark.parametrize(
    ("name", "slice_mm", "motion"),
    [
        ("FLAIR", 1, None),
        ("FLAIR", 6, None),
        ("FLAIR", 1, Motion(kind="shift", size_mm=6, phase_axis=1, onset=0.05)),
        ("T2w", 3, Motion(kind="periodic", size_mm=6, phase_axis=0)),
    ],
)
def test_motion_is_told_from_thick_slices(head, name, slice_mm, motion):
    image, moved = simulate_companion(name, head.t1w, head.labels, slice_mm=slice_mm)
    data = add_motion(image.data, image.grid.spacing_mm, motion) if motion else image.data
    label = coarsen(
        Volume(aseg.typical_brightness(head.labels) * head.intracranial, head.t1w.grid), 1.5
    )
    companion = _corrected(as_companion(name, data, image.grid.voxel_to_world), moved, label)
    lost = lost_edges(companion, *split_label(label.data), label.data > 0.5, label.data < 0)
    codes = [finding.code for finding in OF_COMPANIONS.judge({f"{name.lower()}_lost_edges": lost})]
    assert codes == [f"moved_{name.lower()}"] * bool(motion)
