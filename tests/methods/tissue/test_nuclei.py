"""The deep atlas, its fit and the checks, on the atlas's own template with known changes."""

import numpy as np
import pytest

from benchmarks.measures import dice
from bidsapp.atlas import aseg, deep
from bidsapp.methods.tissue._structures.nuclei import find_nuclei, fit_deep_atlas
from bidsapp.methods.tissue._structures.region_checks import (
    RegionMeasures,
    judge_regions,
    measure_regions,
)
from bidsapp.phantoms.atrophy import eroded, shrunk
from bidsapp.volume.grid import Volume, uncrop
from bidsapp.volume.morphology import dilate


def segmented(scan):
    fit = fit_deep_atlas(Volume(scan.data / 3, scan.grid), np.eye(4))
    regions = uncrop(find_nuclei(scan.data[fit.box], fit), fit.box, scan.grid.shape)
    measures = measure_regions(Volume(regions, scan.grid), scan.data, fit, np.eye(4))
    # The atlas's box holds no whole cerebellum.
    return regions, measures | dict.fromkeys(aseg.CEREBELLAR_CORTEX, RegionMeasures(55, 1, np.nan))


@pytest.fixture(scope="module")
def scan():
    atlas = deep.load_deep_atlas()
    return Volume(atlas.t1, atlas.grid)


@pytest.fixture(scope="module")
def clean(scan):
    return segmented(scan)


def test_the_priors_sum_to_one_and_lie_around_the_midline(scan):
    assert np.abs(deep.load_deep_atlas().priors.sum(axis=0) - 1).max() < 0.02
    x_mm = scan.grid.coordinate_mm(0)
    assert (x_mm == -x_mm[::-1]).all()


def test_a_symmetric_scan_gets_symmetric_labels_and_no_warning(scan, clean):
    regions, measures = clean
    for left, right in deep.NUCLEI:
        assert dice(regions == left, regions[::-1] == right) > 0.98
        assert scan.grid.points_mm(regions == left)[:, 0].mean() < 0
    assert judge_regions(measures) == ([], ())


@pytest.mark.parametrize("way", ["shrunk", "eroded"])
def test_a_planted_loss_is_measured_and_named(scan, clean, way):
    inside = clean[0] == aseg.HIPPOCAMPUS.left
    if way == "shrunk":
        planted = shrunk(scan, inside, 0.25)
    else:
        planted = eroded(scan, inside, 0.25, 1.0, top_only=False)
    regions, measures = segmented(planted)
    assert 0.71 < (regions == aseg.HIPPOCAMPUS.left).sum() / inside.sum() < 0.79
    findings, doubtful = judge_regions(measures)
    assert [finding.code for finding in findings] == ["asymmetric_region"]
    assert "Hippocampus" in findings[0].message
    assert doubtful == aseg.HIPPOCAMPUS


@pytest.mark.parametrize(("level", "code"), [(1.0, "implausible_region"), (1.7, "poor_region_fit")])
def test_a_cavity_or_a_mass_is_named(scan, clean, level, code):
    lesion = dilate(clean[0] == aseg.PUTAMEN.right, 1.0 if level == 1 else 2.0, np.ones(3))
    noise = np.random.default_rng(0).normal(0, 0.05, lesion.shape).astype(np.float32)
    _, measures = segmented(Volume(np.where(lesion, level + noise, scan.data), scan.grid))
    findings, doubtful = judge_regions(measures)
    assert "Right-Putamen" in {finding.code: finding.message for finding in findings}[code]
    assert aseg.PUTAMEN.right in doubtful
    assert aseg.THALAMUS.left not in doubtful


def test_shrinking_takes_the_share_that_was_asked_for(scan, clean):
    inside = clean[0] == aseg.HIPPOCAMPUS.left
    left = shrunk(Volume(inside.astype(np.float32), scan.grid), inside, 0.25).data
    assert left.sum() / inside.sum() == pytest.approx(0.75, abs=0.01)
