"""From sidecars and ratings: which scans are too poor to compare, and what differs between them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bidsapp.checks.change import (
    CHANGED_PROTOCOL,
    CHANGED_SCANNER,
    CHANGED_VOXELS,
    POOR_SESSION,
    PROTOCOL_TOLERANCE,
)
from bidsapp.checks.mri_files import NO_MAGNITUDE
from bidsapp.checks.quality import LOW_QUALITY
from bidsapp.checks.tissue import MISSING_BRAIN, POOR_ALIGNMENT
from bidsapp.dataset.records import Record
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.stages.change.timeline import short_name

_SCANNER = (
    *("Manufacturer", "ManufacturersModelName", "DeviceSerialNumber", "MagneticFieldStrength"),
    *("ReceiveCoilName", "SoftwareVersions"),
)
_PROTOCOL = (
    *("MRAcquisitionType", "ScanningSequence", "RepetitionTime", "RepetitionTimePreparation"),
    *("RepetitionTimeExcitation", "EchoTime", "InversionTime", "FlipAngle", "PixelBandwidth"),
    *("ParallelReductionFactorInPlane", "NonlinearGradientCorrection"),
)
_ENTITIES = ("acq", "ce", "rec")

_NOT_SEGMENTED = (POOR_ALIGNMENT.code, MISSING_BRAIN.code, NO_MAGNITUDE.code)
# It would tell which hospital scanned the participant.
_SECRET = "DeviceSerialNumber"


def acquisition(scan: Scan) -> dict[str, Any]:
    """Read the sidecar's scanner and protocol. The tissue stage warns of an unreadable one."""
    with suppress(UserError):
        return {
            key: value for key, value in scan.sidecar().items() if key in (*_SCANNER, *_PROTOCOL)
        }
    return {}


def too_poor(records: Mapping[Scan, Record]) -> dict[Scan, Finding]:
    """Say which scans are too poor to compare, by the tissue stage's records."""
    left_out = {}
    for scan, record in records.items():
        if reasons := list(_faults(record, list(records.values()))):
            left_out[scan] = POOR_SESSION.finding(
                name=short_name(scan), reasons=", and ".join(reasons)
            )
    return left_out


def _faults(record: Record, everyone: Sequence[Record]) -> Iterator[str]:
    limits = POOR_SESSION.limits
    edge_mm, finest_mm = (
        max(record.details["voxel_mm"]),
        min(max(other.details["voxel_mm"]) for other in everyone),
    )
    rating, best = record.metrics["iqr_rps"], max(other.metrics["iqr_rps"] for other in everyone)
    if edge_mm > max(limits["coarse_mm"], limits["coarser"] * finest_mm):
        yield f"its voxels are {edge_mm:g} mm long, against {finest_mm:g} mm in another scan"
    elif rating < min(LOW_QUALITY.low, best - limits["lower_rps"]):
        yield f"its quality rating is {rating:.0f}, against {best:.0f} in another scan"
    ripple, least = (
        record.metrics.get("ripple") or 0,
        min(other.metrics.get("ripple") or math.inf for other in everyone),
    )
    if ripple > max(limits["ripple"], limits["stronger"] * least):
        yield f"its ghosts are {ripple:.1%} of the contrast, against {least:.1%} in another scan"
    if codes := [
        finding["code"] for finding in record.findings if finding["code"] in _NOT_SEGMENTED
    ]:
        yield f"the tissue stage warned of {' and '.join(codes)}"


def differences(records: Mapping[Scan, Record]) -> Iterator[Finding]:
    """Warn of another scanner, protocol or voxel size. `records` are tissue's, in time's order."""
    keys = {scan: acquisition(scan) for scan in records}
    for scan, stated in keys.items():
        stated |= {f"the name's {key}": scan.name.entities.get(key, "none") for key in _ENTITIES}
        stated["the name's suffix"] = scan.suffix
        stated["The voxel size"] = sorted(records[scan].details["voxel_mm"])
    named = [key for key in next(iter(keys.values())) if key.startswith("the name's")]
    for check, compared in (
        (CHANGED_SCANNER, _SCANNER),
        (CHANGED_PROTOCOL, (*_PROTOCOL, *named)),
        (CHANGED_VOXELS, ("The voxel size",)),
    ):
        if text := _changed(keys, compared):
            yield check.finding(text=text)


def _changed(values: Mapping[Scan, Mapping[str, Any]], keys: Sequence[str]) -> str:
    sentences = []
    for key in keys:
        given = [
            (short_name(scan), stated[key])
            for scan, stated in values.items()
            if stated.get(key) not in (None, "", "n/a")
        ]
        if other := next((pair for pair in given if not _are_alike(pair[1], given[0][1])), None):
            first, later = (f"{_shown(value)} in {name}" for name, value in (given[0], other))
            how = f"is {first} and {later}"
            if key == _SECRET:
                how = f"differs between {given[0][0]} and {other[0]}"
            sentences.append(f"{key[0].upper()}{key[1:]} {how}.")
    return " ".join(sentences)


def _are_alike(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_are_alike, a, b))
    if {type(a), type(b)} <= {int, float}:
        return math.isclose(a, b, rel_tol=PROTOCOL_TOLERANCE)
    # Versions of a converter spell names differently.
    return _letters(a) == _letters(b)


def _letters(value: Any) -> str:
    return "".join(filter(str.isalnum, str(value).casefold()))


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " x ".join(map(_shown, value))
    return f"{value:g}" if isinstance(value, float) else f"{value!s:.40}"
