import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.cortex_measures import phantom_rmse_mm
from bidsapp.methods.cortex import CortexSettings, measure_thickness
from bidsapp.methods.cortex._thickness import layer_width_mm
from bidsapp.phantoms.cortex import brain_phantom, sphere_phantom
from bidsapp.volume.grid import Grid, Volume, transform_points, translation


def test_gyral_spheres():
    cases = [sphere_phantom(thickness) for thickness in np.linspace(1.5, 4, 12)]
    assert phantom_rmse_mm(cases, "projection") <= 0.1
    assert phantom_rmse_mm(cases, "laplace") <= 0.15


def test_sulcal_spheres_also_where_the_banks_touch():
    cases = [sphere_phantom(gap_mm=gap) for gap in np.linspace(0, 2, 12)]
    assert phantom_rmse_mm(cases, "projection") < phantom_rmse_mm(cases, "laplace") <= 0.3
    assert phantom_rmse_mm(cases[:3], "projection") <= 0.1


@pytest.mark.parametrize("position", [0.3, 0.7])
def test_a_trace_of_csf_parts_unequal_banks(position):
    assert phantom_rmse_mm([sphere_phantom(gap_mm=0.5, gap_position=position)], "projection") < 0.35


def test_a_folded_brain_phantom(ball):
    x, y, z = ball.vertices.T
    folds = 1 + 0.25 * np.sin(0.6 * x) * np.sin(0.6 * y + 1) + 0.1 * np.sin(0.5 * z)
    cases = [brain_phantom(ball.moved_to(ball.vertices * folds[:, None]))]
    assert phantom_rmse_mm(cases, "projection") < min(0.12, phantom_rmse_mm(cases, "laplace"))


def test_an_oblique_mirrored_grid_of_unequal_voxels():
    affine = translation(np.array([5, -80, 3]))
    affine[:3, :3] = Rotation.from_rotvec((0.3, 0.5, 0.1)).as_matrix() @ np.diag([-0.8, 1, 1.2])
    grid = Grid((34, 28, 24), affine)
    radius = np.sqrt(sum((grid.coordinate_mm(n) - grid.centre_mm[n]) ** 2 for n in range(3)))
    label = 1 + np.clip(7.5 - radius, 0, 1) + np.clip(10.5 - radius, 0, 1)
    points = grid.centre_mm + 8.5 * np.vstack([np.eye(3), -np.eye(3)])
    np.testing.assert_allclose(measure_thickness(label, affine).thickness_at(points), 3, atol=0.15)


def test_the_inverse_pass_finds_a_blade_that_is_too_dim_for_wm():
    label = np.ones((17, 21, 26))
    label[5:12, :, :20] = 2
    label[8, :, :17] = 2.4
    label[:, :, :4] = 3
    maps = measure_thickness(label, np.eye(4))
    assert maps.thickness_at(np.array([[6.2, 10, 13]])) == pytest.approx([3], abs=0.35)
    core = transform_points(np.linalg.inv(maps.voxel_to_world), np.array([8, 10, 13]))
    assert maps.position[tuple(core.round().astype(int))] == 1


@pytest.mark.parametrize("width_mm", [2.0, 3.4, 6.0])
def test_the_width_of_a_slanted_sheet(width_mm):
    grid, normal = Grid((30, 30, 30), translation(np.full(3, -15))), np.array([6, 3, 2]) / 7
    height = sum(normal[n] * grid.coordinate_mm(n) for n in range(3))
    sheet = Volume(np.clip(width_mm / 2 + 0.5 - np.abs(height), 0, 1), grid)
    measured_mm = layer_width_mm(sheet, normal[None] * (width_mm / 2 - 0.3))
    assert measured_mm == pytest.approx([width_mm], abs=0.3)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"thickness_method": ["pbt"]}, '"projection" or "laplace"'),
        ({"smoothing_fwhm_mm": -1}, "0 to 50"),
    ],
)
def test_bad_settings_name_the_choices(parameters, message):
    with pytest.raises(ValueError, match=message):
        CortexSettings(**parameters)
