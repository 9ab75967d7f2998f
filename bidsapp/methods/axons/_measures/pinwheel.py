"""Broser's PinWheel: length by ring and sector about the injection, and what follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.path import Path as Polygon

from bidsapp.compute.arrays import Array
from bidsapp.methods.axons._result import AxonResult
from bidsapp.methods.axons._settings import AxonSettings

SECTORS = 24
_FOURIER_ORDERS = np.arange(-11, 12)


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """How a section lies. Points are x and y in micrometres, as in `Traces`.

    Attributes
    ----------
    centre_um : pair of float
    axis_degrees : float
        The direction of 0°, counter-clockwise from the right as the image is shown.
    clockwise : bool
        Whether the angles run clockwise, as in a section that was mounted face down.
    barrels_um : mapping
        Outlines (N, 2) by name.
    """

    centre_um: Sequence[float]
    axis_degrees: float = 0.0
    clockwise: bool = False
    barrels_um: Mapping[str, Array] = field(default_factory=dict)

    def upright(self, points_um: Array) -> Array:
        """Turn points (N, 2 or 3) into complex positions about the centre, with 0° along +x."""
        shown = (points_um[:, 0] - self.centre_um[0]) - 1j * (points_um[:, 1] - self.centre_um[1])
        turned = shown * np.exp(-1j * np.radians(self.axis_degrees))
        return np.asarray(turned.conj() if self.clockwise else turned)

    def upright_doubled(self, moments: Array) -> Array:
        """Turn directions as shown, whose angles were doubled, into the layout's frame."""
        turned = moments * np.exp(-2j * np.radians(self.axis_degrees))
        return np.asarray(turned.conj() if self.clockwise else turned)


@dataclass(frozen=True, eq=False, kw_only=True)
class PinWheel:
    """The length of axon by ring and sector about a centre.

    Cells are (rings, 24), and sector 0 runs from 0° to 15°.

    Attributes
    ----------
    ring_um : float
    length_um, area_um2, chains : ndarray
        Per cell: the length, the area that was analysed, and the unbranched pieces.
    contour_um, is_clamped : (24,) ndarray
        The contour's radius, and where a sector holds too little to have one.
    fourier : dict
        The contour's complex descriptors by order, from -11 to 11.
    segments, barrels : dict
        By name: `length_um`, `area_um2`, and for segments the `share` of their whole annulus.
    """

    ring_um: float
    length_um: Array
    area_um2: Array
    chains: Array
    contour_um: Array
    is_clamped: Array
    fourier: dict[int, complex]
    segments: dict[str, dict[str, float]]
    barrels: dict[str, dict[str, float]]

    def profile_um(self, degrees: int) -> Array:
        """Sum the length by ring within 15° of a multiple of 15°. NaN is not analysed."""
        sectors = [(degrees // 15 - 1) % SECTORS, degrees // 15 % SECTORS]
        is_seen = self.area_um2[:, sectors].any(axis=1)
        return np.where(is_seen, self.length_um[:, sectors].sum(axis=1), np.nan)


def measure_pinwheel(
    axons: AxonResult, layout: Layout, settings: AxonSettings | None = None
) -> PinWheel:
    """Sum the length of the traces by ring and sector, and within segments and barrels.

    Each step counts where its middle lies, so the cells sum to the length that they cover.

    Parameters
    ----------
    axons : AxonResult
    layout : Layout
        The centre, the direction of the angles, and any barrels.
    settings : AxonSettings, optional
        Its `ring_um`, `rings`, `segments` and `contour_share` are used.

    Returns
    -------
    PinWheel
        Lengths are in the image plane, in micrometres, and areas in square micrometres.
    """
    settings = settings or AxonSettings()
    outlines = {name: layout.upright(points) for name, points in layout.barrels_um.items()}
    reach_um = max(
        settings.rings * settings.ring_um,
        *(segment[3] for segment in settings.segments.values()),
        *(np.abs(outline).max() for outline in outlines.values()),
        0,
    )
    traces = axons.traces
    is_near = (
        np.abs(traces.points_um[:, :2] - np.array(layout.centre_um, np.float32)) < reach_um + 10
    ).all(1)
    near = np.flatnonzero(is_near[traces.steps[:, 0]])
    middles = layout.upright(traces.points_um[traces.steps[near]].mean(axis=1, dtype=float))
    lengths_um = traces.lengths_um[near].astype(float)
    blocks, areas_um2 = _blocks(axons, layout, reach_um)

    def cells(positions: Array) -> Array:
        rings = np.minimum(np.abs(positions) // settings.ring_um, settings.rings).astype(int)
        return np.asarray(rings * SECTORS + (_degrees(positions) // 15).astype(int) % SECTORS)

    def per_cell(index: Array, weights: Array | None) -> Array:
        sums = np.bincount(index, weights, (settings.rings + 1) * SECTORS)
        return sums.reshape(-1, SECTORS)[:-1]

    def tally(of_steps: Array, of_blocks: Array) -> dict[str, float]:
        return {"length_um": lengths_um[of_steps].sum(), "area_um2": areas_um2[of_blocks].sum()}

    segments, polar = {}, [(np.abs(points), _degrees(points)) for points in (middles, blocks)]
    for name, (first, last, inner_um, outer_um) in settings.segments.items():
        annuli = [(radius >= inner_um) & (radius < outer_um) for radius, _ in polar]
        wedges = [(degrees - first) % 360 < last - first for _, degrees in polar]
        sizes, whole_um = tally(*map(np.logical_and, annuli, wedges)), lengths_um[annuli[0]].sum()
        segments[name] = sizes | {"share": sizes["length_um"] / whole_um if whole_um else np.nan}
    cell = cells(middles)
    length_um, count = per_cell(cell, lengths_um), (settings.rings + 1) * SECTORS
    contour_um, is_clamped = half_contour_um(length_um, settings.ring_um, settings.contour_share)
    descriptors = np.fft.fft(contour_um) / np.sqrt(SECTORS)
    return PinWheel(
        ring_um=settings.ring_um,
        length_um=length_um,
        area_um2=per_cell(cells(blocks), areas_um2),
        chains=per_cell(np.unique(traces.chains[near].astype(int) * count + cell) % count, None),
        contour_um=contour_um,
        is_clamped=is_clamped,
        fourier={int(order): complex(descriptors[order]) for order in _FOURIER_ORDERS},
        segments=segments,
        barrels={
            name: tally(_inside(outline, middles), _inside(outline, blocks))
            for name, outline in outlines.items()
        },
    )


def half_contour_um(length_um: Array, ring_um: float, share: float = 0.5) -> tuple[Array, Array]:
    """Find the radii that leave equal length outside in every sector, and `share` of all inside.

    Parameters
    ----------
    length_um : (..., rings, 24) ndarray
        The length in each cell of a PinWheel. A stack of them gives a surface.
    ring_um : float
        The width of a ring.
    share : float
        The share of all length that lies inside the contour.

    Returns
    -------
    contour_um : (..., 24) ndarray
    is_clamped : (..., 24) ndarray of bool
        The sectors that hold less than their share, whose radius is 0.
    """
    columns = np.moveaxis(length_um, -2, -1)
    outside = np.cumsum(columns[..., ::-1], axis=-1)[..., ::-1]
    level = outside[..., 0].mean() * (1 - share)
    within = np.clip((outside - level) / np.maximum(columns, 1e-12), 0, 1)
    return ring_um * within.sum(axis=-1), (outside[..., 0] < level) | (level == 0)


def _degrees(positions: Array) -> Array:
    return np.asarray(np.degrees(np.angle(positions)) % 360)


def _blocks(axons: AxonResult, layout: Layout, reach_um: float) -> tuple[Array, Array]:
    low, high = (
        np.maximum((np.array(layout.centre_um[::-1]) + way) / axons.block_um, 0).astype(int)
        for way in (-reach_um, reach_um + axons.block_um)
    )
    part = axons.covered_um2[low[0] : high[0], low[1] : high[1]]
    centres_um = (np.argwhere(part > 0) + low + 0.5)[:, ::-1] * axons.block_um
    return layout.upright(centres_um), part[part > 0].astype(float)


def _inside(outline: Array, positions: Array) -> Array:
    near = np.flatnonzero(
        np.abs(positions - outline.mean()) <= np.abs(outline - outline.mean()).max()
    )
    polygon, points = (np.column_stack([xy.real, xy.imag]) for xy in (outline, positions[near]))
    # `skimage.measure.points_in_poly` is as fast, but takes in every point on the outline. Where
    # that ran through the blocks' centres, a barrel of 40 x 50 µm had 22 % more area.
    return np.asarray(near[Polygon(polygon).contains_points(points)])
