"""Spatial frequencies: the scalp's own modes, and the gain of the cortex's spherical harmonics.

Graichen U et al. (2015). SPHARA: a generalized spatial Fourier analysis for multi-sensor systems
with non-uniformly arranged sensors. PLoS ONE 10:e0121741.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import sph_legendre_p_all

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods.eeg._forward import multiply
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import row_dots, row_lengths

# On 2,562 vertices, the last has under three to a wavelength.
MODES = 900

# 10,242 sources have five to a wavelength at this degree.
HIGHEST_DEGREE = 40


@dataclass(frozen=True, eq=False)
class Modes:
    """The Laplacian's eigenmodes of a closed surface, without the constant one.

    ``readings @ potentials`` are their amplitudes, and ``shapes @ amplitudes`` the potentials about
    their mean. The amplitudes' squares sum to the variance over the surface. Of a topography,
    under a ten-thousandth of that is finer than the last mode. `radians_per_mm` rise.
    """

    radians_per_mm: Array
    readings: Array
    shapes: Array

    @property
    def cycles_per_cm(self) -> Array:
        return np.asarray(10 * self.radians_per_mm / (2 * np.pi))

    def spacings_mm(self, amplitudes: Array, share: float) -> Array:
        """Half the wavelength up to which `share` of each column's energy lies."""
        summed = np.cumsum(np.square(amplitudes), axis=0)
        return np.asarray(np.pi / self.radians_per_mm[(summed < share * summed[-1]).sum(axis=0)])


def find_modes(surface: Mesh) -> Modes:
    """The eigenvectors of the cotangent Laplacian, with the vertices' areas as masses."""
    stiffness = np.zeros((len(surface.vertices),) * 2)
    twice_areas = 2 * row_lengths(surface.area_vectors())
    for corner in range(3):
        apex, a, b = np.roll(surface.faces, corner, axis=1).T
        sides = (surface.vertices[end] - surface.vertices[apex] for end in (a, b))
        stiffness[a, b] -= row_dots(*sides) / twice_areas / 2
    stiffness += stiffness.T
    stiffness[np.diag_indices_from(stiffness)] = -stiffness.sum(axis=1)
    roots_mm = np.sqrt(surface.vertex_areas())
    # All at once is quicker than a third of them.
    squares, vectors = eigh(as_float32(stiffness / np.outer(roots_mm, roots_mm)), driver="evd")
    kept, weights = vectors[:, 1:MODES], roots_mm[:, None] / np.sqrt(surface.area())
    radians_per_mm = np.sqrt(squares[1:MODES].astype(float))
    return Modes(radians_per_mm, as_float32((kept * weights).T), as_float32(kept / weights))


def gain_by_degree(amplitudes: Array, on_sphere: Array, to_cap: Array) -> Array:
    """Measure how strongly each degree of activity on the cortex shows on the cap.

    The gain is the RMS over the cap and the orders, for the degrees from 1 and relative to the
    first. `amplitudes` (modes, S) are those of each source's patch. `to_cap` turns them into
    potentials whose squares sum to the mean over the cap.
    """
    patterns, degrees = real_harmonics(on_sphere, HIGHEST_DEGREE)
    squares = np.square(multiply(to_cap, multiply(amplitudes, patterns.T))).sum(axis=0)
    rms = np.sqrt(np.bincount(degrees, squares)[1:] / np.bincount(degrees)[1:])
    return np.asarray(rms / rms[0])


def real_harmonics(directions: Array, highest: int) -> tuple[Array, Array]:
    """Evaluate the orthonormal real harmonics from degree 1: values (H, N), and their degrees."""
    x, y, z = directions.T
    patterns = np.empty(((highest + 1) ** 2 - 1, len(directions)), np.float32)
    # Negative orders follow the others, which are all that is needed.
    legendre = sph_legendre_p_all(highest, highest, as_float32(np.arccos(z.clip(-1, 1))))[0]
    angles = np.outer(np.arange(1, highest + 1), np.arctan2(y, x))
    cosines, sines = np.sqrt(2) * np.cos(angles), np.sqrt(2) * np.sin(angles)
    for degree in range(1, highest + 1):
        zonal, *others = legendre[degree, : degree + 1]
        rows = [zonal, *(others * cosines[:degree]), *(others * sines[:degree])]
        patterns[degree**2 - 1 : (degree + 1) ** 2 - 1] = rows
    degrees = np.arange(1, highest + 1)
    return patterns, np.repeat(degrees, 2 * degrees + 1)
