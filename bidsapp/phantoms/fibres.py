"""Diffusion series with known fibres: Höller's crossing and spiral, and tracts for a head."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bidsapp.atlas import aseg
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres import spread_directions
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.head import SimulatedHead
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Volume, upright_grid
from bidsapp.volume.rescale import coarsen

_S0 = 1000.0
# Of the ball-and-stick model, in mm²/s. The ball diffuses half as fast, as grey matter does.
_DIFFUSIVITY = 1.5e-3
# The sticks' share of a bundle.
_STICKS = 0.7
# Where the fibres are tensors instead, their axial and radial diffusivity.
_AXIAL = 1.7e-3
_RADIAL = 0.3e-3
_VOXEL_MM = 2.0
_HALF_WIDTH_MM = 3.0
_CORNERS_MM = np.array([(-39.0, -39.0, -8.0), (39.0, 39.0, 8.0)])


@dataclass(frozen=True, eq=False)
class SimulatedSeries:
    """A diffusion series whose bundles are known.

    `dwi` is (X, Y, Z, N), with one unweighted volume first. `directions` are in world axes.

    `shares` (X, Y, Z, B) is the part of each voxel that each bundle passes through.
    """

    dwi: Volume
    bvals: Array
    directions: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Bundle:
    """A band of 6 by 6 mm around a dense line of points (N, 3) in the plane z = 0."""

    line_mm: Array

    def at(self, points_mm: Array) -> tuple[Array, Array]:
        """For points (N, 3), the distance from the line within the plane, and its direction."""
        apart_mm, nearest = KDTree(self.line_mm[:, :2]).query(points_mm[:, :2])
        return apart_mm, unit_rows(np.gradient(self.line_mm, axis=0))[nearest]


def straight(degrees: float) -> Bundle:
    """Make a bundle through the origin, at an angle to the x axis."""
    heading = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    return Bundle(np.linspace(-34, 34, 300)[:, None] * heading)


def spiral() -> Bundle:
    """Make a bundle along x through the origin, with one turn whose radius shrinks from 20 to 5
    mm.
    """
    turns = np.linspace(0, 2 * np.pi, 600)
    steps = np.linspace(20, 5, len(turns))[:, None] * turns[1]
    curve = np.cumsum(steps * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns]), axis=0)
    lead = np.linspace(-34, 14, 200)[:, None] * np.array([1.0, 0, 0])
    return Bundle(np.vstack([lead, lead[-1] + curve]))


def simulate_bundles(
    bundles: list[Bundle],
    *,
    snr: float = 35,
    count: int = 64,
    b: float = 3000,
    seed: int = 0,
    as_tensors: bool = False,
) -> SimulatedSeries:
    """Equally weighted bundles in a block of isotropic tissue, in voxels of 2 mm."""
    grid = upright_grid(_CORNERS_MM, _VOXEL_MM, 3 * _VOXEL_MM)
    # The bundles end on voxel faces in z, and are sampled three times across a voxel in x and y.
    fine = grid.with_shape((3 * grid.shape[0], 3 * grid.shape[1], 1))
    points_mm = fine.points_mm(np.ones(fine.shape, bool))
    apart_mm, axes = zip(*(bundle.at(points_mm) for bundle in bundles), strict=True)
    inside = np.array(apart_mm).T < _HALF_WIDTH_MM
    bvals, directions = _table(count, b)
    weights = inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
    model = _tensors if as_tensors else _ball_and_sticks
    signal = model(weights, np.stack(axes, axis=1), bvals, directions)

    def averaged(values: Array) -> Array:
        return np.asarray(values.reshape(grid.shape[0], 3, grid.shape[1], 3, 1, -1).mean((1, 3)))

    in_slab = (np.abs(grid.coordinate_mm(2)) < _HALF_WIDTH_MM)[..., None]
    isotropic = _ball_and_sticks(np.zeros((1, 1)), np.zeros((1, 1, 3)), bvals, directions)
    block = np.pad(np.ones(np.array(grid.shape) - 6), 3)[..., None]
    dwi = _S0 * block * np.where(in_slab, averaged(signal), isotropic)
    noisy = add_rician_noise(dwi, _S0 / snr, np.random.default_rng(seed))
    return SimulatedSeries(Volume(noisy, grid), bvals, directions, in_slab * averaged(inside))


def simulate_tracts(
    head: SimulatedHead,
    *,
    voxel_mm: float = 3.0,
    count: int = 32,
    b: float | tuple[float, ...] = 2000,
    snr: float = 40,
) -> SimulatedSeries:
    """A series of the simulated head, whose white matter holds a fan, arcs and long bands.

    With several b-values, the directions are dealt out among them.
    """
    brightness = np.where(head.intracranial, aseg.typical_brightness(head.labels), 0)
    csf, gm, wm = (
        coarsen(Volume(np.maximum(1 - np.abs(brightness - level), 0), head.t1w.grid), voxel_mm)
        for level in (1, 2, 3)
    )
    brain, grid = csf.data + gm.data + wm.data > 0, wm.grid
    x, y, z = (grid.points_mm(brain) - grid.points_mm(wm.data > 0.5).mean(axis=0)).T
    axes = np.stack(
        [
            unit_rows(np.column_stack([x, y, z + 70])),
            unit_rows(np.column_stack([45 - z, 0 * y, x])),
            unit_rows(np.column_stack([0 * x, z + 30, -y])),
        ],
        axis=1,
    )
    # Each weight is constant along its own fibres, and parts them into bundles.
    height = np.maximum(z + 70, 1) / 70
    weights = np.column_stack(
        [
            _hump(np.abs(x) / height, 18, 7) * _stripes(y / height, 22),
            _hump(np.hypot(x, 45 - z), 36, 9) * _stripes(y, 26),
            _hump(np.abs(x), 40, 12) * _stripes(np.hypot(y, z + 30), 20),
        ]
    )
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    bvals, directions = _table(count, b)
    dwi = np.zeros((*grid.shape, len(bvals)), np.float32)
    dwi[brain] = _S0 * (
        2.5 * csf.data[brain, None] * np.exp(-3e-3 * bvals)
        + 1.3 * gm.data[brain, None] * np.exp(-0.8e-3 * bvals)
        + wm.data[brain, None] * _ball_and_sticks(weights, axes, bvals, directions)
    )
    shares = np.zeros((*grid.shape, 3), np.float32)
    shares[brain] = weights * wm.data[brain, None]
    noisy = add_rician_noise(dwi, _S0 / snr, np.random.default_rng(0))
    return SimulatedSeries(Volume(noisy.round().astype(np.int16), grid), bvals, directions, shares)


def _hump(values_mm: Array, centre_mm: float, width_mm: float) -> Array:
    return np.asarray(np.exp(-(((values_mm - centre_mm) / width_mm) ** 4)))


def _stripes(values_mm: Array, period_mm: float) -> Array:
    return np.asarray(np.clip(0.7 + np.cos(2 * np.pi * values_mm / period_mm), 0, 1))


def _table(count: int, b: float | tuple[float, ...]) -> tuple[Array, Array]:
    return np.r_[0.0, np.resize(b, count)], np.vstack([np.zeros(3), spread_directions(count)])


def _ball_and_sticks(weights: Array, axes: Array, bvals: Array, directions: Array) -> Array:
    """Behrens's model, for weights (V, B) that sum to at most 1 and axes (V, B, 3)."""
    sticks = np.exp(-bvals * _DIFFUSIVITY * (axes @ directions.T) ** 2)
    ball = (1 - _STICKS * weights.sum(axis=1, keepdims=True)) * np.exp(-bvals * _DIFFUSIVITY / 2)
    return np.asarray(ball + _STICKS * np.einsum("vb,vbn->vn", weights, sticks))


def _tensors(weights: Array, axes: Array, bvals: Array, directions: Array) -> Array:
    """As `_ball_and_sticks`, with a ball only where there is no bundle."""
    bundles = np.exp(-bvals * (_RADIAL + (_AXIAL - _RADIAL) * (axes @ directions.T) ** 2))
    ball = (1 - weights.sum(axis=1, keepdims=True)) * np.exp(-bvals * _DIFFUSIVITY / 2)
    return np.asarray(ball + np.einsum("vb,vbn->vn", weights, bundles))
