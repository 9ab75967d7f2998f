"""Tell from the signal whether the lengths of the table's vectors encode the b-value."""

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.fibres import BVEC_NOT_UNIT, LENGTHS_IGNORED, LENGTHS_USED
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres._signal.model import log_signal
from bidsapp.methods.fibres._signal.volumes import sample_signal
from bidsapp.methods.fibres._table.gradients import (
    SMALL_B,
    Gradients,
    possibly_unweighted,
    tensor_terms,
)

# Tissue's log signal falls with a power of b: 1 for free water, and 0.7 to 0.9 in a brain.
_POWERS = np.linspace(0.6, 1.05, 19)
# A reading is wrong if its misfit is so many times the other's, plus _LEAST_MISFIT.
_WORSE = 2.0
# A share of the decay.
_LEAST_MISFIT = 0.01
# A tensor takes six volumes, and these must be left to judge it.
_LEAST_SPARE = 3
# Readings whose b-values differ by this root mean square give the same result.
_SAME_B = 0.02


def choose_reading(dwi: Array, table: Gradients) -> tuple[Gradients, list[Finding]]:
    """Return the table as stated or as `scaled`, whichever fits `dwi` (X, Y, Z, N)."""
    if (scaled := table.scaled) is None:
        return table, []
    directed = np.asarray(table.directions.any(axis=1))
    squares = scaled.bvals[directed] / table.bvals[directed]
    lengths = {"shortest": np.sqrt(squares.min()), "longest": np.sqrt(squares.max())}
    levels = log_signal(sample_signal(dwi, directed)[1]).mean(axis=1)
    as_stated, as_scaled = _misfits(levels, table, scaled)
    if as_stated > _WORSE * as_scaled + _LEAST_MISFIT:
        return scaled, [LENGTHS_USED.finding(is_warning=False, **lengths)]
    if as_scaled > _WORSE * as_stated + _LEAST_MISFIT or np.mean((squares - 1) ** 2) <= _SAME_B**2:
        return table, [LENGTHS_IGNORED.finding(is_warning=False, **lengths)]
    # Without an unweighted volume, the stated table would give no result at all.
    return table if possibly_unweighted(table).any() else scaled, [BVEC_NOT_UNIT.finding(**lengths)]


def _misfits(levels: Array, stated: Gradients, scaled: Gradients) -> tuple[float, float]:
    """Fit the decay from the last unweighted volume, by a power of b times a tensor."""
    is_weighted = np.minimum(stated.bvals, scaled.bvals) > SMALL_B
    weighted = np.flatnonzero(is_weighted & stated.directions.any(axis=1))
    if len(weighted) < 6 + _LEAST_SPARE:
        return 0.0, 0.0
    # A trace has no direction either, but is darker.
    is_bright = possibly_unweighted(scaled) & (levels > np.quantile(levels[weighted], 0.9))
    is_undirected = is_bright & ~scaled.directions.any(axis=1)
    anchors = np.flatnonzero(is_undirected if is_undirected.any() else is_bright)
    if not len(anchors):
        return 0.0, 0.0
    decay = (
        levels[anchors[np.maximum(np.searchsorted(anchors, weighted) - 1, 0)]] - levels[weighted]
    )
    terms = tensor_terms(stated.directions[weighted])
    residual = np.eye(len(terms)) - terms @ np.linalg.pinv(terms)

    def misfit(bvals: Array) -> float:
        # Over the mean, so that every power is judged on one scale.
        diffusivities = decay / bvals ** _POWERS[:, None]
        shares = diffusivities / (np.abs(diffusivities).mean(axis=1, keepdims=True) + 1e-30)
        return float(np.sqrt(((shares @ residual) ** 2).mean(axis=1)).min())

    return misfit(stated.bvals[weighted]), misfit(scaled.bvals[weighted])
