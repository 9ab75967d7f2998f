"""The repairs of a diffusion series: on clean data, which they must leave alone, and on faults."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path

import numpy as np

from benchmarks import fibre_measures as measures
from benchmarks.fibre_tissues import ORDERS, TISSUES, resolved_at_40_degrees, simulate_tissue
from benchmarks.running import Row, at_least, at_most
from bidsapp.compute.arrays import Array
from bidsapp.methods.fibres import FibreResult, FibreSettings, world_directions
from bidsapp.phantoms.fibres import SimulatedSeries
from bidsapp.volume.grid import Volume

_TENSOR = FibreSettings(model="tensor")
_BRAINS = ("canon_acq-good", "clean", "fused_dir-AP", "fused_dir-PA", "sagittal")
_SLABS = ("bunched", "shells", "fibercup")
_SCHEMES = (
    [0] + [1000] * 6,
    [0] + [1000] * 12,
    [0] + [2500] * 20,
    [0] + [1000] * 32 + [0],
    [0] + [3000] * 64,
    ([0] + [1000, 2000, 3000] * 5) * 4,
    [0] + [700] * 15 + [2800] * 40,
)
_SEEDS_AND_SNRS = (0, 35), (5, 15), (6, 80)
_OF_VOLUMES = {
    *("gain_steps", "gain_uncertain", "signal_drift", "uneven_signal", "signal_unexplained"),
    *("trace_volumes", "unknown_volumes", "b0_relabelled", "gradients_repaired"),
}


def repairs(work_dir: Path) -> list[Row]:
    block = measures.fit(simulate_tissue("crossings", np.r_[0, [3000] * 64]))
    name = "Bundles that share a direction: crossings at 40° resolved"
    real = {stem: measures.read_series(f"sub-{stem}") for stem in (*_BRAINS, *_SLABS)}
    return [
        at_least(name, resolved_at_40_degrees(block), 0.9),
        *_clean_tissues(),
        _reordered(list(real.values())),
        *_wrong_tables([real[stem] for stem in (*_BRAINS, "bunched")]),
        *_planted([real[stem] for stem in _BRAINS]),
    ]


def _codes(fibres: FibreResult) -> set[str]:
    return {finding.code for finding in fibres.findings}


def _clean_tissues() -> Iterator[Row]:
    for tissue in TISSUES:
        fits = (
            measures.fit(
                simulate_tissue(tissue, np.array(bvals), order, snr=snr, seed=seed), _TENSOR
            )
            for bvals, order, (seed, snr) in product(_SCHEMES, ORDERS, _SEEDS_AND_SNRS)
        )
        changed = [bool(_codes(fibres) & {*_OF_VOLUMES, "slices_replaced"}) for fibres in fits]
        yield Row(
            f"Clean {tissue}: repaired, of {len(changed)}", str(sum(changed)), "0", not any(changed)
        )


def _reordered(scans: list[SimulatedSeries]) -> Row:
    """Sorting the weighted volumes by a component makes anisotropy look like drift or steps."""
    changed = []
    for series, axis in product(scans, range(3)):
        order, weighted = np.arange(len(series.bvals)), np.flatnonzero(series.bvals > 50)
        order[weighted] = weighted[np.argsort(np.abs(series.directions[weighted, axis]))]
        dwi = Volume(series.dwi.data[..., order], series.dwi.grid)
        table = {"bvals": series.bvals[order], "directions": series.directions[order]}
        changed.append(
            bool(_codes(measures.fit(replace(series, dwi=dwi, **table), _TENSOR)) & _OF_VOLUMES)
        )
    name = f"Real scans sorted by direction: volumes or table repaired, of {len(changed)}"
    return Row(name, str(sum(changed)), "0", not any(changed))


def _wrong_tables(scans: list[SimulatedSeries]) -> Iterator[Row]:
    _, *changes = (
        np.diag([1, *signs]) @ np.eye(3)[list(order)]
        for order, signs in product(permutations(range(3)), product((1, -1), repeat=2))
    )
    errors = []
    for series in scans:
        right = measures.fit(series, _TENSOR)
        axes, strong = world_directions(np.eye(3), right.voxel_to_world), right.fa > 0.4
        for change in changes:
            directions = series.directions @ axes.T @ change @ axes
            fibres = measures.fit(replace(series, directions=directions), _TENSOR)
            apart = measures.degrees_between(fibres.principal[strong], right.principal[strong])
            errors.append(float(np.median(apart)))
    yield at_most(f"{len(errors)} wrong tables of real scans: the worst, degrees", max(errors), 0.5)


def _planted(scans: list[SimulatedSeries]) -> Iterator[Row]:
    rng, errors = np.random.default_rng(1), dict[str, list[float]]()
    for series in scans:
        clean = measures.fit(series, _TENSOR)
        for name, gain in _faults(series, clean, rng).items():
            dwi = Volume(series.dwi.data * gain.astype(np.float32), series.dwi.grid)
            fibres = measures.fit(replace(series, dwi=dwi), _TENSOR)
            off = (fibres.checks[key] / clean.checks[key] - 1 for key in ("median_fa", "median_md"))
            errors.setdefault(name, []).append(100 * max(map(abs, off)))
    for name, values in errors.items():
        each = ", ".join(f"{value:.1f}" for value in values)
        yield Row(f"{name}: the larger error of FA and MD, %", each, "≤ 5", max(values) <= 5)


def _faults(
    series: SimulatedSeries, clean: FibreResult, rng: np.random.Generator
) -> dict[str, Array]:
    places, areas = np.arange(len(series.bvals)), clean.mask.sum(axis=(0, 1))
    middle = rng.choice(places[3:-2])
    is_dark = rng.random((len(areas), len(places))) < 0.03
    is_dark &= np.outer(areas > 0.4 * areas.max(), series.bvals > 50)
    return {
        "A step of 15 %": np.where(places < middle, 1, 1.15),
        "A drift of 10 %": np.linspace(1, 0.9, len(places)),
        "A volume at 75 %": np.where(places == middle, 0.75, 1),
        "An empty volume": np.where(places == middle, 0, 1),
        "3 % of the slices at half": np.where(is_dark, 0.5, 1),
    }
