"""The profiles stage's files and the contrast of grey and white, on the demo."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.cortex_measures import read_gifti
from benchmarks.running import derivative

STEM = "sub-demo"


def test_each_contrast_runs_its_own_way_through_the_cortex(demo):
    table = pd.read_csv(demo / "derivatives/group_profile_regions.tsv", sep="\t")
    profiles = table.groupby(["image", "depth"]).value.median().unstack(0)
    assert sorted(profiles) == ["FLAIR", "PDw", "T1w"]
    assert profiles.T1w.is_monotonic_decreasing
    assert profiles.PDw[0.5] > profiles.PDw[0.1]
    # The FLAIR's slices are too thick for any depth but the middle one.
    assert profiles.FLAIR.dropna().index.tolist() == [0.5]


def test_the_equal_volume_surface_lies_further_out_in_gyri(demo):
    halfway, middle, white, (curvature,) = (
        read_gifti(derivative(demo / "derivatives", STEM, f"hemi-L_{name}.gii"))
        for name in ("desc-equivolume_midthickness.surf", "pial.surf", "white.surf", "curv.shape")
    )
    heights = [np.linalg.norm(surface[0] - white[0], axis=1) for surface in (halfway, middle)]
    share = heights[0] / np.maximum(heights[1], 1e-6)
    assert np.median(share[curvature < -0.1]) > 0.52 > 0.48 > np.median(share[curvature > 0.1])


def test_the_contrast_is_that_of_the_simulated_tissues(demo, head):
    wm, gm = (np.median(head.t1w.data[head.labels == number]) for number in (2, 3))
    table = pd.read_csv(demo / "derivatives/group_DK.tsv", sep="\t")
    assert table.gw_contrast_percent.median() == pytest.approx(
        200 * (wm - gm) / (wm + gm), rel=0.25
    )
    assert (table.path_depth_mm >= table.sulcal_depth_mm).all()
