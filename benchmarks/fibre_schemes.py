"""The fibres stage's peaks under awkward gradient tables, and with one shell or two."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import fibre_measures as measures
from benchmarks.running import Row, at_most, read_reference
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.fibres import FibreResult, FibreSettings
from bidsapp.methods.fibres._models.harmonics import spread_directions
from bidsapp.methods.fibres._table.gradients import tensor_terms
from bidsapp.phantoms.artefacts import add_rician_noise
from bidsapp.phantoms.fibres import SimulatedSeries
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.grid import Volume

_STILL = FibreSettings(motion_correction=False)


def schemes(work_dir: Path) -> list[Row]:
    rng, real = np.random.default_rng(0), measures.read_series("sub-canon_acq-good")
    bunches = unit_rows(spread_directions(8).repeat(4, axis=0) + rng.normal(0, 0.05, (32, 3)))
    tables = {
        "32 even directions": (np.full(32, 1400), spread_directions(32)),
        "b from 300 to 2500": (rng.permutation(np.linspace(300, 2500, 32)), spread_directions(32)),
        "eight bunches": (np.full(32, 1400), bunches),
    }
    fits = {name: measures.fit(_rescanned(real, *table), _STILL) for name, table in tables.items()}
    rows = []
    for name, fibres in (
        {"bunched": measures.fit(measures.read_series("sub-bunched"))} | fits
    ).items():
        strong = fibres.fa > 0.5
        apart = measures.degrees_between(fibres.peaks[strong, 0], fibres.principal[strong])
        model = f"order {fibres.order}" if fibres.order else "tensor"
        rows.append(
            at_most(
                f"{name} ({model}): first peak from the tensor's, degrees",
                float(np.median(apart)),
                10,
            )
        )
    for number in (0, 1):
        both, *single = (
            halves_apart(number, shells) for shells in ((1000, 2000), (2000,), (1000,))
        )
        for k, name in enumerate(("median", "mean")):
            rows.append(
                Row(
                    f"shells, slice {number}: {name} degrees between halves (peer: b 2000; b 1000)",
                    f"{both[k]:.2f}",
                    "< peer",
                    both[k] < min(errors[k] for errors in single),
                    "; ".join(f"{errors[k]:.2f}" for errors in single),
                )
            )
    return rows


def halves_apart(number: int, shells: tuple[int, ...]) -> tuple[float, float]:
    """From each half's peaks to the other's nearest, where FA exceeds 0.3: the median and mean."""
    series = measures.read_series("sub-shells")
    brain = read_reference("shells", "brain_mask")[:, :, number] > 0
    # Thrice the one slice, since the mask needs some thickness.
    data = series.dwi.data[:, :, [number] * 3]

    def fit(chosen: Mask) -> FibreResult:
        dwi = Volume(data[..., chosen], replace(series.dwi.grid, shape=data.shape[:3]))
        part = replace(
            series, dwi=dwi, bvals=series.bvals[chosen], directions=series.directions[chosen]
        )
        return measures.fit(part, replace(_STILL, model="csd", fa_stop=0))

    white = brain & (fit(series.bvals >= 0).fa[:, :, 1] > 0.3)
    is_first = np.zeros(len(series.bvals), bool)
    for b in (0, 1000, 2000):
        is_first[series.bvals == b] = _even_half(series.directions[series.bvals == b])
    used = np.isin(series.bvals, (0, *shells))
    first, other = (fit(used & half).peaks[:, :, 1][white] for half in (is_first, ~is_first))
    apart = np.concatenate(
        [_to_nearest(a[:, rank], b) for a, b in ((first, other), (other, first)) for rank in (0, 1)]
    )
    return float(np.median(apart)), float(apart.mean())


def _to_nearest(peaks: Array, others: Array) -> Array:
    angles = [measures.degrees_between(peaks, others[:, rank]) for rank in (0, 1)]
    return np.asarray(np.minimum(*angles)[peaks.any(axis=1)])


def _even_half(directions: Array) -> Mask:
    """The halves take turns to pick the direction that lies furthest from their own."""
    owner, closeness = np.full(len(directions), -1), (directions @ directions.T) ** 8
    for turn in range(len(directions)):
        crowding = closeness[:, owner == turn % 2].sum(axis=1)
        owner[np.where(owner < 0, crowding, np.inf).argmin()] = turn % 2
    return np.asarray(owner == 0)


def _rescanned(series: SimulatedSeries, bvals: Array, directions: Array) -> SimulatedSeries:
    """What the tensors of a real series give under another table, at an SNR of 25."""
    b0 = np.maximum(series.dwi.data[..., :1], 1)
    decay = -np.log(np.clip(series.dwi.data[..., 1:] / b0, 0.01, 1))
    tensors = decay @ np.linalg.pinv(series.bvals[1:, None] * tensor_terms(series.directions[1:])).T
    bvals, directions = np.r_[0, bvals], np.vstack([np.zeros(3), directions])
    signal = b0 * np.exp(-np.maximum(tensors @ (bvals[:, None] * tensor_terms(directions)).T, 0))
    noisy = add_rician_noise(signal, np.median(b0[b0 > b0.mean()]) / 25, np.random.default_rng(0))
    return SimulatedSeries(Volume(noisy, series.dwi.grid), bvals, directions, series.shares)
