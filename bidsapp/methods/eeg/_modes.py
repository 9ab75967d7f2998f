"""The scalp's own spatial frequencies, and the spacing that samples a topography.

Graichen U et al. (2015). SPHARA: a generalized spatial Fourier analysis for multi-sensor systems
with non-uniformly arranged sensors. PLoS ONE 10:e0121741.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.surface.mesh import Mesh
from bidsapp.surface.vectors import row_dots, row_lengths

# On 2,562 vertices, the last has under three to a wavelength.
MODES = 900


@dataclass(frozen=True, eq=False)
class Modes:
    """Of a closed surface, without the constant one.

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
