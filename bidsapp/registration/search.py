"""Find starting poses by trying every translation for a set of rotations and sizes."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from bidsapp.compute.arrays import Array
from bidsapp.compute.threads import parallel_map
from bidsapp.registration.affine import AffineFit
from bidsapp.registration.pyramid import blurred_for
from bidsapp.volume.grid import Grid, Volume, transform_points, translation, upright_grid
from bidsapp.volume.resample import Sampler


def search_poses(
    fixed: Volume, weight: Volume, moving: Volume, matrices: Iterable[Array], spacing_mm: float
) -> list[AffineFit]:
    """For each 3 x 3 matrix, the translation with the highest weighted correlation; best first.

    The world origin of `moving` plays no part. All translations are scored at once by FFT.
    """
    # Weights that wrap around the edge of the scene land in this margin.
    scene = upright_grid(moving.grid.corners_mm(), spacing_mm, margin_mm=30)
    shape = tuple(
        fft.next_fast_len(max(size, int(240 / spacing_mm)), real=True) for size in scene.shape
    )
    scene = Grid(shape, scene.voxel_to_world)
    image = Sampler(scene).linear(blurred_for(moving, spacing_mm))
    spectrum, square_spectrum = fft.rfftn(image), fft.rfftn(image**2)
    pattern, window = blurred_for(fixed, spacing_mm), blurred_for(weight, spacing_mm)
    middle = np.array(shape) // 2
    middle_mm = transform_points(scene.voxel_to_world, middle)

    def place(matrix: Array) -> AffineFit:
        linear = np.eye(4)
        linear[:3, :3] = matrix
        centred = translation(middle_mm) @ linear @ translation(-fixed.grid.centre_mm)
        sampler = Sampler(scene, np.linalg.inv(centred))
        share, values = sampler.linear(window), sampler.linear(pattern)
        share /= share.sum()
        values -= (share * values).sum()
        values /= np.sqrt((share * values**2).sum())
        share_spectrum = fft.rfftn(share).conj()
        mean = fft.irfftn(spectrum * share_spectrum, shape)
        variance = fft.irfftn(square_spectrum * share_spectrum, shape) - mean**2
        covariance = fft.irfftn(spectrum * fft.rfftn(share * values).conj(), shape)
        # The floor keeps empty air from correlating by chance.
        score = covariance / np.sqrt(np.maximum(variance, 0) + 0.1**2)
        peak = np.array(np.unravel_index(score.argmax(), shape))
        shift_mm = ((peak + middle) % shape - middle) * spacing_mm
        return AffineFit(translation(shift_mm) @ centred, float(score.max()))

    return sorted(parallel_map(place, list(matrices)), key=lambda pose: -pose.similarity)
