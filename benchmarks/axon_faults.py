"""The length of axons in spoilt confocal stacks: within 10 %, or n/a."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import axon_measures as measures
from benchmarks.running import Row, at_most
from bidsapp.checks.axons import CHECKS
from bidsapp.checks.measures import DEPTH, LENGTHS
from bidsapp.compute.arrays import Array
from bidsapp.methods.axons import AxonResult
from bidsapp.phantoms.confocal import FAULTS, simulate_arbor, with_specks

_MOST_PERCENT = 10
# The method was tuned on other sizes, densities and seeds. One limit of n/a was set on these.
_SPECKLES = {
    "fine dense specks": partial(with_specks, sigma_um=0.35, apart_um=2.5, height=35, share=0.25),
    "sparse specks": partial(with_specks, sigma_um=0.45, apart_um=7, height=45, share=0.4),
    "specks throughout": partial(with_specks, sigma_um=0.4, apart_um=4, height=50),
    "a clump of specks": partial(with_specks, sigma_um=0.5, apart_um=3.5, height=50, share=0.02),
    "coarse specks": partial(with_specks, sigma_um=0.8, apart_um=5, height=40, share=0.15),
    "bright specks": partial(with_specks, sigma_um=0.4, apart_um=5, height=180, share=0.25),
    "a detector's specks": partial(
        with_specks, sigma_um=0.25, apart_um=1.8, height=70, share=0.35, is_blurred_in_depth=False
    ),
}
_ARBOR_SEEDS = (10, 11)


class _Result(NamedTuple):
    """The worst error of a stack's lengths, and of those that are not n/a if there are any."""

    error_percent: float
    given_percent: float | None

    def __str__(self) -> str:
        if self.given_percent is None:
            return f"n/a ({self.error_percent:+.0f})"
        return f"{self.given_percent:+.1f}"


def faults(work_dir: Path) -> list[Row]:
    """Spoil the traced stacks, two simulated arbors and an empty stack in each way."""
    stacks = {label: measures.fly_stack(label) for label in (*measures.TUNED, *measures.UNTUNED)}
    clean = {label: measures.trace_confocal(stack) for label, stack in stacks.items()}
    least_um = min(axons.traces.length_um for axons in clean.values())
    arbors = [simulate_arbor(seed=seed) for seed in _ARBOR_SEEDS]
    results = [_of_fly(axons, label, axons) for label, axons in clean.items()]
    rows = [_row(f"clean: worst error of {', '.join(stacks)}, %", results)]
    spoilers: dict[str, Callable[[Array, np.random.Generator], Array]] = {**FAULTS, **_SPECKLES}
    for name, spoil in spoilers.items():
        rng = partial(np.random.default_rng, 7 if name in _SPECKLES else 1)
        flies = [
            _of_fly(measures.trace_confocal(spoil(stack, rng())), label, clean[label])
            for label, stack in stacks.items()
        ]
        rows.append(_row(f"{name}: the same", flies))
        results += flies
        if name in _SPECKLES:
            simulated = [
                _of_arbor(measures.trace_confocal(spoil(arbor.image, rng())), arbor.segments_um)
                for arbor in arbors
            ]
            rows.append(_row(f"{name}: two simulated arbors", simulated))
            results += simulated
        alone = measures.trace_confocal(spoil(0 * stacks["fly1"], np.random.default_rng(2)))
        percent = 100 * measures.length_of(measures.segments_of(alone)) / least_um
        result = _judged(alone, [percent], percent)
        rows.append(_row(f"{name} alone: % of the least length", [result], 2))
    right = [result for result in results if abs(result.error_percent) <= _MOST_PERCENT]
    voided = sum(result.given_percent is None for result in right)
    return [
        *rows,
        Row(
            "Results in all, within 10 %, and n/a though within",
            f"{len(results)}, {len(right)}, {voided}",
        ),
        at_most("Right results that are n/a, %", 100 * voided / len(right), 25),
    ]


def _row(name: str, results: list[_Result], most_percent: float = _MOST_PERCENT) -> Row:
    is_met = all(abs(result.given_percent or 0) <= most_percent for result in results)
    return Row(name, ", ".join(map(str, results)), f"≤ {most_percent}, or n/a", is_met)


def _of_fly(axons: AxonResult, label: str, clean: AxonResult) -> _Result:
    if not axons.traces.length_um:
        return _judged(axons, [-100], -100)
    scores = measures.against_segments(measures.segments_of(axons), label)
    in_plane = [scores["plane"]]
    if label in measures.PARTLY_TRACED:
        # False traces far from the tracing must count too.
        in_plane.append(100 * (axons.traces.length_um / clean.traces.length_um - 1))
    return _judged(axons, in_plane, scores["depth"])


def _of_arbor(axons: AxonResult, true_um: Array) -> _Result:
    traced_um = measures.segments_of(axons)
    plane, depth = (
        100 * (measures.length_of(traced_um[..., :n]) / measures.length_of(true_um[..., :n]) - 1)
        for n in (2, 3)
    )
    return _judged(axons, [plane], depth)


def _judged(axons: AxonResult, in_plane: list[float], in_depth: float) -> _Result:
    voided = [values for finding in axons.findings for values in CHECKS.voiding(finding)]
    errors = [*in_plane, in_depth]
    given = [] if LENGTHS in voided else in_plane if DEPTH in voided else errors
    return _Result(max(errors, key=abs), max(given, key=abs, default=None))
