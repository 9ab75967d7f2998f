"""Kopfwerk's own sidecar keys: the injection, the barrels and what to leave out of a section."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from bidsapp.checks.micrographs import (
    CENTRE_IN_MILLIMETRES,
    CENTRE_OUTSIDE,
    MISSPELT_KEY,
    NO_CENTRE,
    NO_ORIENTATION,
    OUTLINES_OUTSIDE,
    VESSELS_MISMATCH,
)
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.microscopy_keys import Sidecar
from bidsapp.methods import Finding
from bidsapp.methods.axons import Layout

OWN_KEYS = (
    *("PinWheelCentre", "PinWheelAxis", "PinWheelHandedness", "SectionDepth"),
    *("ExclusionRadius", "ExclusionPolygons", "ExclusionMask"),
    *("BarrelOutlines", "VesselLandmarks", "BarrelVessels"),
)
# A letter or two may differ. No key of BIDS comes as close to one of ours.
_SIMILAR = 0.88


@dataclass(frozen=True, eq=False)
class SectionAnatomy:
    """The injection, the barrels and the exclusions of one section.

    In micrometres from the mosaic's corner. `core_um` is excluded about the layout's centre.

    `is_placed` says that the sidecars give any position in the image.
    """

    layout: Layout
    is_centred: bool
    is_placed: bool
    core_um: float
    polygons_um: list[Array]
    depth_um: float | None
    findings: list[Finding]


def read_anatomy(sidecars: list[Sidecar], origin_um: Array, size_um: Array) -> SectionAnatomy:
    """Read and check Kopfwerk's own keys of all chunks' sidecars.

    `origin_um` is the mosaic's corner in the sample's frame.
    """
    sidecar = _joined(sidecars)
    keys, findings = sidecar.keys, list(_misspelt(sidecars))
    point, outline = ([(2,)], "[1500, 1420]"), ([(-1, 2)], "[[0, 0], [300, 0], [150, 260]]")
    is_centred = "PinWheelCentre" in keys
    centre_um, axis_degrees = size_um / 2, 0.0
    if is_centred:
        centre_um = sidecar.numbers("PinWheelCentre", *point) - origin_um
    elif needing := [key for key in ("PinWheelAxis", "ExclusionRadius") if key in keys]:
        raise sidecar.fault(f"{needing[0]} needs a PinWheelCentre")
    else:
        findings.append(NO_CENTRE.finding())
    if "PinWheelAxis" in keys:
        right, down = sidecar.numbers("PinWheelAxis", *point) - origin_um - centre_um
        if right == down == 0:
            raise sidecar.fault("PinWheelAxis equals the centre. Give a point towards 0°")
        axis_degrees = float(np.degrees(np.arctan2(-down, right)))
    handedness = keys.get("PinWheelHandedness", "counterclockwise")
    if handedness not in ("clockwise", "counterclockwise"):
        raise sidecar.fault('PinWheelHandedness must be "clockwise" or "counterclockwise"')
    if is_centred and (missing := {"PinWheelAxis", "PinWheelHandedness"} - set(keys)):
        findings.append(NO_ORIENTATION.finding(keys=" and ".join(sorted(missing))))
    if not ((centre_um >= 0) & (centre_um <= size_um)).all():
        findings.append(CENTRE_OUTSIDE.finding())
    elif is_centred and sidecar.unit_um > 1 and (centre_um + origin_um).any():
        scaled_um = (centre_um + origin_um) * sidecar.unit_um - origin_um
        if ((scaled_um >= 0) & (scaled_um <= size_um)).all():
            findings.append(CENTRE_IN_MILLIMETRES.finding())

    barrels, polygons = keys.get("BarrelOutlines", {}), keys.get("ExclusionPolygons", [])
    if not isinstance(barrels, dict) or not isinstance(polygons, list):
        raise sidecar.fault(
            "BarrelOutlines must hold outlines by name, and ExclusionPolygons a list"
        )
    to_section = _fit_vessels(sidecar, outline, findings)
    barrels_um = {
        name: sidecar.numbers("BarrelOutlines", *outline, points or []) @ to_section[:2]
        + (to_section[2] - origin_um)
        for name, points in barrels.items()
    }
    core_um, depth_um = (
        float(sidecar.numbers(key, [()], "150")) if key in keys else None
        for key in ("ExclusionRadius", "SectionDepth")
    )
    if core_um is not None and core_um < 0:
        raise sidecar.fault(f"ExclusionRadius is {core_um:g}. It cannot be negative")
    polygons_um = [
        sidecar.numbers("ExclusionPolygons", *outline, points or []) - origin_um
        for points in polygons
    ]
    for key, outlines in (("ExclusionPolygons", polygons_um), ("BarrelOutlines", barrels_um)):
        listed = list(outlines.values()) if isinstance(outlines, dict) else outlines
        if listed and not any(_is_in_view(points, size_um) for points in listed):
            findings.append(OUTLINES_OUTSIDE.finding(key=key))
    return SectionAnatomy(
        layout=Layout(
            centre_um=centre_um.tolist(),
            axis_degrees=axis_degrees,
            clockwise=handedness == "clockwise",
            barrels_um=barrels_um,
        ),
        is_centred=is_centred,
        is_placed=bool(is_centred or barrels_um or polygons_um),
        core_um=core_um or 0.0,
        polygons_um=polygons_um,
        depth_um=depth_um,
        findings=findings,
    )


def _joined(sidecars: list[Sidecar]) -> Sidecar:
    """The keys of all chunks. Each may add outlines, and the other keys must agree."""
    joined, keys = copy(sidecars[0]), dict[str, Any]()
    for sidecar in sidecars:
        for spelling, value in sidecar.keys.items():
            key = spelling.replace("PinWheelCenter", "PinWheelCentre")
            if key not in OWN_KEYS or key == "ExclusionMask":
                continue
            if key not in keys and sidecar is not sidecars[0]:
                joined.names = list(dict.fromkeys(joined.names + sidecar.names))
            known = keys.setdefault(key, value)
            if known is value or known == value:
                continue
            kinds = {type(known), type(value)}
            if key == "ExclusionPolygons" and kinds == {list}:
                keys[key] = known + [polygon for polygon in value if polygon not in known]
            elif key == "BarrelOutlines" and kinds == {dict} and known | value == value | known:
                keys[key] = known | value
            else:
                raise sidecar.fault(
                    f"{spelling} is {value!r:.40} here and {known!r:.40} elsewhere for this "
                    "sample. Give it once, in the sample's frame"
                )
    joined.keys = keys | {"PixelSizeUnits": sidecars[0].keys.get("PixelSizeUnits")}
    return joined


def _misspelt(sidecars: list[Sidecar]) -> Iterator[Finding]:
    by_lower = {key.lower(): key for key in OWN_KEYS}
    unknown = {key for sidecar in sidecars for key in sidecar.keys} - {*OWN_KEYS, "PinWheelCenter"}
    meant = {
        key: by_lower[close]
        for key in sorted(unknown)
        for close in get_close_matches(key[:100].lower(), by_lower, 1, _SIMILAR)
    }
    if meant:
        pairs = ", ".join(f"{key!r} (is it {right}?)" for key, right in meant.items())
        yield MISSPELT_KEY.finding(pairs=pairs)


def _is_in_view(outline_um: Array, size_um: Array) -> bool:
    low, high = np.maximum(outline_um.min(axis=0), 0), np.minimum(outline_um.max(axis=0), size_um)
    return bool((high >= low).all() and (high - low).max() >= OUTLINES_OUTSIDE.low)


def _fit_vessels(sidecar: Sidecar, outline: tuple[Any, str], findings: list[Finding]) -> Array:
    """The turn, mirror, scale and shift (3, 2) from the barrels' image to the section."""
    if not {"VesselLandmarks", "BarrelVessels"} & set(sidecar.keys):
        return np.eye(3, 2)
    in_section, other = (
        sidecar.numbers(key, *outline) for key in ("VesselLandmarks", "BarrelVessels")
    )
    centred = [points - points.mean(axis=0) for points in (in_section, other)]
    if in_section.shape != other.shape or not all(
        np.ptp(points) > 1e-6 and np.linalg.cond(points) <= 20 for points in centred
    ):
        raise sidecar.fault(
            "VesselLandmarks and BarrelVessels must be the same points, not in line"
        )
    left, sizes, right = np.linalg.svd(centred[1].T @ centred[0])
    linear = left @ right * sizes.sum() / (centred[1] ** 2).sum()
    findings += VESSELS_MISMATCH.test(
        np.linalg.norm(centred[1] @ linear - centred[0], axis=1).max()
    )
    return np.vstack([linear, in_section.mean(axis=0) - other.mean(axis=0) @ linear])
