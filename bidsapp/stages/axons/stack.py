"""Stack the PinWheels of an animal's sections, from their records, whenever its report is made."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.dataset.writing.ledger import Ledger
from bidsapp.methods.axons import half_contour_um
from bidsapp.stages.axons import PINWHEEL, SIZES, STACK, has_wheel, wheel_of
from bidsapp.stages.axons.figures import draw_stack


def summarise(records: Sequence[Record], ledger: Ledger) -> list[dict[str, Any]]:
    """Stack the sections whose names differ only in the sample, for the report and as a table."""
    stacks: dict[PurePosixPath, list[Record]] = {}
    for record in records:
        scan = record.scan(ledger.output_dir)
        name = scan.relative.with_name(f"{scan.name.stem('sample')}_micr")
        sections = stacks.setdefault(name, [])
        if record.status == "done" and has_wheel(record.details):
            sections.append(record)
    summaries = []
    for name, sections in stacks.items():
        wheels = {wheel_of(section.details) for section in sections}
        if len(sections) > 1 and len(wheels) == 1:
            summaries.append(_write_stack(name, sections, ledger))
    return summaries


def _write_stack(name: PurePosixPath, sections: list[Record], ledger: Ledger) -> dict[str, Any]:
    has_depths = all(section.details["depth_um"] is not None for section in sections)
    sections.sort(
        key=lambda section: (section.details["depth_um"] if has_depths else 0, section.source)
    )
    length_um, area_um2 = (
        np.array([section.details[f"cell_{key}"] for section in sections]) for key in SIZES
    )
    settings = sections[0].details["settings"]
    ring_um, _, share = wheel_of(sections[0].details)
    contours_um = half_contour_um(length_um, ring_um, share)[0]
    scans = [section.scan(ledger.output_dir) for section in sections]
    sources = [f"bids::{scan.beside(PINWHEEL.name)}" for scan in scans]
    whole = Scan(ledger.output_dir, name)
    rows = (
        (
            scans[n].name.entities.get("sample"),
            sections[n].details["depth_um"],
            ring,
            sector,
            length_um[n, ring, sector],
            area_um2[n, ring, sector],
            contours_um[n, sector],
        )
        for n, ring, sector in np.ndindex(length_um.shape)
    )
    DerivativeWriter(ledger, whole, [STACK], settings, sources).table(STACK, rows)
    depths = [
        section.details["depth_um"] if has_depths else n for n, section in enumerate(sections)
    ]
    picture = draw_stack(depths, contours_um, "Depth, µm" if has_depths else "Section, by name")
    return {
        "title": f"{name.name.removesuffix('_micr')}: {len(sections)} sections",
        "caption": f"{100 - 100 * share:g} % of the length lies outside this surface, equally in "
        "all its parts.",
        "picture": picture,
    }
