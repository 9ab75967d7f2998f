import numpy as np
import pytest

from benchmarks.storage import as_mp2rage
from bidsapp.methods.tissue._preparation.mending import darken_background, has_noisy_background
from bidsapp.phantoms.artefacts import add_rician_noise


@pytest.fixture(scope="module")
def mp2rage(head):
    return as_mp2rage(head.t1w.data)


@pytest.mark.parametrize("has_inversion", [True, False])
def test_air_is_darkened_and_tissue_is_not(head, mp2rage, has_inversion):
    uniform, inversion = mp2rage
    assert has_noisy_background(uniform)
    darkened = darken_background(uniform, inversion if has_inversion else None)
    assert not has_noisy_background(darkened)
    kept = darkened[head.labels > 0] / uniform[head.labels > 0].clip(1)
    assert np.quantile(kept, 0.5 if has_inversion else 0.02) > 0.99
    assert darkened[:10, :10, -10:].mean() < 0.02 * uniform[:10, :10, -10:].mean()


def test_other_backgrounds_are_left_alone(head):
    t1w, rng = head.t1w.data[::2, ::2, ::2], np.random.default_rng(0)
    middle = tuple(slice(size // 4, -size // 4) for size in t1w.shape)
    very_noisy = add_rician_noise(t1w, 0.15 * t1w.max(), rng)
    for image in (t1w, t1w + 2000, t1w.max() - t1w, t1w[middle], very_noisy, rng.random(t1w.shape)):
        assert not has_noisy_background(image)
