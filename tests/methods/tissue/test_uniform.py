import numpy as np
import pytest

from benchmarks.storage import as_mp2rage
from bidsapp.methods import UnusableImageError
from bidsapp.methods.tissue import segment_tissue
from bidsapp.methods.tissue._uniform import darken_background, has_noisy_background


def test_a_uniform_image_is_refused_or_darkened(head):
    uniform, inversion = as_mp2rage(head.t1w.data)
    assert not has_noisy_background(head.t1w.data)
    with pytest.raises(UnusableImageError, match=r"MP2RAGE.*second inversion"):
        segment_tissue(uniform, head.t1w.grid.voxel_to_world)
    darkened = darken_background(uniform, inversion)
    assert not has_noisy_background(darkened)
    assert np.median(darkened[head.labels > 0] / uniform[head.labels > 0].clip(1)) > 0.99
    assert darkened[:10, :10, -10:].mean() < 0.02 * uniform[:10, :10, -10:].mean()
