"""The size of a pixel as a micrograph's own header states it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

_INCH_UM = 25_400.0
# The metre's prefixes that OME-Zarr allows, by their powers of ten.
_PREFIXES = {
    **{"yocto": -24, "zepto": -21, "atto": -18, "femto": -15, "pico": -12, "nano": -9},
    **{"micro": -6, "milli": -3, "centi": -2, "deci": -1, "": 0, "hecto": 2, "kilo": 3},
    **{"mega": 6, "giga": 9, "tera": 12, "peta": 15, "exa": 18, "zetta": 21, "yotta": 24},
}
_UNITS_UM = {
    **{f"{prefix}meter": 10.0 ** (power + 6) for prefix, power in _PREFIXES.items()},
    **dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "\\u03bcm", "micron"), 1.0),
    **{"pm": 1e-6, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "dm": 1e5, "m": 1e6},
    **dict.fromkeys(("in", "inch", "inche"), _INCH_UM),
    **dict.fromkeys(("å", "angstrom", "ångström"), 1e-4),
    **{"foot": 12 * _INCH_UM, "yard": 36 * _INCH_UM, "mile": 63_360 * _INCH_UM},
    "parsec": 3.085677581e22,
}
# By the value of the tag ResolutionUnit.
_TIFF_UNITS_UM = {2: _INCH_UM, 3: 1e4, 4: 1e3, 5: 1.0}
# What programs write for screens and printers. Converters carry it over into other headers.
_DEFAULT_DPI = (72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200, 2400, 4800)
# Any coarser resolution in inches or centimetres is meant for paper too.
_PAPER_UM = 20.0
# Cameras write the pitch of their sensor into the resolution, and no sensor is much finer.
_SENSOR_UM = 2.0


@dataclass(frozen=True)
class Calibration:
    """The size of a voxel, and which header states it.

    `sizes_um` are by "X", "Y" and "Z". `is_certain` is False where it may be the sensor's.
    """

    source: str
    sizes_um: dict[str, float]
    is_certain: bool = True


def ome_pixels(tiff: Any, series: Any) -> Mapping[str, str]:
    """The attributes of the OME header's Pixels element that describes this series."""
    if not tiff.is_ome:
        return {}
    try:
        images = ElementTree.fromstring(str(tiff.ome_metadata)).findall("{*}Image")
    except ElementTree.ParseError:
        return {}
    size = str(series.keyframe.imagewidth), str(series.keyframe.imagelength)
    for image in sorted(images, key=lambda image: image.get("Name") != series.name):
        for pixels in image.findall("{*}Pixels"):
            if (pixels.get("SizeX"), pixels.get("SizeY")) == size:
                return pixels.attrib
    return {}


def tiff_calibration(tiff: Any, series: Any) -> Calibration | None:
    """Read the pixel size from the OME header, or else ImageJ's, or else the resolution tags."""
    tags = series.keyframe.tags
    per_unit = {axis: _ratio(tags.valueof(f"{axis}Resolution")) for axis in "XY"}
    # tifffile keeps the same keys in a description of its own, unless it is asked for a format.
    shaped = (tiff.shaped_metadata or [{}])[0] if series.kind == "shaped" else {}
    ome, imagej = ome_pixels(tiff, series) or shaped, tiff.imagej_metadata or shaped
    from_ome = {
        axis: _number(ome.get(f"PhysicalSize{axis}"))
        * _unit_um(ome.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XYZ"
    }
    in_units = {axis: 1 / count for axis, count in per_unit.items()}
    if not tiff.is_imagej and set(per_unit.values()) == {1}:
        in_units = {}
    from_imagej = {
        axis: size * _unit_um(imagej.get(f"{axis.lower()}unit", imagej.get("unit")))
        for axis, size in (in_units | {"Z": _number(imagej.get("spacing"))}).items()
    }
    if _unit_um(imagej.get("unit")) >= _UNITS_UM["cm"] and from_imagej.get("X", 0) > _PAPER_UM:
        from_imagej = {}
    unit_um = _TIFF_UNITS_UM.get(tags.valueof("ResolutionUnit", 2), math.nan)
    candidates = [
        _stated("the OME header", from_ome),
        _stated("the ImageJ calibration", from_imagej),
        from_resolution("the resolution tags", *(unit_um / per_unit[axis] for axis in "XY")),
    ]
    stated = [candidate for candidate in candidates if candidate]
    return next((sizes for sizes in stated if "X" in sizes.sizes_um), stated[0] if stated else None)


def from_axes(steps: Mapping[str, tuple[float, Any]]) -> Calibration | None:
    """Make a calibration from OME-Zarr's scale and unit, by the name of the axis."""
    sizes_um = {name.upper(): step * _unit_um(unit) for name, (step, unit) in steps.items()}
    return _stated("the OME-Zarr scale", sizes_um)


def from_resolution(source: str, width_um: float, height_um: float) -> Calibration | None:
    """Make a calibration from a field that is mostly used for printing, if it is plausible."""
    if not width_um <= _PAPER_UM:
        return None
    return _stated(source, {"X": width_um, "Y": height_um}, is_certain=width_um < _SENSOR_UM)


def _stated(source: str, sizes_um: dict[str, float], is_certain: bool = True) -> Calibration | None:
    known = {axis: size for axis, size in sizes_um.items() if 0 < size < math.inf}
    dpi = _INCH_UM / known.get("X", math.inf)
    if not known or any(math.isclose(dpi, default, rel_tol=0.002) for default in _DEFAULT_DPI):
        return None
    return Calibration(source, known, is_certain)


def _unit_um(unit: Any) -> float:
    """Give a unit in micrometres, or NaN for what is no length, such as "pixel"."""
    name = str(unit).strip().lower().replace("metre", "meter").removesuffix("s")
    return _UNITS_UM.get(name, math.nan)


def _number(value: Any) -> float:
    try:
        return abs(float(value))
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _ratio(value: Any) -> float:
    is_ratio = isinstance(value, tuple) and len(value) == 2 and min(value) > 0
    return value[0] / value[1] if is_ratio else math.nan
