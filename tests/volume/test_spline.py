"""Cubic interpolation, against SciPy's."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bidsapp.volume.grid import Grid, Volume, transform_points, translation
from bidsapp.volume.resample import Sampler
from bidsapp.volume.spline import Spline


def test_it_equals_scipy_through_a_pose_and_a_field():
    rng = np.random.default_rng(0)
    source = Volume(rng.normal(size=(14, 12, 10)), Grid((14, 12, 10), np.diag([1.0, 1.2, 2, 1])))
    target, pose = Grid((9, 9, 9), np.diag([1.3, 1.3, 1.9, 1])), translation([0.4, 0.3, 0.2])
    pose[:3, :3] = Rotation.from_rotvec([0.05, -0.1, 0.08]).as_matrix()
    shift_mm, where = rng.normal(0, 0.3, (3, 9, 9, 9)), rng.random(target.shape) < 0.8

    sampled = Spline(source).sampled(Sampler(target, pose, shift_mm), where)

    places_mm = transform_points(pose, target.points_mm(where) + shift_mm[:, where].T)
    voxels = transform_points(source.grid.world_to_voxel, places_mm)
    voxels = np.clip(voxels, 0, np.array(source.grid.shape) - 1)
    expected = ndimage.map_coordinates(source.data, voxels.T, order=3, mode="mirror")
    np.testing.assert_allclose(sampled[where], expected, atol=1e-4)
    assert not sampled[~where].any()
