import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bidsapp.atlas.template import load_template
from bidsapp.methods.tissue._preparation.input import prepare
from bidsapp.methods.tissue._preparation.locate import locate_brain
from bidsapp.volume.grid import Grid, translation
from bidsapp.volume.resample import Sampler


@pytest.mark.parametrize("degrees", [(35, 0, 0), (-25, 15, -25), (90, 0, 180)])
def test_brain_is_found_whatever_the_origin_neck_and_tilt(head, degrees):
    neck = [(0, 0), (0, 0), (90, 0)]
    image = np.pad(head.t1w.data, neck, mode="edge")
    pose = translation(np.array([400.0, -250, 900]))
    pose[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    template, grid = load_template(), Grid(image.shape, pose)

    fit = locate_brain(prepare(image, pose).volume, template)

    placed = Sampler(grid, np.linalg.inv(fit.fixed_to_moving)).labels(
        template.volume(template.labels)
    )
    truth = np.pad(head.labels, neck)
    for thalamus in (10, 49):
        centres = [grid.points_mm(labels == thalamus).mean(axis=0) for labels in (placed, truth)]
        assert np.linalg.norm(centres[0] - centres[1]) < 5
