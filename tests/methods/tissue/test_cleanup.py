from types import SimpleNamespace

import numpy as np
import pytest

from bidsapp.atlas import aseg
from bidsapp.methods.tissue._classification.cleanup import clean_up


def cleaned(profile, ventricle_at=0, strength=0.5):
    """Two hemispheres that meet half-way along the profile, deep in the brain."""
    label = np.tile(np.array(profile, np.float32)[:, None, None], (1, 40, 12))
    # A commissure keeps them in one piece.
    label[:, :3] = 3
    labels = np.full(label.shape, aseg.CORTEX.left, np.int16)
    labels[len(profile) // 2 :] = aseg.CORTEX.right
    labels[len(profile) // 2 - 1, ventricle_at] = aseg.LATERAL_VENTRICLE.left
    priors = SimpleNamespace(
        labels=labels,
        spacing_mm=np.ones(3),
        gm=np.ones(label.shape),
        wm=np.zeros(label.shape),
        depth_mm=np.full(label.shape, 30),
        mixed_tissue=np.zeros(label.shape, bool),
        sampler=SimpleNamespace(target=SimpleNamespace(voxel_ml=1e-3)),
    )
    return clean_up(label, label, label > 1.5, priors, strength)[:, 30, 6]


FALX = [3] * 5 + [2] * 4 + [1.7] + [2] * 4 + [3] * 5
BRIGHT_CORTEX = [3] * 5 + [2.7] + [1] * 4 + [2] * 3 + [3] * 5


def test_a_falx_with_no_csf_beside_it_is_no_gm():
    label = cleaned(FALX)
    assert label[9] < 1.5
    assert np.delete(label, 9) == pytest.approx(np.delete(FALX, 9))


def test_no_falx_is_sought_near_the_ventricles():
    assert cleaned(FALX, ventricle_at=25) == pytest.approx(FALX)


def test_cortex_as_bright_as_wm_stays_gm_and_ordinary_cortex_is_left_alone():
    label = cleaned(BRIGHT_CORTEX)
    assert label[5] == 2
    assert (label[:5] > 2.5).all()
    assert label[6:] == pytest.approx(BRIGHT_CORTEX[6:])


def test_wm_near_the_ventricles_may_lie_bare():
    assert cleaned(BRIGHT_CORTEX, ventricle_at=25) == pytest.approx(BRIGHT_CORTEX)


@pytest.mark.parametrize("profile", [FALX, BRIGHT_CORTEX])
def test_a_strength_of_zero_changes_nothing(profile):
    assert cleaned(profile, strength=0) == pytest.approx(profile)
