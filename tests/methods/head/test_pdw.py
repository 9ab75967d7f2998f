"""What is stored as a PDw, on the demo's head in voxels of 2 mm."""

import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.methods.head import model_head
from bidsapp.volume.grid import Volume, translation
from bidsapp.volume.resample import Sampler
from bidsapp.volume.rescale import coarsen, rescale


@pytest.fixture(scope="module")
def scene(head):
    """The arguments of `model_head`, and the PDw on the T1w's grid."""
    t1w = coarsen(Volume(head.t1w.data.astype(np.float32), head.t1w.grid), 2.0)
    brightness = aseg.typical_brightness(head.labels).round().astype(int).clip(1, 3)
    labels = np.array([0, 3, 1, 2], np.uint8)[brightness * head.intracranial]
    labels = rescale(labels, t1w.grid.shape, "nearest")
    middle_mm = t1w.grid.points_mm(labels > 0).mean(axis=0)
    given = {
        "t1w": t1w.data,
        "tissue_labels": labels,
        "voxel_to_world": t1w.grid.voxel_to_world,
        "template_to_world": translation(middle_mm - (0, -20, 10)),
    }
    return given, Sampler(t1w.grid, head.t1w_to_pdw).linear(head.pdw)


def model(given, pdw):
    head = model_head(**given, pdw=(pdw, given["voxel_to_world"]))
    return head, [
        finding.code for finding in head.findings if finding.is_warning and "pdw" in finding.code
    ]


@pytest.mark.parametrize("code", ["pdw_mirrored", "pdw_wrong_contrast", "pdw_without_skull"])
def test_an_image_that_would_mislead_is_not_used(scene, code):
    given, pdw = scene
    stored = {
        "pdw_mirrored": pdw[::-1],
        "pdw_wrong_contrast": given["t1w"],
        "pdw_without_skull": pdw * (given["tissue_labels"] > 0),
    }
    head, codes = model(given, stored[code])
    assert codes == [code]
    assert head.aligned_pdw is None
    assert not head.from_pdw.any()


def test_a_t2w_is_warned_of_and_zeros_around_its_slab_are_not_taken_for_bone(scene):
    given, pdw = scene
    top = np.argwhere(given["tissue_labels"])[:, 2].max() - 12
    t2w = pdw * np.array([1, 1.2, 0.9, 2.4])[given["tissue_labels"]]
    head, codes = model(given, t2w * (np.arange(pdw.shape[2]) < top))
    edge_mm = (given["voxel_to_world"] @ (0, 0, top, 1))[2]
    assert codes == ["pdw_like_t2w"]
    assert not head.from_pdw[head.inner_skull[:, 2] > edge_mm + 2].any()
    assert head.from_pdw[head.validated & (head.inner_skull[:, 2] < edge_mm - 10)].all()
