"""List what is void in finished output folders, to see that good scans lose nothing."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.page import table
from benchmarks.running import Row
from bidsapp.checks.micrographs import NO_CENTRE
from bidsapp.checks.tissue import NO_FLAIR, SKULL_STRIPPED
from bidsapp.dataset.finding.discovery import list_participants
from bidsapp.dataset.records import read_records
from bidsapp.stages.registry import STAGES
from bidsapp.stages.voiding import Voiding

_EXPECTED = (NO_FLAIR.code, SKULL_STRIPPED.code, NO_CENTRE.code)


def voided_rows(output_dirs: Iterable[Path]) -> list[Row]:
    """A row for each result that lacks more than a missing scalp, FLAIR or centre explains."""
    results = [result for folder in output_dirs for result in _results(folder)]
    rows = [Row(name, "; ".join(reasons)) for name, reasons in results if reasons]
    return [*rows, Row("results with voided values", f"{len(rows)} of {len(results)}")]


def _results(output_dir: Path) -> Iterator[tuple[str, list[str]]]:
    for label in list_participants(output_dir):
        records = read_records(output_dir, label)
        voiding = Voiding(records, STAGES)
        for record in (record for record in records if record.status == "done"):
            reasons = (x for x in voiding.reasons_shown(record) if x.finding.code not in _EXPECTED)
            name = f"{record.scan(output_dir).stem} {record.stage}"
            yield name, list(dict.fromkeys(f"`{x.finding.code}`: {x.words}" for x in reasons))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dirs", nargs="+", type=Path)
    print(table(voided_rows(parser.parse_args().output_dirs)))


if __name__ == "__main__":
    main()
