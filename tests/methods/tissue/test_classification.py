import numpy as np
import pytest

from bidsapp.methods.tissue import TissueSettings
from bidsapp.methods.tissue._classification.amap import classify
from bidsapp.methods.tissue._intensity.tissue_scale import TissueLevels, csf_level, to_tissue_scale
from bidsapp.methods.tissue._preparation.input import WorkingGrid
from bidsapp.volume.grid import Grid, Volume

GRID = Grid((60, 60, 60), np.eye(4))
RADIUS = np.linalg.norm(np.indices(GRID.shape) - 29.6, axis=0)
TRUTH = 1 + np.clip(16.5 - RADIUS, 0, 1) + np.clip(21.5 - RADIUS, 0, 1)
MASK = RADIUS < 28


def test_tissue_scale_passes_through_its_knots_and_continues_above_wm():
    scaled = to_tissue_scale(np.array([0, 10, 20, 45, 70, 100, 130]), TissueLevels(20, 70, 100))
    assert scaled == pytest.approx([0, 0.5, 1, 1.5, 2, 3, 4])


def test_csf_level_ignores_a_majority_of_mixed_voxels():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0.3, 0.02, 500), rng.uniform(0.3, 1, 5000)])
    assert csf_level(values, 0.75) == pytest.approx(0.3, abs=0.03)


def test_partial_volumes_are_recovered():
    label = classify(Volume(TRUTH, GRID), MASK)
    assert np.abs(label - TRUTH)[MASK].max() < 0.1
    assert (label[~MASK] == 0).all()


def test_the_random_field_beats_thresholding_in_noise():
    noisy = TRUTH + np.random.default_rng(0).normal(0, 0.25, GRID.shape)
    label = classify(Volume(noisy, GRID), MASK)
    wrong, thresholded = (
        (np.round(x) != np.round(TRUTH))[MASK].mean() for x in (label, noisy.clip(1, 3))
    )
    assert wrong < 0.5 * thresholded


@pytest.mark.parametrize(
    ("voxel_mm", "working_mm"),
    [((1, 1, 1.2), (1, 1, 1.2)), ((0.9, 0.9, 4.8), (0.9, 0.9, 1)), ((0.4, 0.5, 2), (0.8, 0.8, 1))],
)
def test_working_grid_interpolates_only_unusual_axes(voxel_mm, working_mm):
    native = Grid((200, 200, 50), np.diag([*voxel_mm, 1]))
    working = WorkingGrid.around(native, native.corners_mm(), 0)
    assert working.grid.spacing_mm == pytest.approx(working_mm, abs=0.01)


@pytest.mark.parametrize("value", [-0.1, 2, "0.5", True, float("nan")])
def test_settings_refuse_what_is_no_strength(value):
    with pytest.raises(ValueError, match="cleanup must be a number from 0 to 1"):
        TissueSettings(cleanup=value)
