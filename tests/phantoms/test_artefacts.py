import numpy as np
import pytest

from bidsapp.phantoms.artefacts import add_rician_noise, bias_field


def test_bias_spans_its_percentage_over_the_brain():
    brain = np.zeros((20, 22, 18), bool)
    brain[4:16, 4:16, 4:16] = True
    field = bias_field(brain, 40, np.random.default_rng(0))[brain]
    assert (field.min(), field.max()) == pytest.approx((0.8, 1.2))


def test_noise_in_air_has_the_rayleigh_mean():
    noise = add_rician_noise(np.zeros((40, 40, 40)), 10, np.random.default_rng(0))
    assert noise.mean() == pytest.approx(10 * np.sqrt(np.pi / 2), rel=0.01)
