"""The level of each volume: steps between joined runs, slow drift, and volumes that stray.

The unweighted volumes measure the gain. The weighted ones show where between those it changed.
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
    SIGNAL_UNEXPLAINED,
    UNEVEN_SIGNAL,
)
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres._signal.model import (
    CLEAR,
    Explanation,
    SignalModel,
    log_signal,
    volume_levels,
)
from bidsapp.methods.fibres._signal.volumes import name_volumes
from bidsapp.methods.fibres._table.gradients import Gradients, determines_tensor

_SAMPLES = 10_000
# The smallest step and drift that count, with unweighted volumes to show them and without, as
# natural logarithms of a ratio.
_LEAST_STEP = {True: 0.015, False: 0.08}
_LEAST_DRIFT = {True: 0.01, False: 0.04}
# BLAS may sum equal rows in different orders, and that difference is no step.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class VolumeGains:
    """Each volume's factor over the first unweighted one's, and what these consist of."""

    factors: Array
    changes: tuple[str, ...]
    findings: tuple[Finding, ...]


def find_strays(
    volumes: Array, mask: Mask, gradients: Gradients, numbers: Array
) -> tuple[Mask, list[Finding]]:
    """Choose the `volumes` (N, X, Y, Z) to keep, by their level in `mask`.

    One that strays has lost signal or has a wrong b-value, which is no gain. It is left out if
    the strays are few and the others agree. `numbers` are the volumes' places in the file.
    """
    changes, explanation = _explain(_sampled_logs(volumes, mask), gradients)
    strays, shells = changes.course(explanation.sizes, "stray"), gradients.shells
    kept = np.abs(strays) <= UNEVEN_SIGNAL.limits["off"]
    for b, count in gradients.counts().items():
        lost = int((~kept[shells == b]).sum())
        is_outvoted = lost <= max(SIGNAL_UNEXPLAINED.limits["share"] * count, count > 2)
        if not b and not is_outvoted:
            # They are scaled with the gain.
            kept[shells == b] = True
        elif not is_outvoted or b in explanation.unexplained:
            return np.ones_like(kept), [SIGNAL_UNEXPLAINED.finding(b=b)]
    if kept.all():
        return kept, []
    if not determines_tensor(gradients.directions[kept & (shells > 0)]):
        return np.ones_like(kept), [SIGNAL_UNEXPLAINED.finding(b=shells[~kept].max())]
    off, names = np.abs(np.expm1(strays[~kept])).max(), name_volumes(numbers[~kept])
    return kept, [UNEVEN_SIGNAL.finding((~kept).mean(), largest=off, volumes=names)]


def measure_gain(volumes: Array, mask: Mask, gradients: Gradients, numbers: Array) -> VolumeGains:
    """Compare `volumes` (N, X, Y, Z) in `mask`. `numbers` are their places in the file."""
    logs, unweighted = _sampled_logs(volumes, mask), gradients.shells == 0
    changes, explanation = _explain(logs, gradients)
    sizes = changes.large_enough(explanation.sizes)
    steps, drift, strays = (changes.course(sizes, kind) for kind in ("step", "drift", "stray"))
    gain = steps + drift + strays * unweighted
    runs = np.split(np.arange(len(steps)), np.flatnonzero(np.abs(np.diff(steps)) > _ROUNDING) + 1)
    findings = (
        *_on_steps(runs, steps, logs, unweighted, numbers),
        *_on_drift(drift, changes.spans_series),
    )
    kinds = ("steps",) * (len(runs) > 1) + ("drift",) * bool(drift.any())
    return VolumeGains(np.exp(gain - gain[unweighted][0]), kinds, findings)


def _sampled_logs(volumes: Array, mask: Mask) -> Array:
    voxels = np.argwhere(mask)
    return log_signal(volumes[:, *voxels[:: len(voxels) // _SAMPLES + 1].T].astype(float))


def _explain(logs: Array, gradients: Gradients) -> tuple["_Changes", Explanation]:
    levels, changes = volume_levels(logs, gradients.shells), _Changes(gradients.shells == 0)
    return changes, SignalModel(gradients).explain(
        levels, changes.shapes, favour=changes.favour, start=changes.jumps(levels)
    )


class _Changes:
    """The courses that a series' level can take by a fault, as the columns of `shapes`."""

    def __init__(self, unweighted: Mask) -> None:
        self._unweighted = unweighted
        time, places = np.linspace(0, 1, len(unweighted)), np.arange(len(unweighted))
        self.spans_series = bool(np.ptp(time[unweighted]) >= 0.5)
        # Where the levels cannot tell, a run begins with an unweighted volume, or ends with one
        # if the series does only that.
        self._is_reversed = unweighted[-1] and not unweighted[0]
        borders = np.diff(unweighted.astype(int)) == (-1 if self._is_reversed else 1)
        changes = [("step", places >= n, 0.2 * CLEAR * borders[n - 1]) for n in places[1:]]
        changes += [("stray", places == n, 0.01) for n in places]
        # Unweighted volumes at both ends are there to show drift, and begin no run.
        changes += [("drift", time, 0.8 * CLEAR * unweighted[[0, -1]].all())]
        if self.spans_series and unweighted.sum() > 3:
            changes += [("drift", 4 * time * (1 - time), 0.0)]
        self._kinds, shapes, favour = zip(*changes, strict=True)
        self.shapes, self.favour = np.array(shapes, float).T, np.array(favour)

    def jumps(self, levels: Array) -> list[int]:
        """Return the steps at which the unweighted volumes alone jump.

        One step alone may explain nothing, as for a run that lies between two of another shell.
        """
        anchors = np.flatnonzero(self._unweighted)
        places = anchors[:-1] if self._is_reversed else anchors[1:] - 1
        return list(places[np.abs(np.diff(levels[anchors])) > _LEAST_STEP[True]].tolist())

    def course(self, sizes: dict[int, float], kind: str) -> Array:
        """Sum what the changes of one kind add to each volume's level."""
        chosen = [column for column in sizes if self._kinds[column] == kind]
        return np.asarray(self.shapes[:, chosen] @ np.array([sizes[column] for column in chosen]))

    def large_enough(self, sizes: dict[int, float]) -> dict[int, float]:
        return {column: size for column, size in sizes.items() if self._counts(column, sizes)}

    def _counts(self, column: int, sizes: dict[int, float]) -> bool:
        if self._kinds[column] == "drift":
            return bool(np.ptp(self.course(sizes, "drift")) >= _LEAST_DRIFT[self.spans_series])
        if self._kinds[column] == "stray":
            return abs(sizes[column]) >= _LEAST_STEP[True]
        runs = self.course(dict.fromkeys(sizes, 1.0), "step")
        after = runs[self.shapes[:, column].argmax()]
        is_shown = bool(np.isin([after - 1, after], runs[self._unweighted]).all())
        return abs(sizes[column]) >= _LEAST_STEP[is_shown]


def _on_steps(
    runs: list[Array], steps: Array, logs: Array, unweighted: Mask, numbers: Array
) -> Iterator[Finding]:
    if len(runs) == 1:
        return
    changes = ", ".join(
        f"by {np.expm1(steps[run[0]] - steps[run[0] - 1]):+.0%} at volume {numbers[run[0]]}"
        for run in runs[1:]
    )

    b0_logs = [logs[run[unweighted[run]]] for run in runs]
    if not all(map(len, b0_logs)):
        yield GAIN_UNCERTAIN.finding(changes=changes)
        return
    yield GAIN_STEPS.finding(changes=changes)
    contrasts = [np.ptp(np.quantile(run_logs.mean(axis=0), (0.5, 0.95))) for run_logs in b0_logs]
    yield from RUNS_DIFFER.test(np.ptp(contrasts))


def _on_drift(drift: Array, is_shown: bool) -> Iterator[Finding]:
    if drift.any():
        source = "unweighted" if is_shown else "weighted"
        span, farthest = float(np.ptp(drift)), np.expm1(drift[np.abs(drift).argmax()])
        advice = " Scanners drift far less: check that the bval file fits the series."
        advice *= not SIGNAL_DRIFT.is_slight(span)
        yield SIGNAL_DRIFT.finding(span, drift=farthest, source=source, advice=advice)
