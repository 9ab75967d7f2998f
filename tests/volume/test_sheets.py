import numpy as np
import pytest

from bidsapp.volume.sheets import sheet_contrast

X, Y, Z = np.indices((21, 21, 21)) - 10.0


def contrast(image, voxel_size=1.0):
    return sheet_contrast(image, 2, np.ones(image.shape, bool), np.full(3, voxel_size))


@pytest.mark.parametrize("across", [X, Z, (X + Y + Z) / np.sqrt(3), (2 * X - Y) / np.sqrt(5)])
@pytest.mark.parametrize("height", [0.4, -0.4])
def test_a_sheet_has_its_height_in_any_direction(across, height):
    # Some of the profile is left at the sides, and on the grid an oblique sheet is not quite flat.
    measured = contrast(2 + height * np.exp(-(across**2) / (2 * 0.7**2)))
    assert measured[10, 10, 10] == pytest.approx(height, rel=0.25)
    assert np.abs(measured[np.abs(across) > 2]).max() < 0.01


def test_a_step_is_no_sheet():
    assert not contrast(2 + np.tanh((X + Y) / 2)).any()


def test_grey_between_two_bright_sides_is_no_cleft():
    assert not contrast(3 - np.exp(-(X**2))).any()


def test_a_bright_tube_is_no_blade():
    assert contrast(2 + 0.4 * np.exp(-(X**2 + Y**2)))[10, 10, 10] < 0.02


def test_the_sides_of_a_sheet_lie_further_out_in_large_voxels():
    wide = 2 - 0.4 * np.exp(-(X**2) / (2 * 1.4**2))
    assert contrast(wide, 2.0)[10, 10, 10] == pytest.approx(-0.4, rel=0.1)
    assert contrast(wide)[10, 10, 10] > -0.25
