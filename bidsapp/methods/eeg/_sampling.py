"""From the head and its sources to the scalp's spectrum, and how densely it must be sampled."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.checks.eeg import CHECKS, SPACING_UNRESOLVED
from bidsapp.compute.arrays import Array, Mask, as_float32
from bidsapp.compute.threads import parallel_map, run_parallel
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods._progress import Progress
from bidsapp.methods.eeg._electrodes import heights_over_ring_mm
from bidsapp.methods.eeg._forward import Conductor, multiply
from bidsapp.methods.eeg._shell import Shell
from bidsapp.methods.eeg._sources import Sources
from bidsapp.methods.eeg._spectra import Modes, find_modes, gain_by_degree
from bidsapp.surface.vectors import row_lengths

# A usual dipole of an evoked response
MOMENT_AM = 10e-9
_MICRO = 1e6
# The share of a topography's energy that must be sampled
_SHARE = 0.99
_STRICT_SHARE = 0.999
# The sources that may need a finer spacing
_UNSERVED_PERCENT = 5
_OTHER_SKULL_RATIOS = (25, 80)
# Another skull keeps the sources in nearly the same order, so only the finest can set its spacing.
_VARIED_PERCENT = 25
# Schikowski found the gyri between these degrees.
GYRAL_DEGREES = (8, 20)


@dataclass(frozen=True, eq=False)
class Sampling:
    """What the sources show on the scalp.

    Potentials are those of `MOMENT_AM`, in microvolts. The spectra start with the first mode.
    `lead_field` is in volts per ampere-metre: (electrodes, S), or (electrodes, S, 3) if it is free.
    """

    cycles_per_cm: Array
    power_uv2: Array
    unfolded_power_uv2: Array
    gains: dict[str, Array]
    sensitivity_uv: Array
    lead_field: Array | None
    summary: dict[str, float]
    findings: list[Finding]


def sample_scalp(
    layers: Sequence[Shell],
    sources: Sources,
    landmarks_mm: Mapping[str, Array],
    electrodes_mm: Array,
    *,
    skull_ratio: float,
    lead_field: str,
    progress: Progress,
) -> Sampling:
    """Solve the forward problem and find the spacings. `layers` are coarse, from the innermost."""
    scalp = layers[-1]
    is_cap = heights_over_ring_mm(scalp.mesh.vertices, landmarks_mm) > 0
    cap_mm2 = scalp.mesh.vertex_areas() * is_cap
    progress("modelling the head", 0.0)
    head: Conductor
    modes: Modes
    head, modes = run_parallel(
        lambda: Conductor([layer.mesh for layer in layers]), lambda: find_modes(scalp.mesh)
    )
    progress("solving for three skulls", 0.25)
    ratios = (skull_ratio, *_OTHER_SKULL_RATIOS)
    transfer, *others = parallel_map(lambda ratio: head.transfer(ratio, modes.readings), ratios)

    progress("measuring topographies", 0.6)
    across, radial = (
        _MICRO * MOMENT_AM * directions for directions in (sources.normals, sources.towards_skull)
    )
    amplitudes = head.read_out(transfer, sources.places_mm, across)
    counted, sensitivity_uv = _on_cap(modes, amplitudes, cap_mm2)
    if not counted.any():
        raise UnusableImageError("No source of the cortex shows on the cap. Check the head model.")
    places_mm, folded = sources.places_mm[counted], amplitudes[:, counted]
    spacings_mm = {
        "": modes.spacings_mm(folded, _SHARE),
        "strict_": modes.spacings_mm(folded, _STRICT_SHARE),
    }
    is_fine = spacings_mm[""] <= np.percentile(spacings_mm[""], _VARIED_PERCENT)
    for ratio, other in zip(_OTHER_SKULL_RATIOS, others, strict=True):
        varied = head.read_out(other, places_mm[is_fine], across[counted][is_fine])
        spacings_mm[f"skull{ratio}_"] = of_sources_mm = np.full(is_fine.size, np.inf)
        of_sources_mm[is_fine] = modes.spacings_mm(varied, _SHARE)
    unfolded = head.read_out(transfer, places_mm, radial[counted])
    spacings_mm["unfolded_"] = modes.spacings_mm(unfolded, _SHARE)

    progress("driving the cortex", 0.9)
    gains = _gains(sources, amplitudes, modes, cap_mm2)
    gyral = slice(GYRAL_DEGREES[0] - 1, GYRAL_DEGREES[1])
    summary = {
        **_electrodes_needed(spacings_mm, float(cap_mm2.sum())),
        "cap_area_mm2": float(cap_mm2.sum()),
        "moved_sources_percent": 100 * float(sources.is_moved.mean()),
        "gyral_gain_percent": 100 * float(np.mean([gain[gyral] for gain in gains.values()])),
    }
    return Sampling(
        cycles_per_cm=modes.cycles_per_cm,
        power_uv2=np.square(folded).mean(axis=1, dtype=float),
        unfolded_power_uv2=np.square(unfolded).mean(axis=1, dtype=float),
        gains=gains,
        sensitivity_uv=sensitivity_uv,
        lead_field=_lead_field(head, scalp, electrodes_mm, sources, skull_ratio, lead_field),
        summary=summary,
        findings=list(
            judge(summary, np.pi / modes.radians_per_mm[int(SPACING_UNRESOLVED.limits["mode"])])
        ),
    )


def _electrodes_needed(spacings_mm: Mapping[str, Array], cap_mm2: float) -> dict[str, float]:
    figures: dict[str, float] = {}
    for prefix, of_sources_mm in spacings_mm.items():
        spacing_mm = round(float(np.percentile(of_sources_mm, _UNSERVED_PERCENT)), 3)
        figures[f"{prefix}electrode_spacing_mm"] = spacing_mm
        figures[f"{prefix}electrodes_needed"] = math.ceil(cap_mm2 / spacing_mm**2)
    return figures


def _on_cap(modes: Modes, amplitudes: Array, cap_mm2: Array) -> tuple[Mask, Array]:
    """Whether each source peaks there, and its RMS potential there."""
    squares = multiply(modes.shapes, amplitudes)
    np.square(squares, out=squares)
    is_cap = cap_mm2 > 0
    inside, outside = (squares.max(0, where=x[:, None], initial=0) for x in (is_cap, ~is_cap))
    return inside > outside, np.sqrt(as_float32(cap_mm2 / cap_mm2.sum()) @ squares)


def _gains(sources: Sources, amplitudes: Array, modes: Modes, cap_mm2: Array) -> dict[str, Array]:
    to_cap = as_float32((modes.shapes * np.sqrt(cap_mm2 / cap_mm2.sum())[:, None])[cap_mm2 > 0])
    areas_mm2 = as_float32(row_lengths(sources.area_vectors_mm2))

    def of_side(hemi: str) -> Array:
        on_side = sources.hemispheres == hemi
        return gain_by_degree(
            amplitudes[:, on_side] * areas_mm2[on_side], sources.on_sphere[on_side], to_cap
        )

    return dict(zip(sources.hits, parallel_map(of_side, list(sources.hits)), strict=True))


def _lead_field(
    head: Conductor,
    scalp: Shell,
    electrodes_mm: Array,
    sources: Sources,
    skull_ratio: float,
    kind: str,
) -> Array | None:
    """Solve for the lead field against the scalp's mean, by itself so that it lacks no mode."""
    if kind == "none":
        return None
    areas_mm2 = scalp.mesh.vertex_areas()
    at_vertices = np.eye(areas_mm2.size, dtype=np.float32)
    readings = scalp.hits(electrodes_mm).interpolate(at_vertices) - areas_mm2 / areas_mm2.sum()
    transfer, places_mm = head.transfer(skull_ratio, readings), sources.places_mm
    if kind == "fixed":
        return head.read_out(transfer, places_mm, sources.normals)
    axes = (np.broadcast_to(axis, places_mm.shape) for axis in np.eye(3))
    return np.stack([head.read_out(transfer, places_mm, moments) for moments in axes], axis=-1)


def judge(summary: Mapping[str, float], finest_mm: float) -> Iterator[Finding]:
    yield from CHECKS.judge(summary)
    if (strict_mm := summary["strict_electrode_spacing_mm"]) < finest_mm:
        yield SPACING_UNRESOLVED.finding(strict_mm)
