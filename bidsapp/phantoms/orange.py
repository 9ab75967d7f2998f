"""Schikowski's orange: a sphere with waves along its meridians and its parallels."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.surface.mesh import Mesh


def orange_radius_mm(
    colatitudes: Array, longitudes: Array, horizontal: int, vertical: int
) -> Array:
    """100 mm, and waves of 10 mm in all, with a row for each colatitude."""
    waves = np.cos(horizontal * colatitudes)[:, None] + np.cos(vertical * longitudes)
    return np.asarray(100 + 5 * waves)


def orange_mesh(steps: int, horizontal: int, vertical: int) -> Mesh:
    """`steps` rings of `steps` vertices, and one vertex at each pole."""
    colatitudes, longitudes = (
        np.pi * (np.arange(steps) + 0.5) / steps,
        2 * np.pi * np.arange(steps) / steps,
    )
    radii = orange_radius_mm(colatitudes, longitudes, horizontal, vertical)
    out, up = radii * np.sin(colatitudes)[:, None], radii * np.cos(colatitudes)[:, None]
    rings = np.stack([out * np.cos(longitudes), out * np.sin(longitudes), up], axis=-1)
    vertices = np.vstack([rings.reshape(-1, 3), (0, 0, radii[0].mean()), (0, 0, -radii[-1].mean())])

    here = np.arange(steps**2).reshape(steps, steps)
    east, north = np.roll(here, -1, axis=1), np.full(steps, steps**2)
    corners = (
        (here[:-1], here[1:], east[1:]),
        (here[:-1], east[1:], east[:-1]),
        (north, here[0], east[0]),
        (north + 1, east[-1], here[-1]),
    )
    return Mesh(vertices, np.vstack([np.stack(three, axis=-1).reshape(-1, 3) for three in corners]))
