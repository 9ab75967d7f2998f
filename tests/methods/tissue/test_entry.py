"""The keywords of `segment_tissue`, on a head in voxels of 2 mm."""

import numpy as np
import pytest

from benchmarks.measures import dice
from benchmarks.storage import as_mp2rage
from bidsapp.methods.quality import rate_quality
from bidsapp.methods.tissue import GivenSegmentation, TissueSettings, segment_tissue
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import Sampler
from bidsapp.volume.wrap_around import roll

CUBE = np.ones((4, 4, 4))


@pytest.fixture(scope="module")
def mp2rage(head):
    """A uniform image, its second inversion and the true mask."""
    matrix = head.t1w.grid.voxel_to_world * [2, 2, 2, 1]
    t1w, mask = (data[::2, ::2, ::2] for data in (head.t1w.data, head.intracranial))
    images = (*as_mp2rage(t1w), mask)
    return [Volume(data, Grid(data.shape, matrix)) for data in images]


def pair(volume):
    return volume.data, volume.grid.voxel_to_world


def test_a_wrapped_mp2rage_is_mended_and_lies_on_the_grid_of_the_result(mp2rage):
    uniform, inversion = (roll(volume, np.array([0, -28, 0])) for volume in mp2rage[:2])
    tissue = segment_tissue(
        *pair(uniform),
        second_inversion=pair(inversion),
        brain_mask=pair(mp2rage[2]),
        undo_wrap_around=True,
        settings=TissueSettings(working_mm=1.5),
    )
    assert [finding.code for finding in tissue.findings[:2]] == ["mp2rage", "wrap_around"]
    assert np.sign(tissue.rolled_voxels).tolist() == [0, 1, 0]
    truth = Sampler(Grid(tissue.gm.shape, tissue.voxel_to_world)).linear(mp2rage[2]) > 0.5
    assert dice(tissue.brain_mask, truth) > 0.98
    assert rate_quality(**tissue.rating_inputs).res_mm == pytest.approx(2)


def given(**arrays):
    fractions = {"gm": CUBE, "wm": 0 * CUBE, "csf": 0 * CUBE}
    return GivenSegmentation(**fractions | arrays, voxel_to_world=np.eye(4))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"contrast": "FLAIR"}, "contrast must be"),
        ({"contrast": "PDw", "t2w": (CUBE, np.eye(4))}, "need a T1w"),
        ({"brain_mask": (CUBE[0], np.eye(4))}, "brain_mask must have three axes"),
        ({"second_inversion": (CUBE[0], np.eye(4))}, "second_inversion must have three axes"),
        ({"segmentation": given(wm=CUBE[1:])}, "segmentation.wm must have the shape"),
        ({"segmentation": given(gm=255 * CUBE)}, "segmentation.gm must hold fractions"),
        ({"segmentation": given(regions=1024 * CUBE)}, "segmentation.regions holds 1024"),
    ],
)
def test_a_wrong_argument_is_named(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        segment_tissue(CUBE, np.eye(4), **keywords)
