from itertools import product

import numba
import numpy as np
import pytest
from scipy import ndimage

from bidsapp.methods.tissue._preparation.denoise import denoise, local_noise_variance


def plain_non_local_means(image):
    variance = local_noise_variance(image)
    total, weights, largest = np.zeros((3, *image.shape))
    for offset in product(range(-3, 4), repeat=3):
        if 0 < np.dot(offset, offset) <= 10:
            other = np.roll(image, offset, (0, 1, 2))
            distance = ndimage.uniform_filter((image - other) ** 2, 3) / variance
            weight = ndimage.uniform_filter(np.maximum(1 - distance / 8, 0) ** 8, 3)
            total, weights = total + weight * other, weights + weight
            largest = np.maximum(largest, weight)
    centre_weight = np.maximum(largest, 0.3)
    return (total + centre_weight * image) / (weights + centre_weight)


def test_tiled_kernel_equals_the_plain_method():
    image = np.random.default_rng(0).normal(5, 1, (37, 33, 16)).astype(np.float32)
    inner = np.s_[5:-5, 5:-5, 5:-5]
    np.testing.assert_allclose(
        denoise(image)[inner], plain_non_local_means(image)[inner], atol=1e-3
    )


def test_noise_of_varying_strength_goes_and_the_edge_stays():
    clean = np.zeros((60, 30, 30))
    clean[:, 15:] = 100
    sd = np.linspace(2, 10, 60)[:, None, None]
    noisy = clean + sd * np.random.default_rng(0).normal(size=clean.shape)
    error = (denoise(noisy) - clean) / sd
    assert error[:15].std() < 0.3
    assert error[-15:].std() < 0.3
    assert np.abs(error[:, 14:16].mean(axis=(0, 2))).max() < 0.2


def test_noise_variance_is_unbiased_in_white_noise():
    noise = np.random.default_rng(0).normal(0, 3, (40, 40, 40)).astype(np.float32)
    assert local_noise_variance(noise).mean() == pytest.approx(9, rel=0.05)


def test_blank_regions_stay_blank():
    image = np.zeros((30, 30, 30))
    image[20:] = np.random.default_rng(0).normal(100, 5, (10, 30, 30))
    assert (denoise(image)[:15] == 0).all()


def test_thread_count_changes_nothing():
    image = np.random.default_rng(0).random((60, 50, 20))
    many, threads = denoise(image), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert (denoise(image) == many).all()
    finally:
        numba.set_num_threads(threads)
