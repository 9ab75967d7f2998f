import numpy as np
import pytest

from bidsapp.methods import UnusableImageError
from bidsapp.methods.quality import _scale as scale
from bidsapp.methods.quality import rate_quality

RADIUS = np.linalg.norm(np.indices((70, 70, 70)) - 34.5, axis=0)
WM, GM, CSF = RADIUS < 20, (RADIUS >= 20) & (RADIUS < 26), (RADIUS >= 26) & (RADIUS < 33)
CLEAN = 100.0 * WM + 70 * GM + 20 * CSF


def rate(image, corrected=None, spacing_mm=(1, 1, 1)):
    corrected = image if corrected is None else corrected
    return rate_quality(image, corrected, gm=GM, wm=WM, csf=CSF, spacing_mm=spacing_mm)


def noisy(sd):
    return CLEAN + np.random.default_rng(0).normal(0, sd, CLEAN.shape)


def test_overall_rating_reproduces_the_thesis_example():
    assert scale.overall_points(95.27, 85.0) == pytest.approx(86.65, abs=0.01)


@pytest.mark.parametrize(
    ("voxel_mm", "grade"), [((1, 1, 1), 2), ((0.5, 0.5, 1), 1.41), ((1, 1, 3), 3.83)]
)
def test_resolution_grades_of_the_thesis(voxel_mm, grade):
    assert rate(noisy(1), spacing_mm=voxel_mm).resolution_rps == pytest.approx(
        105 - 10 * grade, abs=0.1
    )


@pytest.mark.parametrize(
    ("rps", "letter"),
    [(100, "A+"), (95.27, "A"), (90, "A-"), (89.9, "B+"), (86.65, "B"), (50, "E-"), (49.9, "F")],
)
def test_letters(rps, letter):
    assert scale.letter(rps) == letter


@pytest.mark.parametrize("sd", [1, 3, 9])
def test_ncr_is_noise_over_the_smaller_contrast(sd):
    assert rate(noisy(sd)).ncr == pytest.approx(sd / 30, rel=0.03)


def test_averaging_voxels_improves_only_the_plain_noise_rating():
    def halved(data):
        return data.reshape(70, 70, 35, 2).mean(axis=3)

    fine, image = rate(noisy(6)), halved(noisy(6))
    gm, wm, csf = map(halved, (GM, WM, CSF))
    coarse = rate_quality(image, image, gm=gm, wm=wm, csf=csf, spacing_mm=(1, 1, 2))
    assert fine.noise_1mm_rps == fine.noise_rps < coarse.noise_rps - 5
    assert coarse.noise_1mm_rps == pytest.approx(fine.noise_rps, abs=1)


def test_icr_measures_bias_and_not_noise():
    field = np.linspace(0.7, 1.3, 70)[:, None, None] * np.ones(CLEAN.shape)
    expected = 100 * field[RADIUS < 19].std() / 30
    assert rate(noisy(5) * field, noisy(5)).icr == pytest.approx(expected, rel=0.15)
    assert rate(noisy(5)).icr < 0.02


def test_blanked_csf_does_not_pass_for_a_clean_image():
    assert rate(noisy(6) * (WM | GM)).ncr == pytest.approx(0.2, rel=0.03)


def test_a_poor_rating_is_flagged_with_its_cause():
    assert not rate(noisy(2)).findings
    assert "noise" in rate(noisy(12)).findings[0].message
    assert "voxels" in rate(noisy(1), spacing_mm=(1, 1, 5)).findings[0].message


def test_noise_is_flagged_before_the_overall_rating_is_poor():
    assert [finding.code for finding in rate(noisy(6.8)).findings] == ["noisy"]
    assert not rate(noisy(6.8), spacing_mm=(0.7, 0.7, 0.7)).findings


def test_inverted_contrast_is_refused():
    with pytest.raises(UnusableImageError, match="no T1 contrast"):
        rate(120 - noisy(1))
