"""Tell from the signal which volumes are unweighted, and which are no measurement at all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import B0_RELABELLED, TRACE_VOLUMES, UNKNOWN_VOLUMES
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.methods.fibres._signal.derived import TRACE, DerivedMaps, rank_correlations
from bidsapp.methods.fibres._signal.mask import require_content
from bidsapp.methods.fibres._signal.model import ShellModel
from bidsapp.methods.fibres._table.gradients import (
    SMALL_B,
    Gradients,
    NoTensorError,
    no_unweighted_volume,
    possibly_unweighted,
    require_tensor,
)
from bidsapp.volume.filters import gaussian
from bidsapp.volume.histogram import SD_PER_MAD, isodata

_SAMPLES = 5000
_MOST_RIVALS = 8
# In mm²/s. Even fixed tissue diffuses faster.
_SLOWEST = 0.1e-3
# The b-value at which its signal levels off.
_LEVELS_OFF_B = 1000
# Two unweighted images are compared after this blur.
_BLUR_MM = 5.0
# Their logarithms then scatter by less than this, also after 8 mm of motion or with the opposite
# distortion.
_MOST_SCATTER = 0.2
# How unlike their shell's mean volumes with a direction are, over the median of that.
# Other volumes do not shape the model by which they are judged.
_USUAL_UNLIKENESS = 0.25, 2.0
# Of the lowest shell. A b-value without a direction that is higher belongs to a trace.
_UNWEIGHTED_SHARE = 0.07
# A trace scatters about its shell's mean by at most this share of any measurement's scatter.
_TRACE_SCATTER = 0.5
_UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class VolumeSelection:
    """The numbers of the `used` volumes, and their table with the `relabelled` as unweighted."""

    used: Array
    gradients: Gradients
    relabelled: tuple[int, ...]
    findings: tuple[Finding, ...]


def select_volumes(dwi: Array, spacing_mm: Array, table: Gradients) -> VolumeSelection:
    """Choose the volumes to use, and those that are unweighted.

    `dwi` is (X, Y, Z, N). The table is believed unless the signal contradicts it.
    """
    possible = possibly_unweighted(table)
    directed = np.asarray(table.directions.any(axis=1))
    series = _SampledSeries(dwi, spacing_mm, table, directed & ~possible)
    plain = series.weighted & ~series.unusual_volumes()
    maps = DerivedMaps(series.signal[plain], table.pick(plain))
    first = _first_unweighted(series, maps, possible)

    doubtful = np.flatnonzero(~plain)
    as_measured, is_noisy = series.against_model(plain)
    kinds = maps.recognise(series.signal[doubtful], series.signal[first], as_measured[doubtful])
    unweighted, left_out = np.arange(len(directed)) == first, {}
    small_b = max(table.shells[first] * directed[first], _UNWEIGHTED_SHARE * series.lowest_shell)
    for n, (kind, _) in zip(doubtful.tolist(), kinds, strict=True):
        if n == first:
            continue
        if series.weighted[n]:
            if kind and not (kind == TRACE and is_noisy[n]):
                left_out[n] = kind
        elif directed[n] and not directed[first]:
            # A small b-value with a direction is a measurement, where it need not stand for b=0.
            if not series.is_repeat(n, first):
                left_out[n] = _UNKNOWN
        elif kind:
            left_out[n] = kind
        elif table.shells[n] > small_b and not series.shell_of(n).any():
            # As a b-value that was measured along three axes, and stored only as their mean.
            left_out[n] = TRACE
        elif series.is_repeat(n, first):
            unweighted[n] = True
        else:
            left_out[n] = _UNKNOWN

    used = ~np.isin(np.arange(len(directed)), list(left_out))
    # A shell's own b-value is surely a wrong label, but a small one is believed.
    mislabelled = unweighted & np.isin(table.shells, table.shells[series.weighted])
    gradients = table.with_unweighted(unweighted, mislabelled).pick(used)
    require_tensor(gradients)
    relabelled = np.flatnonzero(unweighted & (table.shells > 0))
    findings = (*_on_left_out(left_out), *_on_relabelled(relabelled, table, mislabelled))
    return VolumeSelection(np.flatnonzero(used), gradients, tuple(relabelled.tolist()), findings)


def name_volumes(numbers: Iterable[int]) -> str:
    """Name volumes as in "volumes 3, 4 and 9".

    They count from 0, as viewers and the report's plots do.
    """
    *others, last = map(str, numbers)
    if len(others) > 8:
        others, last = others[:8], f"{len(others) - 7} more"
    return f"volumes {', '.join(others)} and {last}" if others else f"volume {last}"


def sample_signal(dwi: Array, weighted: Mask) -> tuple[tuple[Array, ...], Array]:
    """Return some voxels in which the `weighted` volumes are bright, and their signal (N, V)."""
    # In the root, no single volume dominates, and a dark centre comes near the bright rim.
    roots = reduce(np.add, (np.sqrt(_image(dwi, n)) for n in np.flatnonzero(weighted).tolist()))
    require_content(roots)
    bright = np.argwhere(roots > isodata(roots, 2).mean())
    voxels = tuple(bright[:: len(bright) // _SAMPLES + 1].T)
    return voxels, np.nan_to_num(dwi[voxels].T.astype(float), posinf=0, neginf=0)


def _scatter(logs: Array) -> Array:
    """Estimate the standard deviation along the last axis, robustly."""
    deviations = np.abs(logs - np.median(logs, axis=-1, keepdims=True))
    return np.asarray(SD_PER_MAD * np.median(deviations, axis=-1))


def _image(dwi: Array, n: int) -> Array:
    return np.asarray(np.nan_to_num(as_float32(dwi[..., n]), posinf=0).clip(0))


class _SampledSeries:
    """A sample of a series' voxels.

    `signal` (N, V) is positive, and taken where the surely `weighted` volumes are bright.
    """

    def __init__(self, dwi: Array, spacing_mm: Array, table: Gradients, weighted: Mask) -> None:
        self._dwi, self._spacing_mm, self.table, self.weighted = dwi, spacing_mm, table, weighted
        shells = table.shells[weighted]
        self.lowest_shell = int(min(shells[shells > SMALL_B], default=shells.max()))
        self._voxels, signal = sample_signal(dwi, weighted)
        self._floor = max(1e-6 * float(np.median(np.abs(signal[weighted]))), 1e-30)
        self.signal = np.maximum(signal, self._floor)
        self._levels = np.median(np.log(self.signal), axis=1)

    def shell_of(self, n: int) -> Mask:
        return np.asarray(self.weighted & (self.table.shells == self.table.shells[n]))

    def unusual_volumes(self) -> Mask:
        """Mark the volumes with a direction that show none, or that are unlike their shell."""
        unlike = np.ones(len(self.weighted))
        for shell in np.unique(self.table.shells[self.weighted]):
            members = self.weighted & (self.table.shells == shell)
            logs = np.log(self.signal[members]) - self._levels[members, None]
            middle = np.sort(logs, axis=0)[len(logs) // 5 : len(logs) - len(logs) // 5]
            distances = 1 - rank_correlations(logs, middle.mean(axis=0)[None])[:, 0]
            # Six directions are needed in any case, and without noise all may be alike.
            if members.sum() > 6 and np.median(distances) > 1e-3:
                unlike[members] = distances / np.median(distances)
        return np.asarray((unlike < _USUAL_UNLIKENESS[0]) | (unlike > _USUAL_UNLIKENESS[1]))

    def against_model(self, plain: Mask) -> tuple[Array, Mask]:
        """Correlate each unusual weighted volume with what the `plain` ones predict for it.

        Also mark those that have noise of their own. In some direction a bundle looks like its
        trace, but only a trace shares the noise of the shell's mean.
        """
        likeness, is_noisy = np.zeros(len(plain)), np.zeros(len(plain), bool)
        for shell in np.unique(self.table.shells[self.weighted & ~plain]):
            members = self.weighted & (self.table.shells == shell)
            logs, trusted = np.log(self.signal[members]), plain[members]
            weights = ShellModel(self.table.pick(members)).voxel_weights(trusted)
            unusual, predicted = logs[~trusted], weights[~trusted] @ logs
            likeness[members & ~plain] = np.diag(rank_correlations(unusual, predicted))
            from_mean = _scatter(logs - logs[trusted].mean(axis=0))
            is_noisy[members] = from_mean > _TRACE_SCATTER * from_mean[trusted].min()
        return likeness, is_noisy

    def outshines(self, n: int, among: Mask) -> bool:
        """Tell whether volume n is brighter than the nearest weighted one before or after it.

        It is chosen from `among`. Others may differ in gain.
        """
        others = np.flatnonzero(among)
        near = np.concatenate([others[others < n][-1:], others[others > n][:1]])
        least = _SLOWEST * np.minimum(self.table.bvals[near], _LEVELS_OFF_B)
        return bool((self._levels[n] - self._levels[near] > least).any())

    def is_repeat(self, n: int, unweighted: int) -> bool:
        rivals = self.shell_of(n) if self.shell_of(n).any() else self.weighted
        candidate, other = (
            gaussian(_image(self._dwi, number), _BLUR_MM, self._spacing_mm)[self._voxels]
            + self._floor
            for number in (n, unweighted)
        )
        return self.outshines(n, rivals) and bool(
            _scatter(np.log(candidate / other)) < _MOST_SCATTER
        )


def _first_unweighted(series: _SampledSeries, maps: DerivedMaps, possible: Mask) -> int:
    """Choose, of the bright volumes that are no map of another, the one that the table favours."""
    shells = series.table.shells
    lowest = series.weighted & (shells == series.lowest_shell)
    bright = [n for n in np.flatnonzero(possible).tolist() if series.outshines(n, lowest)]
    bright.sort(key=lambda n: (series.table.directions[n].any(), shells[n]))
    rivals = bright[:_MOST_RIVALS]
    made_from = [maps.recognise(series.signal[rivals], series.signal[n]) for n in rivals]
    for place, n in enumerate(rivals):
        if not any(
            row[place][0] and (row[place][0] == TRACE or row[place][1] > made_from[place][other][1])
            for other, row in enumerate(made_from)
        ):
            return n
    if (shells == 0).any():
        raise NoTensorError(
            f"Its bval file gives b=0 for {name_volumes(np.flatnonzero(shells == 0))}, counting "
            "from 0, but the signal there is not that of an unweighted image. Check that the "
            "table is in the volumes' order, and that the series holds magnitudes, not phases."
        )
    raise no_unweighted_volume(series.table)


def _on_left_out(kinds: dict[int, str]) -> Iterator[Finding]:
    known = [
        f"{name_volumes(n for n in kinds if kinds[n] == kind)} as {kind}"
        for kind in dict.fromkeys(kinds.values())
        if kind != _UNKNOWN
    ]
    if known:
        yield TRACE_VOLUMES.finding(volumes="; ".join(known))
    if unknown := [n for n in kinds if kinds[n] == _UNKNOWN]:
        yield UNKNOWN_VOLUMES.finding(volumes=name_volumes(unknown))


def _on_relabelled(relabelled: Array, table: Gradients, mislabelled: Mask) -> Iterator[Finding]:
    is_wrong = mislabelled[relabelled]
    for numbers, effect in (
        (relabelled[is_wrong], "was taken for b = 0"),
        (relabelled[~is_wrong], "serves as one. The tensor was fitted with the stated b-value"),
    ):
        if numbers.size:
            b, volumes = table.bvals[numbers].max(), name_volumes(numbers)
            yield B0_RELABELLED.finding(is_warning=False, b=b, volumes=volumes, effect=effect)
