"""Move points by a composite transform that the tissue stage wrote."""

from pathlib import Path

import h5py
import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.grid import Grid, Volume
from bidsapp.volume.resample import sample_points

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


def move_points(path: Path, points_mm: Array) -> Array:
    """Move RAS points (N, 3). They go the other way than the images that it resamples."""
    lps_mm = points_mm * _RAS_TO_LPS
    with h5py.File(path, "r") as file:
        parts = file["TransformGroup"]
        # The first entry only says that this is a composite, and the last is applied first.
        for number in range(len(parts) - 1, 0, -1):
            part = parts[str(number)]
            fixed, values = part["TransformFixedParameters"][:], part["TransformParameters"][:]
            if part["TransformType"][0].startswith(b"Affine"):
                lps_mm = (lps_mm - fixed) @ values[:9].reshape(3, 3).T + fixed + values[9:]
            else:
                lps_mm = lps_mm + _displacements_mm(fixed, values, lps_mm)
    return np.asarray(lps_mm * _RAS_TO_LPS)


def _displacements_mm(geometry: Array, values: Array, lps_mm: Array) -> Array:
    shape, voxel_to_lps = tuple(map(int, geometry[:3])), np.eye(4)
    voxel_to_lps[:3, 3] = geometry[3:6]
    voxel_to_lps[:3, :3] = geometry[9:].reshape(3, 3) * geometry[6:9]
    grid, field = Grid(shape, voxel_to_lps), values.reshape(*shape[::-1], 3).T
    return np.column_stack([sample_points(Volume(axis, grid), lps_mm) for axis in field])
