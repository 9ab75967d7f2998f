import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.phantoms.artefacts import smooth_displacement_mm
from bidsapp.registration.affine import refine_affine, search_poses
from bidsapp.registration.contrasts import match_companion
from bidsapp.registration.correlation import LocalCorrelation
from bidsapp.registration.deformation import Deformation, jacobian_determinant
from bidsapp.registration.diffeomorphic import WarpLevel, _compose, register_diffeomorphic
from bidsapp.volume.filters import gaussian
from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.morphology import erode
from bidsapp.volume.resample import Sampler

GRID = Grid((56, 60, 52), translation(np.array([-55, -59, -51])) @ np.diag([2.0, 2, 2, 1]))
BALL = sum(GRID.coordinate_mm(axis) ** 2 for axis in range(3)) < 40**2
WEIGHT = Volume(BALL, GRID)


@pytest.fixture(scope="module")
def texture():
    noise = gaussian(np.random.default_rng(0).normal(size=GRID.shape), 2.0)
    return Volume(0.6 + 0.2 * noise / noise.std(), GRID)


def largest_error_mm(estimate, truth):
    points = GRID.points_mm(BALL)
    return np.linalg.norm(transform_points(estimate - truth, points), axis=1).max()


def test_correlation_derivative_matches_a_finite_difference(texture):
    rng = np.random.default_rng(1)
    metric = LocalCorrelation(texture.data, BALL)
    warped = (texture.data + 0.1 * rng.normal(size=GRID.shape)).astype(np.float32)
    derivative = metric.value_and_derivative(warped)[1]
    step = 0.002 * np.sign(derivative)
    up, down = (metric.value_and_derivative(warped + sign * step)[0] for sign in (1, -1))
    assert (up - down) / 2 == pytest.approx((derivative * step).sum(), rel=0.02)


def test_affine_is_recovered_under_a_bias_field(texture):
    truth = translation(np.array([3.0, -2, 2]))
    truth[:3, :3] = Rotation.from_euler("xz", (5, -4), degrees=True).as_matrix() * (1.05, 0.97, 1)
    biased = texture.data * (1 + GRID.coordinate_mm(0) / 120)
    moving = Volume(biased, Grid(GRID.shape, truth @ GRID.voxel_to_world))
    fit = refine_affine(texture, WEIGHT, moving, np.eye(4), 3.0)
    assert largest_error_mm(fit.fixed_to_moving, truth) < 0.3


def test_search_finds_a_far_and_turned_pose(texture):
    turns = Rotation.from_euler("x", [[0], [40], [80]], degrees=True).as_matrix()
    truth = translation(np.array([500.0, -300, 90]))
    truth[:3, :3] = turns[1]
    scene = np.pad(texture.data, [(30, 0), (0, 0), (0, 11)], constant_values=0.6)
    placed = truth @ GRID.voxel_to_world @ translation(np.array([-30, 0, 0]))
    best = search_poses(texture, WEIGHT, Volume(scene, Grid(scene.shape, placed)), turns, 5.0)[0]
    assert largest_error_mm(best.fixed_to_moving, truth) < 5


@pytest.mark.parametrize(
    ("kind", "is_same_head", "is_mirrored"),
    [
        ("symmetric", True, False),
        ("reversed voxels", False, True),
        ("negated axis", False, True),
    ],
)
def test_a_companion_is_told_from_its_mirror(texture, kind, is_same_head, is_mirrored):
    # As in a head, most of the pattern is the same on both sides.
    pattern = texture.data if kind != "symmetric" else texture.data[::-1] / 2 + texture.data / 2
    pattern = 0.7 * pattern + 0.3 * pattern[::-1]
    other = (1.2 - pattern) * BALL
    pose = translation(np.array([4.0, -3, 2]))
    pose[:3, :3] = Rotation.from_euler("z", 6, degrees=True).as_matrix()
    if kind == "negated axis":
        pose[0] *= -1
    moving = Volume(
        other[::-1] if kind == "reversed voxels" else other,
        Grid(GRID.shape, pose @ GRID.voxel_to_world),
    )
    inner = erode(BALL, 8.0, GRID.spacing_mm)
    match = match_companion(
        Volume(pattern * BALL, GRID), BALL, inner, moving, least_peak_ratio=1.8, finest_mm=4.0
    )
    assert (match.is_same_head, match.is_mirrored) == (is_same_head, is_mirrored)
    if kind == "symmetric":
        assert match.mirror_ratio == pytest.approx(1, abs=0.05)


def test_known_deformation_is_recovered_without_folds(texture):
    truth = smooth_displacement_mm(GRID.shape, 2.0, np.random.default_rng(2))
    fixed = Volume(Sampler(GRID, displacement_mm=truth).linear(texture, None), GRID)
    warp = register_diffeomorphic(
        fixed, WEIGHT, texture, np.eye(4), [WarpLevel(4, 20), WarpLevel(2, 20)]
    )
    error_mm = np.linalg.norm(warp.to_fixed(GRID).displacement_mm - truth, axis=0)[BALL]
    # The elastic smoothing holds the field back by a fraction of the 2 mm voxel.
    assert np.linalg.norm(truth, axis=0)[BALL].mean() > 2
    assert error_mm.mean() < 2 / 3
    assert warp.jacobian().min() > 0


def test_inverse_undoes_a_strong_deformation():
    affine = translation(np.array([4.0, 0, -3])) @ np.diag([0.9, 1.1, 1, 1])
    x = GRID.coordinate_mm(0)
    # The centre expands 3.5-fold, which plain fixed-point iteration cannot invert.
    field = np.stack([15 * np.tanh(x / 6), 3 * np.sin(x / 20), 0 * x])
    warp = Deformation(affine, field, GRID)
    for axis in range(3):
        ramp = Volume(GRID.coordinate_mm(axis), GRID)
        there = Volume(warp.to_moving(GRID).linear(ramp, None), GRID)
        assert np.abs(warp.to_fixed(GRID).linear(there, None) - ramp.data)[BALL].max() < 0.2


def test_jacobian_of_a_linear_field_is_its_determinant():
    matrix = np.random.default_rng(3).normal(0, 0.2, (3, 3))
    field = np.einsum("ab,b...->a...", matrix, [GRID.coordinate_mm(axis) for axis in range(3)])
    expected = np.linalg.det(np.eye(3) + matrix)
    np.testing.assert_allclose(jacobian_determinant(field, GRID.spacing_mm), expected, rtol=1e-4)


def test_a_composed_step_is_the_field_where_the_step_leads():
    rng, spacing_mm = np.random.default_rng(0), 1.5
    field = rng.normal(size=(3, 5, 6, 37)).astype(np.float32)
    step_mm = rng.uniform(-1, 1, field.shape).astype(np.float32)
    composed = np.empty_like(field)
    _compose(field, step_mm, np.full(3, 1 / spacing_mm, np.float32), composed)
    places = np.indices(field.shape[1:]) + step_mm / spacing_mm
    expected = [
        ndimage.map_coordinates(component, places, order=1, mode="nearest") for component in field
    ]
    np.testing.assert_allclose(composed, expected + step_mm, atol=1e-5)
