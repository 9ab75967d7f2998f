"""What a scanner adds to anatomy."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.volume.rescale import rescale


def bias_field(brain: Mask, percent: float, rng: np.random.Generator) -> Array:
    """A random smooth field. As in BrainWeb, 40 % spans 0.8 to 1.2 over the brain."""
    field = np.zeros(brain.shape, np.float32)
    axes = np.meshgrid(
        *(np.linspace(-1, 1, size) for size in brain.shape), sparse=True, indexing="ij"
    )
    for _ in range(6):
        wave = sum(axis * number for axis, number in zip(axes, rng.normal(0, 1.3, 3), strict=True))
        field += np.cos(wave + rng.uniform(0, 2 * np.pi))
    low, high = field[brain].min(), field[brain].max()
    return as_float32(np.maximum(1 + percent / 100 * ((field - low) / (high - low) - 0.5), 0.2))


def add_rician_noise(image: Array, sd: float, rng: np.random.Generator) -> Array:
    real, imaginary = sd * rng.standard_normal((2, *image.shape), np.float32)
    return as_float32(np.hypot(image + real, imaginary))


def smooth_displacement_mm(shape: tuple[int, ...], sd_mm: float, rng: np.random.Generator) -> Array:
    """A random field (3, X, Y, Z) with about three waves across the image."""
    return np.stack([rescale(rng.normal(0, sd_mm, (6, 6, 6)), shape, "cubic") for _ in range(3)])
