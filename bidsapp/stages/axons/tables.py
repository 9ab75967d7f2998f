"""Write a section's tables: its PinWheel, segments, Sholl profile and cell bodies."""

from functools import partial
from typing import Any

import numpy as np

from bidsapp.dataset.reading.microscopy.mosaic import Mosaic
from bidsapp.dataset.writing.derivatives import DerivativeWriter
from bidsapp.methods.axons import AxonResult, PinWheel, Sholl, sholl_profile, stem_body
from bidsapp.stages.axons import (
    BRANCHES,
    CELL_BODIES,
    CONTOUR,
    DIRECTIONS_DEGREES,
    FOURIER,
    PINWHEEL,
    PROFILES,
    SEGMENTS,
    SHOLL,
)


def write_pinwheel(writer: DerivativeWriter, wheel: PinWheel, is_centred: bool) -> None:
    """Write the PinWheel's cells, contour, descriptors, profiles and segments of interest."""
    table = partial(writer.table, CentreGiven=is_centred, RingMicrometres=wheel.ring_um)
    rings, sectors = np.indices(wheel.length_um.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        derived = (
            np.minimum(wheel.area_um2 / (np.pi * wheel.ring_um**2 * (2 * rings + 1) / 24), 1),
            wheel.length_um / wheel.area_um2,
            wheel.length_um / wheel.length_um.max(),
        )
    cells = (rings, sectors, wheel.length_um, wheel.area_um2, *derived, wheel.chains)
    table(PINWHEEL, zip(*(values.ravel().tolist() for values in cells), strict=True))
    table(CONTOUR, zip(range(24), wheel.contour_um, wheel.is_clamped.tolist(), strict=True))
    table(
        FOURIER, ((n, descriptor.real, descriptor.imag) for n, descriptor in wheel.fourier.items())
    )
    profiles = map(wheel.profile_um, DIRECTIONS_DEGREES)
    table(PROFILES, zip(range(len(wheel.length_um)), *profiles, strict=True))
    rows = (
        (name, kind, sizes["length_um"], sizes["area_um2"], sizes.get("share"))
        for kind, group in {"segment": wheel.segments, "barrel": wheel.barrels}.items()
        for name, sizes in group.items()
    )
    table(SEGMENTS, rows)


def choose_sholl(axons: AxonResult, mosaic: Mosaic, step_um: float) -> tuple[Sholl, str]:
    """Measure the Sholl profile about the best known centre, and say which that is."""
    centre_um, about = mosaic.anatomy.layout.centre_um, "given centre"
    if not mosaic.anatomy.is_centred:
        body = stem_body(axons.arbor, axons.cell_bodies or ())
        centre_um, about = (body.centre_um, "cell body") if body else (centre_um, "image's centre")
    return sholl_profile(axons.traces.points_um, axons.traces.steps, centre_um, step_um), about


def write_arbor(
    writer: DerivativeWriter, axons: AxonResult, mosaic: Mosaic, sholl: Sholl
) -> dict[str, float | None]:
    """Write the segments, the Sholl profile and the cell bodies, and return their metrics.

    Directions are counted as the PinWheel's angles are.
    """
    arbor, bodies = axons.arbor, axons.cell_bodies
    origin_um = np.append(mosaic.origin_um, mosaic.depth_um if axons.traces_3d else np.nan)
    moments_um = mosaic.anatomy.layout.upright_doubled(arbor.moments_um)
    is_open = arbor.chords_um > 0
    columns = (
        np.arange(len(moments_um)),
        arbor.flat_lengths_um,
        arbor.lengths_um + 0 * origin_um[2],
        arbor.lengths_um / np.where(is_open, arbor.chords_um, np.nan),
        _degrees(moments_um),
        arbor.is_terminal,
        *(arbor.ends_um + origin_um).reshape(-1, 6).T,
    )
    writer.table(
        BRANCHES,
        zip(
            *(
                values.round(3).tolist() if values.dtype.kind == "f" else values.tolist()
                for values in columns
            ),
            strict=True,
        ),
    )
    centre: dict[str, Any] = {"CentreMicrometres": (origin_um[:2] + sholl.centre_um).tolist()}
    writer.table(SHOLL, zip(sholl.radii_um, sholl.crossings.tolist(), strict=True), **centre)
    if bodies is not None:
        rows = ((*(origin_um + body.centre_um), body.diameter_um) for body in bodies)
        writer.table(CELL_BODIES, rows)

    counts: dict[str, float | None] = {
        "branch_points": len(arbor.branch_points_um),
        "tips": len(arbor.tips_um),
        "cell_bodies": None if bodies is None else len(bodies),
        "sholl_peak": int(sholl.crossings.max()),
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        means = {
            "segment_length_um": arbor.lengths_um.sum() / len(moments_um),
            "tortuosity": arbor.lengths_um[is_open].sum() / arbor.chords_um.sum(dtype=float),
            "orientation_degrees": _degrees(moments_um.sum()),
            "alignment": abs(moments_um.sum()) / arbor.flat_lengths_um.sum(),
            "sholl_radius_um": sholl.crossings @ sholl.radii_um / sholl.crossings.sum(),
        }
    return counts | {key: float(mean) if np.isfinite(mean) else None for key, mean in means.items()}


def _degrees(moments_um: Any) -> Any:
    return np.where(moments_um != 0, np.degrees(np.angle(moments_um)) / 2 % 180, np.nan)
