import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.report.face import Face
from bidsapp.volume.grid import Volume, upright_grid
from bidsapp.volume.resample import sample_points

# About where they lie in MNI space
HIDDEN_MM = {
    "nose": (0, 100, -60),
    "brow": (25, 82, -15),
    "eye": (33, 65, -45),
    "chin": (0, 70, -120),
}
SHOWN_MM = {"crown": (0, -20, 95), "forehead": (0, 75, 50), "occiput": (0, -118, 0)}


@pytest.mark.parametrize("degrees", [(0, 0, 0), (25, -10, 40)])
def test_the_face_goes_and_brain_and_vault_stay(degrees):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    grid = upright_grid(np.zeros((1, 3)), 3.0, 150.0)
    upright_mm = grid.points_mm(np.ones(grid.shape, bool)) @ turn
    radius = np.linalg.norm((upright_mm - (0, -18, 5)) / (70, 90, 75), axis=1).reshape(grid.shape)
    face = Face.before(Volume(radius < 1, grid), turn)
    shown = face.hidden_in(Volume(np.where(radius > 0.1, 1, 0).astype(np.float32), grid))
    assert shown.data[(radius > 0.1) & (radius < 1.02)].all()
    for places, value in ((HIDDEN_MM, 0), (SHOWN_MM, 1)):
        assert (sample_points(shown, np.array(list(places.values())) @ turn.T) == value).all()
