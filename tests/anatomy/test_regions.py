"""The regional table, and the resampling that keeps its totals."""

import numpy as np
import pytest

from bidsapp.anatomy.regions import summarise_hemisphere
from bidsapp.anatomy.ribbon import Ribbon
from bidsapp.anatomy.standard_meshes import resample_to_fsaverage5, resample_to_fslr
from bidsapp.atlas.fsaverage import load_average
from bidsapp.atlas.fslr import load_fslr
from bidsapp.surface.rays import SphereLookup

NAMES = {0: "wall", 1: "upper", 2: "lower", 3: "empty"}
KEYS = (
    *("thickness_mm", "area_mm2", "volume_mm3", "mean_curvature_per_mm", "convexity_mm"),
    *("sulcal_depth_mm", "gyrification", "thickness_nearest_mm"),
)


def random_measures(count):
    return dict(zip(KEYS, np.random.default_rng(0).uniform(1, 3, (len(KEYS), count)), strict=True))


def summarised(ball):
    labels = np.digitize(-ball.vertices[:, 2], (-15, 0))
    ribbon, measures = (
        Ribbon(ball, ball.moved_to(1.1 * ball.vertices), labels),
        random_measures(len(labels)),
    )
    return labels, measures, *summarise_hemisphere(ribbon, measures, NAMES)


def test_a_row_holds_the_sums_and_weighted_means_of_its_vertices(ball):
    labels, measures, regions, whole = summarised(ball)
    for row, chosen in ((regions["upper"], labels == 1), (whole, labels > 0)):
        inside = {key: values[chosen] for key, values in measures.items()}
        white_mm2 = ball.vertex_areas()[chosen]
        expected = {
            "volume_mm3": inside["volume_mm3"].sum(),
            "pial_area_mm2": 1.21 * white_mm2.sum(),
            "thickness_mm": np.average(inside["thickness_mm"], weights=inside["area_mm2"]),
            "thickness_nearest_mm": np.average(inside["thickness_nearest_mm"], weights=white_mm2),
        }
        assert {key: row[key] for key in expected} == pytest.approx(expected, rel=1e-12)


def test_an_empty_region_has_sums_of_zero_and_no_means(ball):
    _, _, regions, whole = summarised(ball)
    assert list(regions) == ["upper", "lower", "empty"]
    assert list(regions["empty"]) == list(whole)
    known = {key: value for key, value in regions["empty"].items() if not np.isnan(value)}
    assert known == dict.fromkeys(("area_mm2", "volume_mm3", "white_area_mm2", "pial_area_mm2"), 0)


def test_both_standard_meshes_keep_totals_and_means():
    average = load_average("L")
    sphere, middle = average.sphere, average.midthickness
    # Far from the medial walls, which differ a little between the meshes
    is_cortex = np.isin(average.labels, (8, 31))
    measures = random_measures(len(is_cortex)) | {"gyrification": np.full(len(is_cortex), 2.5)}
    hits = SphereLookup(sphere).cast(sphere.vertices)
    for maps in (
        *resample_to_fsaverage5(measures, is_cortex, middle, sphere, hits, average, 0.0),
        resample_to_fslr(measures, is_cortex, sphere.vertices, load_fslr("L")),
    ):
        assert maps["volume_mm3"].sum() == pytest.approx(measures["volume_mm3"][is_cortex].sum())
        np.testing.assert_allclose(maps["gyrification"][maps["area_mm2"] > 0], 2.5)
