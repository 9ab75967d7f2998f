"""Recognise the maps that scanners compute from a series and store among its volumes."""

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres._table.gradients import Gradients, determines_tensor, tensor_terms

TRACE = "a trace image"
# A map and our own version of it share even their noise. FA agrees least, as fits differ.
_LEAST_CORRELATION = 0.8
# So much nearer must a volume lie to a map than to any measurement. A repeat can lie twice as near
# to a mean as to its twin, by noise alone.
_NEARER = 3.0
# Scanners set a map to zero where the signal is weak. At least this share must be left.
_LEAST_FILLED = 0.3


class DerivedMaps:
    """Our own versions of those maps, from the `signal` (N, V) of volumes with a direction.

    Ranks are compared, so a map's scale and offset do not matter.
    """

    def __init__(self, signal: Array, gradients: Gradients) -> None:
        self._logs, self._gradients = np.log(signal), gradients
        shells = [gradients.shells == b for b in gradients.counts()]
        # Three directions give a trace.
        self._traces = [
            self._logs[members].mean(axis=0) for members in shells if members.sum() >= 3
        ]
        self._groups = [shell for shell in shells if determines_tensor(gradients.directions[shell])]
        if len(shells) > 1:
            self._groups.append(np.ones(len(signal), bool))

    def recognise(
        self, signal: Array, unweighted: Array, as_measured: Array | float = 0.0
    ) -> list[tuple[str | None, float]]:
        """For volumes (K, V), name the map that each is, or None, with its correlation.

        A map must explain a volume far better than the `unweighted` image does, and than the
        signal's model does, with whose prediction it correlates `as_measured` (K,).
        """
        maps = [(TRACE, trace) for trace in self._traces]
        for members in self._groups:
            group = self._gradients.pick(members)
            decay = np.log(unweighted) - self._logs[members]
            diffusivity = decay.sum(axis=0) / group.bvals.sum()
            maps += [
                ("an ADC map", diffusivity),
                ("an exponential ADC map", -diffusivity),
                ("an FA map", _anisotropy(decay, group)),
            ]
        models = np.array([unweighted, *(image for _, image in maps)])
        kinds: list[tuple[str | None, float]] = []
        for volume, measured in zip(signal, np.broadcast_to(as_measured, len(signal)), strict=True):
            filled = volume > volume.min()
            filled |= filled.mean() < _LEAST_FILLED
            as_repeat, *as_maps = rank_correlations(volume[None, filled], models[:, filled])[0]
            matches = [
                (name, value)
                for (name, _), value in zip(maps, as_maps, strict=True)
                if value >= _LEAST_CORRELATION
                and _NEARER * (1 - value) < 1 - max(as_repeat, measured)
            ]
            kinds.append(max(matches, key=lambda match: match[1], default=(None, 0.0)))
        return kinds


def _centred_ranks(values: Array) -> Array:
    """Rank the values about 0.

    Ties share their mean. Importing scipy.stats for this would add a second to every run.
    """
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts + len(values)) / 2)[places])


def rank_correlations(rows: Array, others: Array) -> Array:
    """Compute Spearman's correlation between all rows (K, V) and (M, V), and 0 for a constant
    one.
    """
    first, second = (
        np.reshape(list(map(_centred_ranks, values)), values.shape) for values in (rows, others)
    )
    lengths = np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))
    return np.asarray(first @ second.T / np.maximum(lengths, 1))


def _anisotropy(decay: Array, gradients: Gradients) -> Array:
    """A measure that rises and falls with FA, from a plain fit of the tensor."""
    design = gradients.bvals[:, None] * tensor_terms(gradients.directions)
    xx, xy, xz, yy, yz, zz = np.linalg.pinv(design) @ decay
    squares = xx**2 + yy**2 + zz**2 + (xy**2 + xz**2 + yz**2) / 2
    return np.asarray(-((xx + yy + zz) ** 2) / np.maximum(squares, 1e-30))
