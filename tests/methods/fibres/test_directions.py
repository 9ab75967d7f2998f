from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import fibre_measures as measures
from bidsapp.checks.fibres import GRADIENTS_NOT_ROTATED
from bidsapp.dataset.reading.mri.gradients import judge_inherited
from bidsapp.methods.fibres import FibreSettings, NoTensorError, model_fibres, world_directions
from bidsapp.methods.fibres._models.harmonics import find_peaks, harmonics
from bidsapp.methods.fibres._table.coherence import check_coherence
from bidsapp.methods.fibres._table.gradients import bvec_to_world, group_shells
from bidsapp.methods.fibres._table.scheme import choose_deconvolution, tensor_volumes
from bidsapp.phantoms.fibres import simulate_bundles, spread_directions, straight
from bidsapp.volume.grid import Volume, transform_points, translation
from bidsapp.volume.resample import Sampler

QUICK = FibreSettings(model="tensor", motion_correction=False)


def table(*shells):
    bvals = np.concatenate([[5.0], *(b + np.linspace(-15, 15, count) for b, count in shells)])
    directions = np.vstack([np.zeros(3), *(spread_directions(count) for _, count in shells)])
    return group_shells(bvals, directions, 50)


@pytest.mark.parametrize("degrees", [40, 90])
def test_crossings_are_resolved(degrees):
    bundles = [straight(10), straight(10 + degrees)]
    series = simulate_bundles(bundles)
    fibres = measures.fit(series)
    assert (fibres.model, fibres.order, fibres.shell) == ("csd", 8, 3000)
    assert measures.resolved_share(series, fibres, bundles) >= 0.9


def test_peaks_agree_with_a_search_over_many_directions():
    dense = spread_directions(40_000)
    basis = harmonics(dense, 8)
    coefficients = np.random.default_rng(0).normal(size=(50, 45)) + 6 * basis[::800]
    values = coefficients @ basis.T
    first = find_peaks(coefficients, 8, 0.3)[:, 0]
    assert measures.degrees_between(first, dense[values.argmax(axis=1)]).max() < 1.5
    assert np.linalg.norm(first, axis=1) == pytest.approx(values.max(axis=1), rel=0.01)


@pytest.mark.parametrize(
    ("shells", "deconvolution", "tensor_count"),
    [
        ([(1000, 12)], None, 13),
        ([(500, 64)], None, 65),
        ([(2500, 20)], (6, (2500,)), 21),
        ([(1000, 64), (3000, 30)], (8, (1000, 3000)), 65),
        ([(300, 6), (1000, 60), (3000, 60), (10000, 128)], (8, (300, 1000, 3000, 10000)), 67),
        ([(200, 6), (2000, 60)], (8, (200, 2000)), 67),
    ],
)
def test_model_follows_the_shells(shells, deconvolution, tensor_count):
    gradients = table(*shells)
    assert gradients.counts() == {0: 1, **dict(shells)}
    chosen = choose_deconvolution(gradients, "auto")
    assert (chosen and chosen[:2]) == deconvolution
    assert tensor_volumes(gradients).sum() == tensor_count


@pytest.mark.parametrize(
    ("bvals", "directions", "message"),
    [
        ([0] * 4, np.zeros((4, 3)), "no diffusion-weighted volume"),
        ([0, 1000, 1000], np.zeros((3, 3)), "trace series"),
        ([0] + [1000] * 9, np.vstack([np.zeros(3), *[np.eye(3)] * 3]), "Its 3 gradient directions"),
        ([400] + [1000] * 9, spread_directions(10), "lowest b-value is 400"),
    ],
)
def test_series_without_a_tensor_are_refused(bvals, directions, message):
    with pytest.raises(NoTensorError, match=message):
        model_fibres(np.ones((9, 9, 9, len(bvals))), np.eye(4), np.array(bvals), directions)


def test_first_bvec_row_points_left_in_either_handedness():
    for sign in (1, -1):
        assert world_directions(np.eye(3), np.diag([2.0 * sign, 2, 2, 1]))[0, 0] == -1


@pytest.mark.parametrize(
    ("spoil", "fix"),
    [
        (np.diag([1, -1, 1]), "negate its second row"),
        (np.diag([-1, 1, 1]), "negate its first row"),
        (np.eye(3)[[1, 0, 2]], "put its rows in the order 2, 1, 3"),
        (np.eye(3)[[1, 2, 0]] * [1, 1, -1], "order 3, 1, 2, then negate the third row"),
    ],
)
def test_a_wrong_table_is_repaired(tracts, still, spoil, fix):
    axes = world_directions(np.eye(3), tracts.dwi.grid.voxel_to_world)
    spoilt = world_directions(spoil @ axes @ tracts.directions.T, tracts.dwi.grid.voxel_to_world)
    fibres = measures.fit(replace(tracts, directions=spoilt), QUICK)
    assert (still.gradients_plausible, fibres.gradients_plausible) == (True, True)
    assert (fibres.findings[0].code, fibres.findings[0].is_warning) == ("gradients_repaired", False)
    assert f"{fix}." in fibres.findings[0].message
    strong = (still.fa > 0.3) & still.peaks[..., 0, :].any(axis=3)
    assert measures.degrees_between(fibres.peaks[strong, 0], still.peaks[strong, 0]).max() < 0.1


def test_every_other_order_and_sign_leads_back(tracts, still):
    grid = tracts.dwi.grid
    axes, deep = bvec_to_world(grid.voxel_to_world), still.mask & (still.fa > 0.35)
    for order, signs in list(product(permutations(range(3)), product((1, -1), repeat=2)))[1:]:
        spoil = axes @ np.diag([*signs, 1]) @ np.eye(3)[list(order)] @ axes.T
        repair = check_coherence(still.fa, still.principal @ spoil.T, deep, grid, axes).repair
        assert abs(np.trace(repair @ spoil)) == pytest.approx(3)


def test_a_table_that_is_turned_by_another_angle_is_not_repaired(tracts):
    directions = Rotation.from_euler("x", 70, degrees=True).apply(tracts.directions)
    fibres = measures.fit(replace(tracts, directions=directions), QUICK)
    assert (fibres.gradients_plausible, fibres.findings[0].code) == (False, "gradients_implausible")


@pytest.mark.parametrize("degrees", [0, 15])
def test_an_inherited_table_is_cleared_only_if_no_turn_fits_better(tracts, still, degrees):
    grid, turn = tracts.dwi.grid, Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    deep = still.mask & (still.fa > 0.2)
    coherence = check_coherence(still.fa, still.principal @ turn.T, deep, grid, np.eye(3))
    inherited = GRADIENTS_NOT_ROTATED.finding(table="dwi.bvec")
    (finding,) = judge_inherited([inherited], is_aligned=coherence.is_aligned)
    assert finding.is_warning == (degrees > 0)


def test_a_flat_slab_does_not_confirm_the_sign_across_it():
    series = simulate_bundles([straight(30), straight(110)], count=16, b=1000)
    flipped = measures.fit(replace(series, directions=series.directions * (1, 1, -1)), QUICK)
    assert flipped.gradients_plausible is None


def test_mask_keeps_a_dark_centre(tracts, still):
    grid = tracts.dwi.grid
    radius_mm = np.sqrt(sum((grid.coordinate_mm(n) - grid.centre_mm[n]) ** 2 for n in range(3)))
    shaded = tracts.dwi.data * (1 - 0.85 * np.exp(-((radius_mm / 55) ** 2)))[..., None]
    mask = measures.fit(replace(tracts, dwi=Volume(shaded, grid)), QUICK).mask
    assert mask[tracts.shares.sum(axis=-1) > 0.5].mean() > 0.999
    assert mask.sum() == pytest.approx(still.mask.sum(), rel=0.05)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1)], ids=["right table", "negated row"])
def test_planted_motion_is_measured_and_undone(tracts, still, signs):
    grid, pose = tracts.dwi.grid, translation(np.array([2.0, -3.0, 1.0]))
    pose[:3, :3] = Rotation.from_euler("z", 8, degrees=True).as_matrix()
    data, directions = tracts.dwi.data.astype(np.float32), tracts.directions.copy()
    for index in range(11, 17):
        data[..., index] = Sampler(grid, np.linalg.inv(pose)).linear(Volume(data[..., index], grid))
        # The turned head felt these directions as the still one felt the table's.
        directions[index] = pose[:3, :3] @ directions[index]
    moved = replace(tracts, dwi=Volume(data, grid), directions=directions * signs)
    fibres = measures.fit(moved, replace(QUICK, motion_correction=True))

    points_mm = grid.points_mm(still.mask)
    true_mm = np.sqrt(((transform_points(pose, points_mm) - points_mm) ** 2).sum(axis=1).mean())
    assert fibres.motion_mm[11:] == pytest.approx(true_mm, rel=0.1)
    assert fibres.motion_mm[:11].max() < 0.5
    strong = (still.fa > 0.5) & (tracts.shares.max(axis=-1) > 0.9)
    assert (
        np.median(measures.degrees_between(fibres.principal[strong], still.principal[strong])) < 1.5
    )
    assert "large_motion" in [finding.code for finding in fibres.findings]


def test_denoising_lowers_the_anisotropy_of_isotropic_tissue():
    series = simulate_bundles([straight(0)], snr=10, count=20, b=1000)
    small = replace(series, dwi=Volume(series.dwi.data[8:24, 14:32, 3:12], series.dwi.grid))
    noisy, clean = (measures.fit(small, replace(QUICK, denoising=on)) for on in (False, True))
    assert clean.checks["median_fa"] < 0.6 * noisy.checks["median_fa"]
