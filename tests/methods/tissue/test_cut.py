"""The area of a cut through a skull-stripped ball of WM, 20 mm in radius, with 3 mm of cortex."""

from types import SimpleNamespace

import numpy as np
import pytest

from bidsapp.methods.tissue._checks import _cut_area_mm2
from bidsapp.volume.grid import Grid, Volume

GRID = Grid((64, 64, 64), np.eye(4))
X, Y, Z = np.indices(GRID.shape) - 32
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
BALL = np.select([RADIUS < 20, RADIUS < 23], [1.0, 0.65]).astype(np.float32)


def cut_area_mm2(image):
    segmentation = SimpleNamespace(
        working=SimpleNamespace(grid=GRID, box=np.s_[:, :, :]),
        levels=(0.2, 0.65, 1.0),
        skull_stripped=True,
        bias=1.0,
        wm=(image == 1) * 1.0,
    )
    far_from_the_brainstem = SimpleNamespace(near=lambda *_: np.zeros(GRID.shape, bool))
    return _cut_area_mm2(
        segmentation, Volume(image, GRID), np.minimum(image, BALL), far_from_the_brainstem
    )


def test_a_cut_through_white_matter_has_its_area():
    assert cut_area_mm2(BALL * (Z <= 12)) == pytest.approx(np.pi * (20**2 - 12**2), rel=0.05)


def test_bright_dura_that_stripping_left_is_no_cut():
    dura = (RADIUS >= 23) & (RADIUS < 24) & (Z > 0)
    assert cut_area_mm2(BALL + np.float32(1.2) * dura) == 0
