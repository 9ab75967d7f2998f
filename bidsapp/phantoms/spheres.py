"""Three concentric spheres as a head, whose potentials are known as a series.

Rush S, Driscoll DA (1969). EEG electrode sensitivity: an application of reciprocity. IEEE
Transactions on Biomedical Engineering 16:15-22.
"""

import numpy as np
from numpy.polynomial.legendre import legder, legval

from bidsapp.compute.arrays import Array
from bidsapp.surface.vectors import unit_rows

RADII_MM = (80.0, 85.0, 92.0)
_CONDUCTIVITY_S_PER_M = 0.3
# At 4 mm under the skull, the last term is a billionth of the first.
_DEGREES = np.arange(1, 121)


def layer_gains(
    radius_mm: float, skull_ratio: float, radii_mm: tuple[float, ...] = RADII_MM
) -> Array:
    """For the degrees from 1: the scalp's potential from radial dipoles at this radius."""
    n, skull = _DEGREES, 1 / skull_ratio
    p, (inner, outer) = 2 * n + 1, np.array(radii_mm[:2]) / radii_mm[2]
    across = n * skull / (n + 1) + 1 + (1 - skull) * (inner**p - outer**p)
    divisor = ((n + 1) * skull + n) * across - n * (1 - skull) ** 2 * (inner / outer) ** p
    return np.asarray((radius_mm / radii_mm[2]) ** (n - 1) * skull * p**2 / ((n + 1) * divisor))


def scalp_potentials(
    directions: Array,
    source_mm: Array,
    moment_am: Array,
    skull_ratio: float,
    radii_mm: tuple[float, ...] = RADII_MM,
) -> Array:
    """In volts, at unit vectors (N, 3) from the centre, for one dipole."""
    outwards, n = unit_rows(source_mm), _DEGREES
    radial_am = moment_am @ outwards
    gains = layer_gains(float(np.linalg.norm(source_mm)), skull_ratio, radii_mm)
    terms, cosines = np.append(0, (2 * n + 1) * gains), directions @ outwards
    sideways_am = directions @ (moment_am - radial_am * outwards)
    volts = radial_am * legval(cosines, terms)
    volts += sideways_am * legval(cosines, legder(terms / np.append(1, n)))
    return np.asarray(volts / (4 * np.pi * _CONDUCTIVITY_S_PER_M * (radii_mm[2] / 1000) ** 2))
