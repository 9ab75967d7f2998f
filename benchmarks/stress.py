"""Degrade the public heads, and count the results that are neither close nor n/a.

Each case is kept in a file, so a run can be stopped, shared out by heads and taken up again.
"""

import argparse
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import stress_errors
from benchmarks.page import table
from benchmarks.running import Row
from benchmarks.stress_cases import (
    CALIBRATION,
    HEADS,
    RESCANS,
    STRENGTHS,
    TIERS,
    Case,
    Record,
    read_case,
    run_case,
    voids_of,
)

_SAMPLE, _LEAST_CASES = 96, 60
_MOST_NEEDLESS_SHARE = 0.2
_VOLUMES, _THICKNESS = ("gm_ml", "wm_ml", "csf_ml", "tiv_ml"), "thickness_mm"
_CLOSE_VOLUME_SHARE, _CLOSE_THICKNESS_MM = 0.03, 0.1
# What these take away is no random error.
_REMOVALS = ("crop", "strip")

Pair = tuple[Record, Record]


def stress(work_dir: Path) -> list[Row]:
    """A sample, since all cases take most of a day."""
    rescans = (case for case in all_cases() if case.kind == "clean")
    run(chain(islice(all_cases(), _SAMPLE), rescans), work_dir)
    return stress_rows(work_dir)


def all_cases() -> Iterator[Case]:
    """In rounds of every kind, with heads and strengths taking turns, so any start is a sample."""
    for heads in TIERS:
        for turn in range(len(heads) * max(map(len, STRENGTHS.values()))):
            cycle, place = divmod(turn, len(heads))
            for number, (kind, strengths) in enumerate(STRENGTHS.items()):
                if cycle < len(strengths):
                    strength = strengths[(-1 - place - cycle - number // 4) % len(strengths)]
                    yield Case(heads[(number + place) % len(heads)], kind, strength)
    for people in RESCANS.values():
        yield from (Case(f"{person}_ses-{number}") for person in people for number in (1, 2))


def run(cases: Iterator[Case], work_dir: Path) -> None:
    work_dir.mkdir(parents=True, exist_ok=True)
    for case in cases:
        run_case(Case(case.head), work_dir)
        print(*case, *sorted(void_values(run_case(case, work_dir))), flush=True)


def void_values(record: Record) -> set[str]:
    """Of the four volumes and the mean thickness. What a stage refused has no value either."""
    if "volumes" not in record:
        return {*_VOLUMES, _THICKNESS}
    voids = voids_of(record)
    has_thickness = "cortex" in record and not voids.has(f"cortex.{_THICKNESS}")
    void = {key for key in _VOLUMES if voids.has(f"tissue.{key}")}
    return void if has_thickness else {*void, _THICKNESS}


def close_values(clean: Record, record: Record) -> set[str]:
    """By the raw values, whether they are void or not."""
    close = {
        key
        for key, value in record.get("volumes", {}).items()
        if abs(value / clean["volumes"][key] - 1) <= _CLOSE_VOLUME_SHARE
    }
    if "cortex" in record and "cortex" in clean:
        change_mm = abs(_mean_thickness_mm(record) - _mean_thickness_mm(clean))
        close |= {_THICKNESS} if change_mm <= _CLOSE_THICKNESS_MM else set()
    return close


class Verdict(NamedTuple):
    """A value that the clean scan lacks has nothing to be close to, and is in none of these."""

    name: str
    head: str
    kind: str
    void: set[str]
    far: set[str]

    @classmethod
    def of(cls, clean: Record, record: Record) -> "Verdict":
        compared = {*_VOLUMES, _THICKNESS} - void_values(clean)
        void, far = void_values(record) & compared, compared - close_values(clean, record)
        return cls(_name(record), record["head"], record["kind"], void, far)

    @property
    def is_wrong(self) -> bool:
        return bool(self.far - self.void)


def finished_pairs(work_dir: Path) -> list[Pair]:
    """The clean and the degraded record of each case that has run."""
    cases = (case for case in all_cases() if case.kind != "clean" and case.path(work_dir).exists())
    return [(read_case(Case(case.head), work_dir), read_case(case, work_dir)) for case in cases]


def stress_rows(work_dir: Path) -> list[Row]:
    pairs = finished_pairs(work_dir)
    verdicts, rows = [Verdict.of(*pair) for pair in pairs], []
    for kind in STRENGTHS:
        if of_kind := [verdict for verdict in verdicts if verdict.kind == kind]:
            voided, wrong = (
                sum(bool(verdict.void) for verdict in of_kind),
                sum(verdict.is_wrong for verdict in of_kind),
            )
            counts = (
                f"{len(of_kind)}; {sum(not verdict.far for verdict in of_kind)}; {voided}; {wrong}"
            )
            rows.append(Row(f"{kind}: cases; close; voided; wrong", counts))
    samples = {
        "calibrated on": [verdict for verdict in verdicts if verdict.head in CALIBRATION],
        "kept aside": [verdict for verdict in verdicts if verdict.head not in CALIBRATION],
    }
    for sample, of_kind in samples.items():
        rows += (row._replace(required="", met=None) for row in _verdict_rows(sample, of_kind))
    rows.append(Row("cases", str(len(pairs)), f"≥ {_LEAST_CASES}", len(pairs) >= _LEAST_CASES))
    return [*rows, *_verdict_rows("all", verdicts), *_error_rows(pairs, work_dir)]


def _verdict_rows(sample: str, verdicts: Sequence[Verdict]) -> Iterator[Row]:
    wrong = [f"{x.name} ({', '.join(sorted(x.far - x.void))})" for x in verdicts if x.is_wrong]
    shown = "; ".join([str(len(wrong)), *wrong])
    yield Row(f"{sample}: wrong in {len(verdicts)} cases", shown, "0", not wrong)
    voided = [verdict for verdict in verdicts if verdict.void]
    needless = sum(not verdict.far for verdict in voided)
    yield Row(
        f"{sample}: voided cases that would have been close",
        f"{needless} of {len(voided)}",
        "≤ a fifth",
        needless <= _MOST_NEEDLESS_SHARE * len(voided),
    )
    values = f"{sum(len(x.void - x.far) for x in voided)} of {sum(len(x.void) for x in voided)}"
    yield Row(f"{sample}: voided values that would have been close", values)


def _error_rows(pairs: Sequence[Pair], work_dir: Path) -> Iterator[Row]:
    samples = {
        "degraded, calibrated on": _with_random_error(pairs, CALIBRATION),
        "degraded, kept aside": _with_random_error(pairs, set(HEADS) - set(CALIBRATION)),
    }
    for sample, people in RESCANS.items():
        sessions = ([Case(f"{person}_ses-{number}") for number in (1, 2)] for person in people)
        samples[sample] = [
            (read_case(first, work_dir), read_case(second, work_dir))
            for first, second in sessions
            if first.path(work_dir).exists() and second.path(work_dir).exists()
        ]
    for sample, of_sample in samples.items():
        for measure, changes in stress_errors.by_measure(of_sample).items():
            percent = 100 * np.mean([change.over_error <= 2 for change in changes])
            label = f"{sample}: % of {len(changes)} regions within twice `{measure}`"
            yield Row(label, f"{percent:.1f}", "90 to 99", bool(90 <= percent <= 99))


def _with_random_error(pairs: Sequence[Pair], heads: Sequence[str] | set[str]) -> list[Pair]:
    return [
        (clean, record)
        for clean, record in pairs
        if record["head"] in heads and record["kind"] not in _REMOVALS and "refusal" not in record
    ]


def _mean_thickness_mm(record: Record) -> float:
    rows = record["cortex"].values()
    thickness_mm, area_mm2 = ([row[key] for row in rows] for key in ("thickness_mm", "area_mm2"))
    return float(np.average(thickness_mm, weights=area_mm2))


def _name(record: Record) -> str:
    return f"{record['head']} {record['kind']} {record['strength']:g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("run", "report", "fit"))
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--heads", nargs="+", help="run only these")
    arguments = parser.parse_args()
    if arguments.action == "fit":
        pairs = _with_random_error(finished_pairs(arguments.work_dir), CALIBRATION)
        for measure, changes in stress_errors.by_measure(pairs).items():
            print(measure, *(fitted.round(4).tolist() for fitted in stress_errors.fit(changes)))
        return
    if arguments.action == "run":
        wanted = (case for case in all_cases() if case.head in (arguments.heads or [case.head]))
        run(wanted, arguments.work_dir)
    print(table(stress_rows(arguments.work_dir)))


if __name__ == "__main__":
    main()
