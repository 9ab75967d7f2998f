"""A confocal stack of one arbor of known shape, and what spoils real stacks."""

import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from bidsapp.compute.arrays import Array

# Planes, rows and columns.
SPACING_UM = np.array([1.0, 0.33, 0.33])
# The blur of an oil objective with an open pinhole has a core and a haze.
_CORE_UM = np.array([1.0, 0.3, 0.3])
_HAZE_UM = np.array([2.5, 0.9, 0.9])
# The haze's share of the light.
_HAZE = 0.2
_STEP_UM = 0.25
# The heading wanders by about a radian over this distance.
_PERSISTENCE_UM = 40.0
# Branches keep this far from each other.
_APART_UM = 3.5
# They keep this far from the stack's faces.
_MARGIN_UM = 5.0
# Grey values for each photon.
_GAIN = 2.0
# The photons of the background.
_BACKGROUND = 1.5
# The radius of a cell body.
_BODY_UM = 7.0
# The width of a patch of specks.
_PATCH_UM = 30.0


@dataclass(frozen=True, eq=False)
class SimulatedArbor:
    """A confocal stack and the true centre lines of its arbor.

    `image` is in bytes. `lines_um` are (N, 3) of x, y and z from the first voxel's middle. Each but
    the first begins on an earlier one.
    """

    image: Array
    lines_um: list[Array]

    @property
    def segments_um(self) -> Array:
        return np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in self.lines_um])


def simulate_arbor(
    shape: tuple[int, int, int] = (32, 220, 220),
    *,
    branches: int = 12,
    trunk_um: float = 1.5,
    seed: int = 0,
) -> SimulatedArbor:
    """Simulate a saturated trunk of radius `trunk_um`, with beaded branches.

    The branches' brightness differs tenfold.
    """
    rng, size_um = np.random.default_rng(seed), (np.array(shape) * SPACING_UM)[::-1]
    start = np.array([_MARGIN_UM, size_um[1] / 2, size_um[2] / 2]) + 1
    lines = [_wander(rng, start, np.array([1.0, 0, 0]), size_um[0], size_um, 10 * _PERSISTENCE_UM)]
    while len(lines) <= branches:
        parent = lines[rng.integers(len(lines))]
        at = rng.integers(16, len(parent) - 16)
        heading = (parent[at + 1] - parent[at]) / _STEP_UM / 2 + rng.normal(size=3) * (1, 1, 0.5)
        line = _wander(rng, parent[at], heading, rng.uniform(10, 35), size_um, _PERSISTENCE_UM)
        others = np.concatenate(lines)[::4] * (1, 1, 0.5)
        apart_um = np.linalg.norm((line * (1, 1, 0.5))[24::4, None] - others, axis=-1)
        if len(line) > 40 and apart_um.min() > _APART_UM:
            lines.append(line)

    dye = np.zeros(shape)
    for number, line in enumerate(lines):
        beads = np.exp(2 * ndimage.gaussian_filter1d(rng.normal(size=len(line)), 5))
        amount = beads * (3000 if number == 0 else 40 * 10 ** rng.random())
        radius_um = trunk_um if number == 0 else 0.3
        scatter = rng.normal(size=(40, len(line), 3))
        scatter *= radius_um * rng.random((40, len(line), 1)) ** (1 / 3)
        scatter /= np.linalg.norm(scatter, axis=-1, keepdims=True).clip(radius_um) / radius_um
        voxels = ((line + scatter)[..., ::-1] / SPACING_UM).round().astype(int)
        np.add.at(dye, tuple(voxels.T), amount[:, None] / 40 * 6)
    core, haze = (
        ndimage.gaussian_filter(dye, blur_um / SPACING_UM) for blur_um in (_CORE_UM, _HAZE_UM)
    )
    photons = rng.poisson((1 - _HAZE) * core + _HAZE * haze + _BACKGROUND)
    return SimulatedArbor(_as_bytes(_GAIN * photons), lines)


def _wander(
    rng: np.random.Generator,
    start_um: Array,
    heading: Array,
    length_um: float,
    size_um: Array,
    persistence_um: float,
) -> Array:
    turns = rng.normal(0, np.sqrt(_STEP_UM / persistence_um), (int(length_um / _STEP_UM), 3))
    ways = heading / np.linalg.norm(heading) + np.cumsum(ndimage.gaussian_filter1d(turns, 6, 0), 0)
    moves_um = _STEP_UM * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    line = start_um + np.cumsum(np.vstack([np.zeros(3), moves_um]), axis=0)
    is_inside = ((line > _MARGIN_UM) & (line < size_um - _MARGIN_UM)).all(axis=1)
    return np.asarray(line[: np.append(is_inside, False).argmin()])


def with_speckle(stack: Array, rng: np.random.Generator) -> Array:
    """Add specks in each plane, of which only the peaks pass the detector's offset."""
    return np.maximum(stack, _as_bytes(120 * (_grain(rng, stack.shape, 0.8) - 2.4)))


def with_specks(
    stack: Array,
    rng: np.random.Generator,
    *,
    sigma_um: float,
    apart_um: float,
    height: float,
    share: float = 1.0,
    is_blurred_in_depth: bool = True,
) -> Array:
    """Add specks at random, one to each cube of `apart_um`, in patches that fill `share` of the
    stack. Their heights scatter about `height` by a factor of 1.6.

    Grains of stain are blurred in depth by the optics, and a detector's specks are not.
    """
    places = rng.integers(
        stack.shape, size=(round(stack.size * SPACING_UM.prod() / apart_um**3), 3)
    )
    # The patches are about 30 µm wide, and thin out at their edges.
    knots = rng.standard_normal(np.ceil(SPACING_UM * stack.shape / _PATCH_UM).astype(int) + 1)
    patches = ndimage.map_coordinates(knots, (places * SPACING_UM / _PATCH_UM).T, order=2)
    patches += rng.normal(0, 0.15, len(places))
    places = places[patches >= np.quantile(patches, 1 - share)]
    specks = np.zeros(stack.shape, np.float32)
    np.add.at(specks, tuple(places.T), height * rng.lognormal(0, np.log(1.6), len(places)))
    depth_um = np.hypot(sigma_um, _CORE_UM[0]) * is_blurred_in_depth
    sigmas = np.array([depth_um, sigma_um, sigma_um]) / SPACING_UM
    peak = ndimage.gaussian_filter(np.ones((1, 1, 1)), sigmas, mode="constant")
    return _as_bytes(stack + ndimage.gaussian_filter(specks, sigmas, mode="constant") / peak)


def with_cell_bodies(stack: Array, rng: np.random.Generator, count: int = 6) -> Array:
    """Add grainy balls of 14 µm with a darker nucleus, clear of each other and of the axons."""
    bright = ndimage.gaussian_filter(stack.max(axis=0).astype(float), 2) > 40
    free_um = ndimage.distance_transform_edt(np.pad(~bright, 1), SPACING_UM[1:])[1:-1, 1:-1]
    places_um = [np.arange(size) * step for size, step in zip(stack.shape, SPACING_UM, strict=True)]
    z, y, x = np.meshgrid(*places_um, indexing="ij", sparse=True, copy=False)
    bodies = np.zeros(stack.shape, np.float32)
    for _ in range(count):
        centre_um = rng.choice(np.argwhere(free_um > _BODY_UM + 4)) * SPACING_UM[1:]
        flat_um = np.hypot(y - centre_um[0], x - centre_um[1])
        free_um = np.minimum(free_um, flat_um[0] - _BODY_UM)
        apart_um = np.hypot(flat_um, z - rng.uniform(0.3, 0.7) * z.max(), dtype=np.float32)
        bodies += np.clip(_BODY_UM + 0.5 - apart_um, 0, 1) - 0.5 * np.clip(4 - apart_um, 0, 1)
    bodies = ndimage.gaussian_filter1d(bodies, _CORE_UM[0] / SPACING_UM[0], axis=0)
    return np.maximum(stack, _as_bytes(bodies * (180 + 20 * _grain(rng, stack.shape, 1.5))))


def with_cut_background(stack: Array, rng: np.random.Generator) -> Array:
    """Add correlated noise, under an offset that leaves a sixth of the background above 0."""
    return _as_bytes(stack + 10 * (_grain(rng, stack.shape, 0.6) - 1))


def with_a_fifth(stack: Array, rng: np.random.Generator) -> Array:
    """Keep a fifth of the photons, on a background and with the noise of reading."""
    photons = rng.poisson(stack / _GAIN / 5 + _BACKGROUND)
    return _as_bytes(10 + _GAIN * photons + rng.standard_normal(stack.shape, np.float32))


def with_jpeg_blocks(stack: Array, rng: np.random.Generator) -> Array:
    """Add a noisy, uneven background, and save each plane as a JPEG of quality 30."""
    ground = 20 + 5 * _grain(rng, (1, *stack.shape[1:]), 20)
    noisy = _as_bytes(stack + ground + 5 * rng.standard_normal(stack.shape, np.float32))
    for plane in noisy:
        Image.fromarray(plane).save(buffer := io.BytesIO(), "JPEG", quality=30)
        plane[:] = np.asarray(Image.open(buffer))
    return noisy


# Each takes a stack in bytes with the spacing above.
FAULTS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "speckle": with_speckle,
    "cell bodies": with_cell_bodies,
    "cut-off background": with_cut_background,
    "a fifth of the signal": with_a_fifth,
    "JPEG blocks": with_jpeg_blocks,
}


def _grain(rng: np.random.Generator, shape: tuple[int, ...], sigma_pixels: float) -> Array:
    white = rng.standard_normal(shape, np.float32)
    grain = ndimage.gaussian_filter(white, sigma_pixels, mode="wrap", axes=(1, 2))
    return np.asarray(grain / grain.std())


def _as_bytes(values: Array) -> Array:
    return np.asarray(np.clip(np.round(values), 0, 255), np.uint8)
