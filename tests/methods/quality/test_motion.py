"""The motion rating on a ball of random folds around a white core, inside a bright scalp."""

import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.quality import rate_quality
from bidsapp.phantoms.motion import Motion, add_motion

SHAPE, MM, CONTRAST = (104, 112, 100), np.ones(3), 30
RADIUS = np.sqrt(
    sum(np.square(offset) for offset in np.ix_(*(np.arange(n) - n / 2 for n in SHAPE)))
)


def smooth_noise(sigma, seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), sigma)
    return noise / noise.std()


DEPTH, BRAIN = 29 - RADIUS + 5 * smooth_noise(2.5, 0), RADIUS < 42
WM, GM, CSF = (BRAIN & layer for layer in (DEPTH > 0, (DEPTH <= 0) & (DEPTH > -7), DEPTH <= -7))
STILL = ndimage.gaussian_filter(100.0 * WM + 70 * GM + 20 * CSF + 130 * (abs(RADIUS - 47) < 2), 0.5)


def rate(image, spacing_mm=MM):
    image = image + np.random.default_rng(1).normal(0, 1.5, SHAPE)
    return rate_quality(image, image, gm=GM, wm=WM, csf=CSF, spacing_mm=spacing_mm)


def moved(kind, size_mm, axis):
    return add_motion(STILL, MM, Motion(kind=kind, size_mm=size_mm, phase_axis=axis, seed=axis))


def codes(result):
    return {finding.code for finding in result.findings}


@pytest.mark.parametrize(
    "fault",
    [
        0,
        6 * smooth_noise(0, 2),
        4 * smooth_noise(0.7, 2),
        3 * smooth_noise(2, 2) * WM,
        -30 * (smooth_noise(1.5, 2) > 1.7) * WM,
    ],
    ids=["nothing", "noise", "interpolated noise", "mottled WM", "lesions"],
)
def test_other_faults_are_not_taken_for_motion(fault):
    result = rate(STILL + fault)
    assert result.motion_rps > 80
    assert not codes(result) & {"motion", "blurred"}


@pytest.mark.parametrize(
    ("kind", "size_mm", "axis"),
    [("shift", 2, 0), ("nod", 12, 1), ("periodic", 3, 2), ("restless", 6, 1)],
)
@pytest.mark.parametrize("kept", [1, BRAIN], ids=["whole", "stripped"])
def test_ghosts_and_ringing_are_found(kind, size_mm, axis, kept):
    result = rate(moved(kind, size_mm, axis) * kept)
    assert "motion" in codes(result)
    assert result.motion_rps < 70


@pytest.mark.parametrize("size_mm", [0.7, 1.5])
def test_ripple_is_the_size_of_the_artefact_in_the_white_matter(size_mm):
    image, deep = moved("shift", size_mm, 2), ndimage.distance_transform_edt(WM) > 2
    # The fit is of first order, and leaves out the nearest edges.
    assert rate(image).ripple == pytest.approx((image - STILL)[deep].std() / CONTRAST, rel=0.25)


@pytest.mark.parametrize("axis", range(3))
def test_a_drift_is_found_by_its_blur(axis):
    assert "blurred" in codes(rate(moved("drift", 8, axis)))


def test_blur_is_the_loss_that_a_known_filter_causes():
    kept = np.exp(-2 * np.pi**2 * 0.8**2 * (0.27**2 - 0.145**2))
    blurred = ndimage.gaussian_filter1d(STILL, 0.8, axis=1)
    # The median direction loses a little too, and noise fills the fine band.
    assert rate(blurred).blur == pytest.approx(1 - kept, abs=0.15)


def test_large_voxels_are_rated_by_their_ripple_alone():
    result = rate(moved("shift", 2, 0), spacing_mm=(2, 2, 2))
    assert result.blur is None
    assert "motion" in codes(result)


def test_a_scan_with_too_little_white_matter_says_so():
    small = np.s_[::3, ::3, ::3]
    image, gm, wm, csf = (data[small] for data in (STILL, GM, WM, CSF))
    result = rate_quality(image, image, gm=gm, wm=wm, csf=csf, spacing_mm=(3, 3, 3))
    assert result.motion_rps is None
    assert "motion_not_rated" in codes(result)
