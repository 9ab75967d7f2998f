"""Work through the tiles, and keep of each only what is small."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.axons._linking.gaps import follow_gaps
from bidsapp.methods.axons._settings import AxonSettings
from bidsapp.methods.axons._tracing.filters import find_ridges
from bidsapp.methods.axons._tracing.levels import MosaicLevels
from bidsapp.methods.axons._tracing.noise import Noise
from bidsapp.methods.axons._tracing.scales import Scales, scales_of
from bidsapp.methods.axons._tracing.segmentation import segment, segment_stack
from bidsapp.methods.axons._tracing.thinning import thin
from bidsapp.methods.axons._tracing.tiles import ALIGNMENT, Tile, Tiling
from bidsapp.methods.axons._tracing.tubes import find_tubes, radii_um

BLOCK = 8
_OVERVIEW_PIXELS = 2000
# Cell bodies are looked for in cells of about this size.
_CELL_UM = 1.3
# Centre lines: their voxels (N, 3), and some values (N,) at each.
_Skeleton = tuple[Array, ...]


class Collector:
    """Holds sums over blocks, and centre lines: of the fused image, and of a stack.

    `bits` is the packed mask of Broser's threshold. `wide` is the image without its axons, at every
    `cell`-th pixel, from the usual background and in units of the brightest axons' height.
    `depths_um` says where in a stack that is brightest.
    """

    def __init__(
        self,
        tiling: Tiling,
        levels: MosaicLevels,
        settings: AxonSettings,
        step_um: float | None,
        is_projected: bool,
    ) -> None:
        self._tiling, self._levels, self._settings = tiling, levels, settings
        self._step_um, self._is_projected = step_um, is_projected
        rows, columns = tiling.shape
        wanted = 2 ** int(np.ceil(np.log2(max(rows, columns) / _OVERVIEW_PIXELS)).clip(0))
        self.reduction = min(wanted, ALIGNMENT)
        self.cell = 2 ** int(np.round(np.log2(_CELL_UM / tiling.pixel_um)).clip(0))
        self.bits = np.zeros((rows, -(-columns // 8)), np.uint8)
        self.covered = self._grid(BLOCK, np.uint8)
        self.overview = self._grid(self.reduction, np.float32)
        self.wide = self._grid(self.cell, np.float16)
        self.depths_um = self._grid(self.cell, np.float16) if step_um else None
        self.skeletons: list[list[_Skeleton]] = []

    def process(self, tile: Tile) -> list[_Skeleton]:
        """Trace one tile, store its sums, and return its centre lines in the mosaic's pixels."""
        halo = self._tiling.halo
        planes, fused = self._levels.prepare(self._tiling.read(tile), self._tiling.pixel_um)
        inner = slice(halo, halo + tile.rows), slice(halo, halo + tile.columns)
        trace = self._by_threshold if self._settings.method == "broser" else self._as_tubes
        skeletons = trace(tile, planes, fused)
        seen = _block_sums(np.isfinite(fused[inner]).view(np.uint8), BLOCK)
        _paste(self.covered, seen, tile.top // BLOCK, tile.left // BLOCK)
        means = _block_sums(fused[inner], self.reduction)
        means /= _block_sums(np.ones((tile.rows, 1), np.float32), self.reduction)
        means /= _block_sums(np.ones((1, tile.columns), np.float32), self.reduction)
        _paste(self.overview, means, tile.top // self.reduction, tile.left // self.reduction)
        shift = np.array([0, tile.top - halo, tile.left - halo], np.int32)
        return [(voxels + shift, *values) for voxels, *values in skeletons]

    def skeleton(self, which: int) -> list[Array]:
        """Join the centre lines of all tiles: 0 for the fused image, and 1 for the stack."""
        parts = zip(*(of_tile[which] for of_tile in self.skeletons), strict=True)
        return [np.concatenate(values) for values in parts]

    def _grid(self, edge: int, dtype: type) -> Array:
        return np.zeros([-(-size // edge) for size in self._tiling.shape], dtype)

    def _is_own(self, tile: Tile, voxels: Array) -> Mask:
        within = voxels[:, 1:] - self._tiling.halo
        return np.asarray(((within >= 0) & (within < (tile.rows, tile.columns))).all(axis=1))

    def _is_in_image(self, tile: Tile, voxels: Array) -> Mask:
        within = voxels[:, 1:] - self._tiling.halo + (tile.top, tile.left)
        return np.asarray(((within >= 0) & (within < self._tiling.shape)).all(axis=1))

    def _by_threshold(self, tile: Tile, planes: Array, fused: Array) -> list[_Skeleton]:
        size_um, settings = self._tiling.pixel_um, self._settings
        ridges = find_ridges(fused, size_um, settings.widest_um)
        mask = segment(ridges, self._levels, settings, size_um)
        masks, skeletons = [mask[None]], list[_Skeleton]()
        if self._step_um:
            masks.append(segment_stack(planes, mask, settings, size_um, self._step_um))
        for voxels in map(thin, masks):
            voxels = voxels[self._is_own(tile, voxels)]
            at = voxels[:, 1], voxels[:, 2]
            # In a wide axon the local mean is high too, and the height itself is the evidence.
            contrast = np.maximum(ridges.height[at] - ridges.mean[at], ridges.height[at] / 4)
            skeletons.append((voxels, contrast / np.float32(self._levels.noise)))
        inner = mask[self._tiling.halo :, self._tiling.halo :][: tile.rows, : tile.columns]
        _paste(self.bits, np.packbits(inner, axis=1), tile.top, tile.left // 8)
        return skeletons

    def _as_tubes(self, tile: Tile, planes: Array, fused: Array) -> list[_Skeleton]:
        size_um, widest_um = self._tiling.pixel_um, self._settings.widest_um
        views = [scales_of(fused[None], size_um, None, widest_um)]
        if self._step_um:
            views.append(scales_of(planes, size_um, self._step_um, widest_um))
        noises = self._levels.noises
        skeletons = [self._lines(tile, *both) for both in zip(views, noises, strict=True)]

        halo, cell, shown = self._tiling.halo, self.cell, int(self._is_projected)
        at = [
            halo + np.minimum(np.arange(0, size, cell) + cell // 2, size - 1)
            for size in (tile.rows, tile.columns)
        ]
        wide, corner = [view.background[:, *np.ix_(*at)] for view in views], (tile.top, tile.left)
        # float16 holds these values, whatever the image's own units and offset.
        level = (wide[shown].max(axis=0) - noises[shown].levels[0]) / self._levels.body_scale
        level[np.isnan(fused[np.ix_(*at)])] = np.nan
        _paste(self.wide, level.clip(-1e4, 1e4), *np.floor_divide(corner, cell))
        if self.depths_um is not None:
            depths_um = wide[1].argmax(axis=0) * views[1].spacing_um[0]
            _paste(self.depths_um, depths_um, *np.floor_divide(corner, cell))
        return skeletons

    def _lines(self, tile: Tile, scales: Scales, noise: Noise) -> _Skeleton:
        """Find a tile's centre lines, with the evidence, radius and height at each voxel."""
        settings, least_height = self._settings, self._settings.contrast * self._levels.scale
        tubes = find_tubes(scales, noise, settings.noise_floor, least_height)
        voxels = thin(tubes.mask)
        # Beyond the image its edge is repeated, which draws every speck out into a line.
        voxels = voxels[self._is_in_image(tile, voxels)]
        evidence = tubes.evidence_at(voxels)
        paths, support, sources, is_sound = follow_gaps(
            scales, noise, voxels, evidence, least_height, settings.gap_um
        )
        # A path belongs whole to the tile in which it began, as the next may not find it.
        is_own = self._is_own(tile, voxels) & is_sound
        is_own = np.append(is_own, is_own[sources] & self._is_in_image(tile, paths))
        voxels = np.vstack([voxels, paths])
        evidence = np.append(evidence, np.maximum(tubes.evidence_at(paths), support))
        voxels, evidence = voxels[is_own], evidence[is_own]
        heights = np.maximum(scales.height[tuple(voxels.T)] - np.float32(noise.offset), 0)
        return voxels, evidence, radii_um(scales, noise, voxels, settings.widest_um), heights


def _block_sums(values: Array, block: int) -> Array:
    if any(size % block for size in values.shape):
        values = np.pad(values, [(0, -size % block) for size in values.shape])
    rows = values.reshape(-1, block, values.shape[1]).sum(axis=1, dtype=values.dtype)
    return np.asarray(rows.reshape(len(rows), -1, block).sum(axis=2, dtype=values.dtype))


def _paste(target: Array, part: Array, top: int, left: int) -> None:
    target[top : top + part.shape[0], left : left + part.shape[1]] = part
