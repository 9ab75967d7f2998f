"""One polarity, scale and noise level for the whole mosaic, from a sample of its tiles."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.compute.threads import parallel_map
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.axons._settings import AxonSettings
from bidsapp.methods.axons._tracing.filters import (
    SMOOTHING_UM,
    find_ridges,
    fuse,
    grey_dilation,
    grey_erosion,
    smooth,
)
from bidsapp.methods.axons._tracing.noise import Noise, describe_blocks, measure_noise
from bidsapp.methods.axons._tracing.scales import finest_um, scales_of
from bidsapp.methods.axons._tracing.tiles import Tiling, spread
from bidsapp.volume.histogram import SD_PER_MAD

# The sample takes so many bands, and so many tiles of each.
_BANDS = 3
_TILES = 3
# Lines of one polarity must stand out this much more than the other's to overrule the suffix.
_CLEARER = 2.0
# Where this share of the image lies near one end of its range, that end is the background.
_BACKGROUND_SHARE = 0.7
# Near means within this share of the range.
_END_SHARE = 0.1
# The gaps in a dense arbor stand out as much as its axons. Lines that suit the background
# therefore count this many times over.
_SUITED = 2.5
# Values this many times as large as their range are mostly an offset.
_OFFSET = 8.0
_BLOCK_UM = 8.0
# A mask's edge may be smoothed, so the tissue is looked at this far from it.
_EDGE_PIXELS = 3
# There it has at least this share of its usual contrast.
_EDGE_SHARE = 0.5
# Rounding to whole grey values leaves about this much noise, in grey steps.
_ROUNDING = 0.3


@dataclass(frozen=True)
class MosaicLevels:
    """The polarity, contrast and noise that hold for all tiles.

    Intensities are in the image's units, after `sign` has made the axons bright.

    `blank` is the value of a background that was masked out, and `focus_step` the grey step of
    the extended-focus fusion. Either may be None. `scale` is the brightest axons' height.
    `rivalry` is the evidence for lines of the other polarity, over that for this one. `noises`
    are those of the fused image and of the stack, for the search for tubes.
    """

    sign: int
    focus_step: float | None
    blank: float | None
    noise: float
    scale: float
    rivalry: float = 0.0
    smoothing_um: float = SMOOTHING_UM
    noises: tuple[Noise, ...] = ()

    @property
    def body_scale(self) -> float:
        """What cell bodies are compared with, also where there is no axon."""
        return max(self.scale, self.noise)

    def prepare(self, planes: Array, pixel_um: float) -> tuple[Array, Array]:
        """Give a tile's smoothed planes, and their fusion."""
        if self.blank is not None:
            is_blank = grey_erosion((planes == self.blank).all(axis=0), 1)
            planes[:, grey_dilation(is_blank, 1)] = np.nan
        planes = smooth(planes if self.sign > 0 else -planes, pixel_um, self.smoothing_um)
        return planes, fuse(planes, pixel_um, self.focus_step)


def measure_levels(
    tiling: Tiling,
    settings: AxonSettings,
    expects_dark: bool | None,
    is_sectioned: bool,
    step_um: float | None,
) -> MosaicLevels:
    """Measure the polarity, the axons' height and the noise in a sample of the tiles."""
    samples = _sample(tiling)
    values = np.concatenate([planes[:, ::5, ::5].ravel() for planes in samples])
    distinct = np.unique(values[np.isfinite(values)])
    by_focus = settings.fusion == "focus" or (settings.fusion == "auto" and not is_sectioned)
    full_scale = _full_scale(distinct)
    focus_step = full_scale / 255 if by_focus else None
    blank = _masked_background(samples, distinct, max(tiling.pixels(_BLOCK_UM), 1))

    def measure(sign: int) -> tuple[Array, Array]:
        def of_sample(planes: Array) -> Array:
            fused = MosaicLevels(sign, focus_step, blank, 0, 0).prepare(planes, tiling.pixel_um)[1]
            ridges = find_ridges(fused, tiling.pixel_um, settings.widest_um)
            inner = (slice(tiling.halo, -tiling.halo, 2),) * 2
            both = np.stack([ridges.height[inner], (ridges.height - ridges.mean)[inner]])
            return np.asarray(both[:, np.isfinite(fused[inner])])

        height, excess = np.concatenate(parallel_map(of_sample, samples), axis=1)
        if not height.size:
            raise UnusableImageError("Nothing is left of the image after the exclusions.")
        return height, excess

    expected = {"auto": -1 if expects_dark else 1, "dark": -1, "bright": 1}[settings.polarity]
    sign, (height, excess) = expected, measure(expected)
    rivalry = 0.0
    if settings.polarity == "auto":
        other = measure(-expected)
        rivalry = _prominence(other[1]) / max(_prominence(excess), 1e-300)
        rivalry /= _SUITED ** (expected * _sign_by_background(values, blank))
        if rivalry > (1 if expects_dark is None else _CLEARER):
            sign, (height, excess), rivalry = -expected, other, 1 / rivalry
    # Resampled and floating-point images have no steps, but are no finer than this.
    grey_step = max(float(np.diff(distinct).min(initial=full_scale)), full_scale / 4096)
    spread_sd = SD_PER_MAD * float(np.median(np.abs(excess - np.median(excess))))
    least = _ROUNDING * min(grey_step, full_scale / 255)
    noise = max(spread_sd, least)
    levels = MosaicLevels(sign, focus_step, blank, noise, 0, rivalry)
    if settings.method == "tubes":
        levels = replace(levels, smoothing_um=finest_um(tiling.pixel_um))
        noises = _noises(samples, levels, tiling, settings, step_um, least)
        noise = max(noise, noises[0].height)
        shown = noises[-1].height if is_sectioned else noise
        levels = replace(levels, noise=shown, noises=noises)
    clear = height[excess > 5 * noise]
    return replace(levels, scale=float(np.quantile(clear, 0.95)) if clear.size else 0)


def _noises(
    samples: list[Array],
    levels: MosaicLevels,
    tiling: Tiling,
    settings: AxonSettings,
    step_um: float | None,
    least: float,
) -> tuple[Noise, ...]:
    def describe(sample: Array) -> list[Array]:
        planes, fused = levels.prepare(sample, tiling.pixel_um)
        views = [(fused[None], None), (planes, step_um)][: 1 + bool(step_um)]
        return [
            describe_blocks(
                scales_of(view, tiling.pixel_um, step, settings.widest_um), tiling.halo, least
            )
            for view, step in views
        ]

    by_view = zip(*parallel_map(describe, samples), strict=True)
    return tuple(measure_noise(blocks, least) for blocks in by_view)


def _full_scale(distinct: Array) -> float:
    """The largest value, less an offset such as that of 12 bits that were inverted in 16."""
    largest = float(np.abs(distinct).max(initial=1e-30))
    if len(distinct) < 2:
        return largest
    span = max(float(np.ptp(distinct)), 255 * float(np.diff(distinct).min()))
    return span if largest > _OFFSET * span else largest


def _sign_by_background(values: Array, blank: float | None) -> int:
    """Give 1 if most of the image is nearly its darkest, -1 if its brightest, and else 0."""
    values = values[np.isfinite(values) & (values != blank)]
    if not values.size:
        return 0
    low, high = np.quantile(values, (0.001, 0.999))  # without hot pixels
    dark, bright = (
        np.mean(np.abs(values - end) <= _END_SHARE * (high - low)) for end in (low, high)
    )
    return int(dark > _BACKGROUND_SHARE) - int(bright > _BACKGROUND_SHARE)


def _sample(tiling: Tiling) -> list[Array]:
    """A few tiles, or all that show something if those few are empty."""
    for most in (_BANDS, None):
        samples = []
        for band in tiling.bands(most):
            tiles = map(tiling.read, spread(band, most and _TILES))
            varied = [
                tile for tile in tiles if np.fmax.reduce(tile, None) > np.fmin.reduce(tile, None)
            ]
            samples += spread(varied, _TILES)
            if len(samples) >= _BANDS * _TILES:
                break
        if samples:
            return samples
    return [tiling.read(next(tiling.bands())[0])]


def _blocks(image: Array, edge: int) -> Array:
    """Cut an image into whole squares, with a row for each."""
    rows, columns = (size // edge for size in image.shape)
    squares = image[: rows * edge, : columns * edge].reshape(rows, edge, columns, edge)
    return squares.swapaxes(1, 2).reshape(rows * columns, edge * edge)


def _prominence(excess: Array) -> float:
    """Measure how far an image's peaks stand out, by the fourth moment of their excess.

    Lines rise far above the local mean, and the valleys beside them only a little.
    """
    return float(np.mean(np.square(np.square(np.fmax(excess, 0), dtype=float))) ** 0.25)


def _masked_background(samples: list[Array], distinct: Array, block: int) -> float | None:
    """Find the darkest or brightest value, if it fills flat areas beside wide areas of tissue.

    Around axons on a background that is black by itself, there are no such wide areas. Patches of
    speckle on such a background are wide, but they fade out, where a mask cuts through tissue.
    """
    for value in {*distinct[:1], *distinct[-1:]}:
        flats = [grey_erosion((planes == value).all(axis=0), 1) for planes in samples]
        shares = np.concatenate([_blocks(flat, block).mean(axis=1) for flat in flats])
        is_wide = (shares == 1).any() and (shares == 0).sum() > 0.5 * (shares < 1).sum()
        if is_wide and _is_cut_off(samples, flats, value):
            return float(value)
    return None


def _is_cut_off(samples: list[Array], flats: list[Mask], value: float) -> bool:
    """Whether the tissue keeps its brightness up to the areas that are flat at `value`."""
    at_edge, within = [], []
    for planes, flat in zip(samples, flats, strict=True):
        contrast = np.abs(planes.mean(axis=0) - value)
        is_near = grey_dilation(flat, _EDGE_PIXELS + 1)
        at_edge.append(contrast[is_near & ~grey_dilation(flat, _EDGE_PIXELS)])
        within.append(contrast[~is_near])
    edge, tissue = (
        values[np.isfinite(values)] for values in map(np.concatenate, (at_edge, within))
    )
    return not edge.size or not tissue.size or np.median(edge) > _EDGE_SHARE * np.median(tissue)
