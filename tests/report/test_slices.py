import io

import numpy as np
import pytest
from matplotlib.image import imread

from bidsapp.report.slices import Cut, View, draw_slices
from bidsapp.volume.grid import Grid, Volume


@pytest.mark.parametrize("plane", ["axial", "coronal"])
def test_the_left_of_the_head_is_drawn_at_the_left(plane):
    stored_right_to_left = Grid((40, 40, 40), np.diag([-1.0, 1, 1, 1]))
    left_half = Volume(stored_right_to_left.coordinate_mm(0) < -20, stored_right_to_left)
    view = View(np.eye(4), np.array([-39.0, 0, 0]), np.array([0.0, 39, 39]))
    picture = imread(io.BytesIO(draw_slices(left_half, (0, 1), view, [Cut(plane, 0.5)])), "webp")
    assert picture[900, 400, 0] > 240
    assert picture[900, 1400, 0] < 15
