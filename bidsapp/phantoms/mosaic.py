"""A bright-field section with curved, branching and beaded axons of known length."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bidsapp.compute.arrays import Array, serial_kernel
from bidsapp.volume.rescale import rescale

PIXEL_UM = 0.3225
_STEP_UM = 0.25
_BRANCH_EVERY_UM = 150.0
_BEAD_EVERY_UM = 9.0
# The heading wanders by a radian over this distance.
_PERSISTENCE_UM = 120.0
_LIGHT = 200.0
_NOISE = 2.5
_DUST_PER_MM2 = 300
_BAND = 512


@dataclass(frozen=True, eq=False)
class SimulatedSection:
    """A bright-field image and the true centre lines of its axons.

    `image` is in bytes. `axons_um` are lines (N, 2) of x and y, outside the core.
    """

    image: Array
    axons_um: list[Array]
    centre_um: Array
    core_um: float

    @property
    def length_um(self) -> float:
        return sum(_STEP_UM * (len(line) - 1) for line in self.axons_um)

    @property
    def branch_points(self) -> int:
        """The number of lines that begin on an earlier one."""
        owners = np.repeat(np.arange(len(self.axons_um)), [len(line) for line in self.axons_um])
        starts_um = [line[0] for line in self.axons_um]
        near = KDTree(np.concatenate(self.axons_um)).query_ball_point(starts_um, 1.01 * _STEP_UM)
        return sum(bool(owners[points].min() < number) for number, points in enumerate(near))


def simulate_section(
    size: int = 1600,
    *,
    um_per_um2: float = 0.015,
    has_dust: bool = True,
    core_um: float = 30.0,
    seed: int = 0,
) -> SimulatedSection:
    """Simulate `size` pixels square, about an injection in the middle, on an uneven background."""
    rng, width_um = np.random.default_rng(seed), size * PIXEL_UM
    centre_um = np.full(2, width_um / 2)
    axons_um = _grow(rng, um_per_um2 * width_um**2, width_um, core_um)
    # Spots of stain: x, y, the radius of their flat middle, that of their blur, and their depth.
    spots = [_beaded(rng, line) for line in axons_um]
    if has_dust:
        count = round(_DUST_PER_MM2 * (width_um / 1000) ** 2)
        radii_um = np.minimum(rng.exponential(1.5, count), 12)
        where_um, depth = rng.uniform(0, width_um, (count, 2)), rng.uniform(0.2, 0.8, count)
        spots.append(np.column_stack([where_um, radii_um, np.full(count, 0.5), depth]))
    if core_um:
        spots.append(np.array([[*centre_um, 0.7 * core_um, 0.2 * core_um, 0.9]]))
    table = np.concatenate([np.zeros((0, 5)), *spots]) / (*[PIXEL_UM] * 4, 1)

    knots = max(4, round(width_um / 150))
    light = rescale(_LIGHT * rng.uniform(0.75, 1.1, (1, knots, knots)), (1, knots, size), "cubic")[
        0
    ]
    image = np.empty((size, size), np.uint8)
    for top in range(0, size, _BAND):
        rows = np.arange(top, min(top + _BAND, size))
        stain = np.zeros((len(rows), size), np.float32)
        _stamp(table, top, stain)
        weights = np.exp(
            -0.5 * ((rows[:, None] + 0.5) * knots / size - np.arange(knots) - 0.5) ** 2 / 0.4
        )
        lit = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32) @ light
        values = lit * (1 - stain) + _NOISE * rng.standard_normal(stain.shape, np.float32)
        image[rows] = values.round().clip(0, 255)
    return SimulatedSection(image, axons_um, centre_um, core_um)


def _grow(
    rng: np.random.Generator, wanted_um: float, width_um: float, core_um: float
) -> list[Array]:
    """Grow axons that run away from the core, branch, and end at the section's edge."""
    lines: list[Array] = []
    waiting: list[tuple[complex, float]] = []
    centre = complex(width_um, width_um) / 2
    while wanted_um > 0:
        if not waiting:
            heading = rng.uniform(0, 2 * np.pi)
            start = centre + rng.uniform(1.2 * core_um, 0.7 * width_um) * np.exp(1j * heading)
            waiting.append((start, heading + rng.normal(0, 0.6)))
        start, heading = waiting.pop()
        turns = rng.normal(
            0, np.sqrt(_STEP_UM / _PERSISTENCE_UM), int(rng.uniform(30, 220) / _STEP_UM)
        )
        headings = heading + np.cumsum(ndimage.gaussian_filter1d(turns, 3 / _STEP_UM))
        path = start + np.cumsum(_STEP_UM * np.exp(1j * headings))
        line = np.column_stack([path.real, path.imag])
        is_free = (np.abs(line - width_um / 2) < width_um / 2).all(1) & (
            abs(path - centre) > 1.2 * core_um
        )
        count = int(np.append(is_free, False).argmin())
        if count * _STEP_UM < 10:
            continue
        lines.append(line[:count])
        wanted_um -= count * _STEP_UM
        for at in rng.integers(count, size=rng.poisson(count * _STEP_UM / _BRANCH_EVERY_UM)):
            waiting.append((path[at], headings[at] + rng.choice((-1, 1)) * rng.uniform(0.6, 1.5)))
    return lines


def _beaded(rng: np.random.Generator, line_um: Array) -> Array:
    count = len(line_um)
    beads = ndimage.gaussian_filter1d((rng.random(count) < _STEP_UM / _BEAD_EVERY_UM) * 1.0, 3)
    beads = np.minimum(beads * 3 * np.sqrt(2 * np.pi), 1)
    blur_um = rng.uniform(0.4, 0.7) * (1 + 0.5 * beads)
    depth = rng.uniform(0.07, 0.35) * (1 + beads)
    return np.column_stack([line_um, np.zeros(count), blur_um, depth])


@serial_kernel
def _stamp(spots: Array, top: int, stain: Array) -> None:
    for n in range(len(spots)):
        x, y, flat, blur = spots[n, 0] - 0.5, spots[n, 1] - 0.5 - top, spots[n, 2], spots[n, 3]
        reach = flat + 3.5 * blur
        for row in range(max(int(y - reach), 0), min(int(y + reach) + 1, stain.shape[0])):
            for column in range(max(int(x - reach), 0), min(int(x + reach) + 1, stain.shape[1])):
                beyond = max(np.sqrt((column - x) ** 2 + (row - y) ** 2) - flat, 0.0) / blur
                stain[row, column] = max(stain[row, column], spots[n, 4] * np.exp(-0.5 * beyond**2))
