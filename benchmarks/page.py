"""Put a benchmark's table into its place in docs/benchmarks.md."""

import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks.figures import Figures
from benchmarks.running import Row

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_HEADS = ("Measure", "Kopfwerk", "Required", "Peer")
_PLACE = re.compile(r"(?s)(<!-- bench: ([\w-]+) -->\n).*?(<!-- end of bench -->)")


def places(page: str) -> list[str]:
    return [place[2] for place in _PLACE.finditer(page)]


def table(rows: Sequence[Row]) -> str:
    """Without the columns that are empty."""
    cells = [
        (x.measure, x.ours + " **missed**" * (x.met is False), x.required, x.peer) for x in rows
    ]
    kept = [n for n in range(len(_HEADS)) if any(row[n] for row in cells)]
    head, *body = ("| " + " | ".join(row[n] for n in kept) + " |" for row in (_HEADS, *cells))
    return "\n".join([head, "|---" * len(kept) + "|", *body])


def with_table(page: str, name: str, figures: Figures) -> str:
    if name not in places(page):
        raise ValueError(f"The page has no place for the benchmark {name}.")
    origin = f"`{name}`, at commit {figures.commit} on {figures.processor}."
    content = f"\n{table(figures.rows)}\n\n{origin}\n\n"
    return _PLACE.sub(lambda x: x[1] + content + x[3] if x[2] == name else x[0], page)
