"""The scanner's gain along a series: steps between joined runs, and slow drift.

The unweighted volumes measure it. The weighted ones show where between those it changed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import (
    GAIN_STEPS,
    GAIN_UNCERTAIN,
    RUNS_DIFFER,
    SIGNAL_DRIFT,
    UNEVEN_SIGNAL,
)
from bidsapp.methods.fibres._gradients import Gradients, tensor_terms
from bidsapp.methods.fibres._volumes import name_volumes
from bidsapp.volume.arrays import Array, Mask

_SAMPLES, _MOST_CHANGES = 10_000, 24
# All sizes are natural logarithms of a ratio, so 0.01 is 1 %.
# How far a volume's level scatters at constant gain, and how far a brain's depends on direction.
_UNWEIGHTED_NOISE, _WEIGHTED_NOISE, _BY_DIRECTION = 0.003, 0.012, 0.1
# What a change must take off the squared residuals, in units of that noise: four standard errors.
_CLEAR = 16.0
# The smallest step and drift that count, with unweighted volumes to show them and without.
_LEAST_STEP, _LEAST_DRIFT = {True: 0.015, False: 0.08}, {True: 0.01, False: 0.04}
# BLAS may sum equal rows in different orders, and that difference is no step.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Gain:
    """Each volume's factor over the first unweighted one's, and what these consist of."""

    factors: Array
    changes: tuple[str, ...]
    findings: tuple[Finding, ...]


def measure_gain(volumes: Array, mask: Mask, gradients: Gradients, numbers: Array) -> Gain:
    """`volumes` (N, X, Y, Z) are compared in `mask`, and `numbers` are their places in the file."""
    voxels = np.argwhere(mask)
    signal = volumes[:, *voxels[:: len(voxels) // _SAMPLES + 1].T].astype(float)
    logs = np.log(np.maximum(signal, max(1e-4 * float(np.median(signal)), 1e-30)))
    model = _Model(_levels(logs, gradients.shells), gradients)
    sizes = model.select()
    unweighted = gradients.shells == 0
    steps, drift, strays = (model.course(sizes, kind) for kind in ("step", "drift", "stray"))
    # A weighted volume that strays has lost signal or has a wrong b-value, which is no gain.
    gain = steps + drift + strays * unweighted
    runs = np.split(np.arange(len(steps)), np.flatnonzero(np.abs(np.diff(steps)) > _ROUNDING) + 1)
    findings = (
        *_on_steps(runs, steps, logs, unweighted, numbers),
        *_on_drift(drift, model.spans_series),
        *_on_strays(strays, numbers),
    )
    changes = ("steps",) * (len(runs) > 1) + ("drift",) * bool(drift.any())
    return Gain(np.exp(gain - gain[unweighted][0]), changes, findings)


def _levels(logs: Array, shells: Array) -> Array:
    """Of each volume against its shell. The median over voxels hardly feels motion."""
    levels = np.zeros(len(logs))
    for shell in np.unique(shells):
        members = logs[shells == shell]
        usual = np.median(members - np.median(members, axis=1, keepdims=True), axis=0)
        levels[shells == shell] = np.median(members - usual, axis=1)
    return levels


class _Model:
    """Explains the levels by shell and direction, and by as few changes of gain as will do."""

    def __init__(self, levels: Array, gradients: Gradients) -> None:
        count, self._unweighted = len(levels), gradients.shells == 0
        time, places = np.linspace(0, 1, count), np.arange(count)
        self.spans_series = bool(np.ptp(time[self._unweighted]) >= 0.5)
        # Where the levels cannot tell, a run begins with an unweighted volume, or ends with one
        # if the series does only that.
        is_reversed = self._unweighted[-1] and not self._unweighted[0]
        borders = np.diff(self._unweighted.astype(int)) == (-1 if is_reversed else 1)
        changes = [("step", places >= n, 0.25 * _CLEAR * borders[n - 1]) for n in places[1:]]
        changes += [("stray", places == n, 0.01) for n in places]
        # Unweighted volumes at both ends are there to show drift, and begin no run.
        changes += [("drift", time, _CLEAR * self._unweighted[[0, -1]].all())]
        if self.spans_series and self._unweighted.sum() > 3:
            changes += [("drift", 4 * time * (1 - time), 0.0)]
        self._kinds, shapes, favour = zip(*changes, strict=True)
        self._shapes, self._favour = np.array(shapes, float).T, np.array(favour)
        # The steps, which come first, at which the unweighted volumes alone jump.
        anchors = np.flatnonzero(self._unweighted)
        places = anchors[:-1] if is_reversed else anchors[1:] - 1
        self._jumps = places[np.abs(np.diff(levels[anchors])) > _LEAST_STEP[True]].tolist()
        noise = np.where(self._unweighted, _UNWEIGHTED_NOISE, _WEIGHTED_NOISE)
        table = _without_scheme(np.column_stack([levels, self._shapes]), noise, gradients)
        self._levels, self._columns = table[:, 0], table[:, 1:]

    def select(self) -> dict[int, float]:
        """The changes that are clear and large enough, with their sizes."""
        # One step alone may explain nothing, as for a run that lies between two of another shell.
        chosen = min(self._search([]), self._search(self._jumps), key=self._cost)
        sizes = np.linalg.lstsq(self._columns[:, chosen], self._levels, rcond=None)[0]
        found = dict(zip(chosen, sizes.tolist(), strict=True))
        return {one: size for one, size in found.items() if self._counts(one, found)}

    def course(self, sizes: dict[int, float], kind: str) -> Array:
        """What the changes of one kind add to each volume's level."""
        chosen = [one for one in sizes if self._kinds[one] == kind]
        return np.asarray(self._shapes[:, chosen] @ np.array([sizes[one] for one in chosen]))

    def _search(self, start: list[int]) -> list[int]:
        chosen = start[:_MOST_CHANGES]
        for _ in range(_MOST_CHANGES):
            # An early choice was made while later changes still distorted the levels.
            for one in chosen.copy():
                chosen.remove(one)
                if (best := self._best_beside(chosen)) is not None:
                    chosen.append(best)
            if (best := self._best_beside(chosen)) is None:
                break
            chosen.append(best)
        return chosen

    def _cost(self, chosen: list[int]) -> float:
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        explained = ((self._levels @ basis) ** 2).sum()
        return float((2 * _CLEAR - self._favour[chosen]).sum() - explained)

    def _best_beside(self, chosen: list[int]) -> int | None:
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        free = self._columns - basis @ (basis.T @ self._columns)
        benefit = (self._levels @ free) ** 2 / ((free**2).sum(axis=0) + 1e-6)
        best = int(np.where(benefit > _CLEAR, benefit + self._favour, 0).argmax())
        return best if benefit[best] > _CLEAR else None

    def _counts(self, one: int, sizes: dict[int, float]) -> bool:
        if self._kinds[one] == "drift":
            return bool(np.ptp(self.course(sizes, "drift")) >= _LEAST_DRIFT[self.spans_series])
        if self._kinds[one] == "stray":
            return abs(sizes[one]) >= _LEAST_STEP[True]
        runs = self.course(dict.fromkeys(sizes, 1.0), "step")
        after = runs[self._shapes[:, one].argmax()]
        is_shown = bool(np.isin([after - 1, after], runs[self._unweighted]).all())
        return abs(sizes[one]) >= _LEAST_STEP[is_shown]


def _without_scheme(table: Array, noise: Array, gradients: Gradients) -> Array:
    """Scale columns (N, K) to unit noise, and take out what b-value and direction explain."""
    rows = []
    for shell in gradients.counts():
        members = gradients.shells == shell
        own = gradients.pick(members)
        terms = tensor_terms(own.directions) * (own.bvals / max(shell, 1))[:, None]
        # A shell's level is free, and so is its fall with b where b varies within it.
        off = (own.bvals - shell) / 1000
        design = np.column_stack([1e3 + 0 * off, 10 * off, off**2, _BY_DIRECTION * terms])
        left, values, _ = np.linalg.svd(design / noise[members, None], full_matrices=False)
        scaled = table[members] / noise[members, None]
        rows.append(scaled - (left * (1 - 1 / np.hypot(1, values))) @ (left.T @ scaled))
    return np.concatenate(rows)


def _on_steps(
    runs: list[Array], steps: Array, logs: Array, unweighted: Mask, numbers: Array
) -> Iterator[Finding]:
    if len(runs) == 1:
        return
    changes = ", ".join(
        f"by {np.expm1(steps[run[0]] - steps[run[0] - 1]):+.0%} at volume {numbers[run[0]]}"
        for run in runs[1:]
    )

    own = [logs[run[unweighted[run]]] for run in runs]
    if not all(map(len, own)):
        yield GAIN_UNCERTAIN.found(changes=changes)
        return
    yield GAIN_STEPS.found(changes=changes)
    contrasts = [np.ptp(np.quantile(one.mean(axis=0), (0.5, 0.95))) for one in own]
    yield from RUNS_DIFFER.test(np.ptp(contrasts))


def _on_drift(drift: Array, is_shown: bool) -> Iterator[Finding]:
    if drift.any():
        source = "unweighted" if is_shown else "weighted"
        span, farthest = float(np.ptp(drift)), np.expm1(drift[np.abs(drift).argmax()])
        advice = " Scanners drift far less: check that the bval file fits the series."
        advice *= not SIGNAL_DRIFT.is_slight(span)
        yield SIGNAL_DRIFT.found(span, drift=farthest, source=source, advice=advice)


def _on_strays(strays: Array, numbers: Array) -> Iterator[Finding]:
    if (far := np.abs(strays) > UNEVEN_SIGNAL.high).any():
        yield UNEVEN_SIGNAL.found(
            np.abs(np.expm1(strays)).max(), volumes=name_volumes(numbers[far])
        )
