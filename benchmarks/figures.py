"""Store each benchmark's figures with their commit, and find those that have got worse."""

import json
import platform
import re
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks.running import Row

FOLDER = Path(__file__).parent / "figures"
# Shares of the stored value by which a figure may move on another processor. Scores such as Dice
# lie near 1, and errors near 0.
_SLACK = {"higher": 0.002, "lower": 0.05}
# On a shared machine, the same run can take half as long again.
_TIMED_SLACK = 1 / 3
# The tables' last decimal, below which an error is rounding
_RESOLUTION = 0.001


class Figures(NamedTuple):
    """One run of a benchmark."""

    commit: str
    processor: str
    rows: list[Row]


def measured_here(rows: Sequence[Row]) -> Figures:
    """Attach this processor and commit. A commit with uncommitted source ends in ``+``."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(
            ["git", *arguments], cwd=FOLDER.parents[1], text=True
        ).strip()

    is_edited = bool(git("status", "--porcelain", "bidsapp", "templates"))
    return Figures(git("rev-parse", "--short", "HEAD") + "+" * is_edited, _processor(), list(rows))


def read(name: str) -> Figures | None:
    """Read a benchmark's stored figures. A new one has none."""
    if not (path := FOLDER / f"{name}.json").is_file():
        return None
    stored = json.loads(path.read_text(encoding="utf-8"))
    return Figures(stored["commit"], stored["processor"], [Row(**row) for row in stored["rows"]])


def write(name: str, figures: Figures) -> None:
    """Store them with one row on each line, so that a diff shows which figures moved."""
    defaults = Row._field_defaults.items()
    fields = (
        dict(item for item in row._asdict().items() if item not in defaults) for row in figures.rows
    )
    # `met` may be a boolean of NumPy's, which JSON lacks.
    rows = ",\n".join(json.dumps(row, ensure_ascii=False, default=bool) for row in fields)
    head = f'"commit": "{figures.commit}", "processor": {json.dumps(figures.processor)}'
    (FOLDER / f"{name}.json").write_text(f'{{{head}, "rows": [\n{rows}\n]}}\n', encoding="utf-8")


def regressions(stored: Sequence[Row], rows: Sequence[Row], *, is_timed: bool) -> Iterator[str]:
    """Name each figure that has moved the wrong way, or no longer meets its requirement."""
    before = {row.measure: row for row in stored}
    for row in (row for row in rows if row.measure in before):
        old = before[row.measure]
        is_worse = bool(old.met and row.met is False)
        if old.value is not None and row.value is not None:
            loss = old.value - row.value if row.better == "higher" else row.value - old.value
            share = _TIMED_SLACK if is_timed or "seconds" in row.measure else _SLACK[row.better]
            is_worse |= not loss <= max(share * abs(old.value), _RESOLUTION)
        if is_worse:
            yield f"{row.measure}: {row.ours}, after {old.ours}"


def _processor() -> str:
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return model[1].strip()
    return platform.machine()
