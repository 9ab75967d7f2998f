"""Find slices that lost signal to motion during the weighting, and fill them from the others."""

import numpy as np

from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.fibres._preprocessing.warp import SeriesWarps
from bidsapp.methods.fibres._signal.model import ShellModel, SignalModel
from bidsapp.methods.fibres._table.gradients import Gradients
from bidsapp.volume.grid import Grid, Volume, bounding_box
from bidsapp.volume.morphology import dilate
from bidsapp.volume.resample import Sampler

# A smaller piece of brain, as at its top, changes by motion alone.
_LEAST_AREA_MM2 = 1500.0
# A slice is dark if the signal's model clearly cannot explain it, and it lacks this logarithm.
_LEAST_LOSS = 0.12
# Of the shell's mean. An empty slice has no logarithm.
_LEAST_SHARE = 1e-3
# Fewer volumes of a shell cannot outvote one of them.
_FEWEST_UNWEIGHTED = 4
# Weighted ones must also give a tensor without it.
_FEWEST_WEIGHTED = 10
_MARGIN_MM = 6.0
_ROUNDS = 3


def replace_dark_slices(
    volumes: Array, warps: SeriesWarps, mask: Mask, gradients: Gradients, slice_axis: int
) -> tuple[Mask, int]:
    """Replace dark slices in place, as they were acquired.

    Return their marks (N, slices), and how many slices were judged.
    """
    grid = warps.grid
    near = dilate(mask, _MARGIN_MM, grid.spacing_mm)
    box = bounding_box(near)
    areas_mm2 = _by_slice(mask, slice_axis) * np.delete(grid.spacing_mm, slice_axis).prod()
    is_judged, judged = areas_mm2[box[slice_axis]] >= _LEAST_AREA_MM2, 0
    replaced = np.zeros((len(volumes), grid.shape[slice_axis]), bool)
    for b, count in gradients.counts().items():
        if count < (_FEWEST_WEIGHTED if b else _FEWEST_UNWEIGHTED) or is_judged.sum() < 2:
            continue
        members = np.flatnonzero(gradients.shells == b).tolist()
        shell = _Shell(volumes, members, warps, mask, near, slice_axis)
        replaced[members, box[slice_axis]] = shell.mend(
            gradients.pick(gradients.shells == b), is_judged
        )
        judged += count * int(is_judged.sum())
    return replaced, judged


def slice_losses(levels: Array, gradients: Gradients) -> Array:
    """Find how far one shell's `levels` (N, slices) lie from the model: 0 where they fit it."""
    model, strays = SignalModel(gradients), np.eye(len(levels))
    levels = levels - np.median(levels, axis=0)
    # A whole volume's level is its gain. Unlike a median, the mean is smooth in the direction.
    gains, losses = levels.mean(axis=1), np.zeros(levels.shape)
    # A few volumes say little about one slice's noise, but all slices together do.
    changes = np.diff(levels - gains[:, None], axis=1)
    least_noise = model.usual_noise(changes / np.sqrt(2))
    for _ in range(_ROUNDS):
        losses[:] = 0
        for loss, level in zip(losses.T, levels.T - gains, strict=True):
            if np.ptp(level) > _LEAST_LOSS:
                sizes = model.explain(level, strays, least_noise=least_noise).sizes
                loss[list(sizes)] = list(sizes.values())
        if not (losses < -_LEAST_LOSS).any():
            break
        # The dark slices had pulled their volume's level down.
        is_dark = losses < -_LEAST_LOSS
        gains = (levels - losses * is_dark).mean(axis=1)
    return losses


class _Shell:
    def __init__(
        self,
        volumes: Array,
        members: list[int],
        warps: SeriesWarps,
        mask: Mask,
        near: Mask,
        axis: int,
    ) -> None:
        box = bounding_box(near)
        self._images = [volumes[n][box] for n in members]
        self._affines = [warps.affine(n) for n in members]
        self._grid: Grid = warps.grid.cropped(box)
        self._mask, self._near, self._axis = mask[box], near[box], axis
        self._aligned = np.empty((len(members), self._near.sum()), np.float32)
        for k in range(len(members)):
            self._align(k)

    def mend(self, gradients: Gradients, is_judged: Mask) -> Mask:
        mean = self._aligned.mean(axis=0)
        sums = np.array([self._sums(k, mean) for k in range(len(self._images))])
        expected, acquired = sums[:, 0], sums[:, 1]
        ratios = acquired / expected
        ratios = np.maximum(ratios, _LEAST_SHARE * np.median(ratios[:, is_judged]))
        losses = np.zeros(ratios.shape)
        losses[:, is_judged] = slice_losses(np.log(ratios[:, is_judged]), gradients)
        dark, wanted = losses < -_LEAST_LOSS, expected * ratios * np.exp(-losses)
        weights = as_float32(ShellModel(gradients).voxel_weights(np.ones(len(dark), bool)))
        across = np.delete(range(3), self._axis).tolist()
        # Each round's predictions rest on less of the lost signal.
        for k in np.flatnonzero(dark.any(axis=1)).tolist() * _ROUNDS:
            filling, inside = self._as_acquired(k, np.maximum(weights[k] @ self._aligned, 0))
            scale = wanted[k] / self._by_slice(filling, inside)
            where = inside & np.expand_dims(dark[k], across)
            self._images[k][where] = (filling * np.expand_dims(scale, across))[where]
            self._align(k)
        return dark

    def _align(self, k: int) -> None:
        values = self._moved(self._images[k], self._affines[k])[self._near]
        self._aligned[k] = values / max(float(values.mean()), 1e-30)

    def _moved(self, image: Array, affine: Array) -> Array:
        if (affine == np.eye(4)).all():
            return image
        return Sampler(self._grid, affine).linear(Volume(image, self._grid), None)

    def _as_acquired(self, k: int, values: Array) -> tuple[Array, Mask]:
        """The prediction, and where there is one."""
        image = np.full(self._near.shape, np.nan, np.float32)
        image[self._near] = values
        moved = self._moved(image, np.linalg.inv(self._affines[k]))
        return moved, np.isfinite(moved)

    def _sums(self, k: int, values: Array) -> tuple[Array, Array]:
        """Sum the `values` and the volume over each of its slices, as it was acquired."""
        expected, inside = self._as_acquired(k, values)
        return self._by_slice(expected, inside), self._by_slice(self._images[k], inside)

    def _by_slice(self, image: Array, inside: Mask) -> Array:
        sums = _by_slice(np.where(inside & self._mask, image, 0), self._axis)
        return np.asarray(np.maximum(sums, 1e-30))


def _by_slice(image: Array, axis: int) -> Array:
    return np.asarray(image.sum(axis=tuple(np.delete(range(3), axis)), dtype=float))
