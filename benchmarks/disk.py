"""The size of one T1w's outputs."""

from pathlib import Path

from benchmarks.running import DATA, Row, at_most, run_kopfwerk


def one_t1w(work_dir: Path) -> list[Row]:
    sizes_mb = {}
    for outputs in ("all", "minimal"):
        options = ("--stages", "spectrum", "head", "--outputs", outputs)
        run_kopfwerk(DATA / "heads", work_dir / outputs, "aomic", options=options)
        files = (path for path in (work_dir / outputs).rglob("*") if path.is_file())
        sizes_mb[outputs] = [path.stat().st_size / 1e6 for path in files]
    return [
        Row("All outputs: MB; files", f"{sum(sizes_mb['all']):.1f}; {len(sizes_mb['all'])}"),
        at_most("With `--outputs minimal`: MB", sum(sizes_mb["minimal"]), 25),
        at_most("With `--outputs minimal`: files", len(sizes_mb["minimal"]), 40),
    ]
