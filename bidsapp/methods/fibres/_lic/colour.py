"""Colour by direction, and fusion with anatomy. All values run from 0 to 1."""

import numpy as np

from bidsapp.compute.arrays import Array


def direction_colours(directions: Array, scheme: str, normal_axis: int) -> Array:
    """The full colours (..., 3) of unit directions (..., 3) in world axes."""
    size = np.abs(directions)
    if scheme == "rgb":
        return np.asarray(size)
    # The hue runs from green in the plane, through cyan, to blue across it.
    steepness = np.arcsin(np.minimum(size[..., normal_axis], 1)) / (np.pi / 2)
    green, blue = np.minimum(2 - 2 * steepness, 1), np.minimum(2 * steepness, 1)
    return np.stack([np.zeros_like(green), green, blue], axis=-1)


def fuse(brightness: Array, colours: Array, anatomy: Array, fusion: str) -> Array:
    share = brightness[..., None]
    fibres = share * colours if fusion == "weighted" else colours
    return np.asarray((1 - share) * anatomy[..., None] + share * fibres)


def as_bytes(values: Array) -> Array:
    return np.asarray((255 * np.clip(values, 0, 1) + 0.5).astype(np.uint8))
