import nibabel as nib
import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.atlas.template import coarse_grid, load_template
from bidsapp.volume.grid import Volume
from bidsapp.volume.rescale import average_into


def test_priors_from_another_space_fit_the_template():
    template = load_template()
    predicted = 1 + template.gm + 2 * template.wm
    assert np.corrcoef(predicted[template.mask], template.t1[template.mask])[0, 1] > 0.93


def test_labels_from_another_space_fit_the_template():
    template = load_template()
    for labels, level in ((aseg.LATERAL_VENTRICLE, 1), (aseg.CORTEX, 2), (aseg.CEREBRAL_WM, 3)):
        assert abs(np.median(template.t1[np.isin(template.labels, labels)]) - level) < 0.2


def test_left_labels_lie_on_the_left():
    template = load_template()
    x_mm = template.grid.coordinate_mm(0)
    for pair in set(aseg.PAIRS.values()) - {aseg.TEMPORAL_HORN}:
        assert x_mm[template.labels == pair.left].mean() < -3
        assert x_mm[template.labels == pair.right].mean() > 3


def test_the_grid_of_2_mm_is_templateflows_and_holds_the_means_of_eight_voxels():
    grid, fine = coarse_grid(2), load_template().full_grid
    # From TemplateFlow's template_description.json
    assert grid.shape == (97, 115, 97)
    expected = nib.affines.from_matvec(2 * np.eye(3), (-96.5, -132.5, -78.5))
    np.testing.assert_array_equal(grid.voxel_to_world, expected)
    values = np.random.default_rng(0).random(fine.shape, np.float32)
    means = np.pad(values, (1, 0)).reshape(97, 2, 115, 2, 97, 2).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(average_into(Volume(values, fine), grid), means, atol=1e-6)


def test_a_stored_map_on_another_grid_keeps_its_place_and_its_volume():
    stored, grid = load_template().full_grid.with_spacing(2), coarse_grid(2)
    blob = np.zeros(stored.shape, np.float32)
    blob[10:20, 60:90, 70:80] = 1
    moved = average_into(Volume(blob, stored), grid)
    assert moved.sum() * grid.voxel_ml == pytest.approx(blob.sum() * stored.voxel_ml, rel=1e-4)
    for axis in range(3):
        before = np.average(stored.coordinate_mm(axis), weights=blob)
        assert np.average(grid.coordinate_mm(axis), weights=moved) == pytest.approx(
            before, abs=0.02
        )
