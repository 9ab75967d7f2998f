"""What the sidecars say about a micrograph: its pixels, its place, and the section's anatomy."""

from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bidsapp.dataset.inheritance import applicable_files, read_sidecar
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.methods.axons import Layout
from bidsapp.volume.arrays import Array

_MICROMETRES = {"mm": 1e3, "um": 1.0, "µm": 1.0, "μm": 1.0, "nm": 1e-3}
_TOLERANCE = 0.01
# Light microscopes lie well within this. Outside it, the unit is wrong or no axon can be seen.
_PIXEL_UM = 0.01, 20.0
# Two fifths of a barrel's radius.
_WORST_FIT_UM = 60.0


class Sidecar:
    """The inherited keys of one image file, with errors that name the sidecar."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.keys = scan, read_sidecar(scan)
        own = scan.bids_dir / scan.beside(f"{scan.suffix}.json")
        self._names = [scan.shown(path) for path in applicable_files(scan, ".json") or [own]]

    def fault(self, problem: str) -> UserError:
        return UserError(f"{' with '.join(reversed(self._names))}: {problem}.", ExitCode.BAD_DATA)

    def numbers(self, key: str, shapes: Any, example: str, value: Any = None) -> Array:
        """`shapes` are those allowed, with -1 for any count from three."""
        value = self.keys.get(key) if value is None else value
        try:
            array = np.array(value, float)
        except (TypeError, ValueError, OverflowError):
            array = np.array(np.nan)
        listed = (-1, *array.shape[1:]) if array.ndim and len(array) >= 3 else None
        if not np.isfinite(array).all() or not {array.shape, listed} & set(shapes):
            found = "is missing" if value is None else f"is {value!r:.60}"
            raise self.fault(f"{key} {found}. Give it as in {example}")
        return array

    @property
    def unit_um(self) -> float:
        unit = self.keys.get("PixelSizeUnits")
        if not isinstance(unit, str) or unit not in _MICROMETRES:
            found = "is missing" if unit is None else f"is {unit!r:.20}"
            raise self.fault(f'PixelSizeUnits {found}. Give "mm", "um" or "nm"')
        return _MICROMETRES[unit]

    def pixel_um(self, ome_um: dict[str, float]) -> Array:
        """Width, height and, if given, the step between planes."""
        sizes = (
            self.numbers("PixelSize", [(2,), (3,)], "[0.32, 0.32], the width first") * self.unit_um
        )
        if not (
            _PIXEL_UM[0] <= sizes[:2].min() <= sizes[:2].max() <= _PIXEL_UM[1] and sizes[-1] >= 0
        ):
            raise self.fault(
                f"PixelSize is {sizes.tolist()} µm, outside {_PIXEL_UM[0]} to {_PIXEL_UM[1]:g} µm. "
                "Check it and PixelSizeUnits"
            )
        for axis, size in zip("XYZ", sizes, strict=False):
            if abs(ome_um.get(axis, size) - size) > _TOLERANCE * size:
                raise self.fault(
                    f"PixelSize gives {size:g} µm for {axis}, but the OME header of "
                    f"{self.scan.relative.name} gives {ome_um[axis]:g} µm. Correct one of them"
                )
        return np.asarray(sizes)

    def placement(self, pixel_um: Array) -> Array:
        """The affine (4, 4) from x, y and z within a chunk to the sample's, in micrometres."""
        key, example = "ChunkTransformationMatrix", "[[1, 0, 300], [0, 1, 0], [0, 0, 1]]"
        given = self.numbers(key, [(3, 3), (4, 4)], f"{example}, which places this chunk")
        axes = self.keys.get(f"{key}Axis")
        names = list("XYZ"[: len(given) - 1])
        if not isinstance(axes, list) or sorted(str(axis).upper() for axis in axes) != names:
            raise self.fault(f"{key}Axis is {axes!r:.40}. It must give the order of {names}")
        order, matrix = [*("XYZ".index(axis.upper()) for axis in axes), 3], np.eye(4)
        matrix[np.ix_(order, order)] = given
        matrix[:3, 3] *= self.unit_um
        # Some writers map pixel indices, so that their matrix repeats the pixel size.
        scales = np.linalg.norm(matrix[:2, :2], axis=0)
        if np.allclose(scales, pixel_um[:2] / self.unit_um, rtol=_TOLERANCE):
            matrix[:2, :2] /= scales
        elif not np.allclose(scales, 1, rtol=0.05) or abs(np.linalg.det(matrix[:2, :2])) < 0.8:
            raise self.fault(
                f"{key} scales by {scales.round(3).tolist()}, which contradicts PixelSize. Let it "
                "only shift, turn and mirror"
            )
        return matrix

    def exclusion_mask(self) -> Path | None:
        name = self.keys.get("ExclusionMask")
        if name is None:
            return None
        relative = PurePosixPath(str(name).removeprefix("bids::"))
        if relative.is_absolute() or ".." in relative.parts:
            raise self.fault(f"ExclusionMask is {name!r:.80}. Give a path below the dataset")
        return self.scan.bids_dir / relative


@dataclass(frozen=True, eq=False)
class Anatomy:
    """In micrometres from the mosaic's corner. `core_um` is excluded about the layout's centre."""

    layout: Layout
    is_centred: bool
    core_um: float
    polygons_um: list[Array]
    depth_um: float | None
    findings: list[Finding]


def read_anatomy(sidecar: Sidecar, origin_um: Array, size_um: Array) -> Anatomy:
    """`origin_um` is the mosaic's corner in the sample's frame."""
    keys, findings = sidecar.keys, []
    point, outline = ([(2,)], "[1500, 1420]"), ([(-1, 2)], "[[0, 0], [300, 0], [150, 260]]")
    centre_key = next((key for key in ("PinWheelCentre", "PinWheelCenter") if key in keys), None)
    centre_um, axis_degrees = size_um / 2, 0.0
    if centre_key:
        centre_um = sidecar.numbers(centre_key, *point) - origin_um
    elif needing := [key for key in ("PinWheelAxis", "ExclusionRadius") if key in keys]:
        raise sidecar.fault(f"{needing[0]} needs a PinWheelCentre")
    else:
        message = "No PinWheelCentre is given. The PinWheel lies about the image's centre."
        findings.append(Finding("no_centre", message, is_warning=False))
    if "PinWheelAxis" in keys:
        right, down = sidecar.numbers("PinWheelAxis", *point) - origin_um - centre_um
        if right == down == 0:
            raise sidecar.fault("PinWheelAxis equals the centre. Give a point towards 0°")
        axis_degrees = float(np.degrees(np.arctan2(-down, right)))
    handedness = keys.get("PinWheelHandedness", "counterclockwise")
    if handedness not in ("clockwise", "counterclockwise"):
        raise sidecar.fault('PinWheelHandedness must be "clockwise" or "counterclockwise"')
    if centre_key and (missing := {"PinWheelAxis", "PinWheelHandedness"} - set(keys)):
        message = (
            f"{' and '.join(sorted(missing))} not given, so 0° may point right and angles run "
            "counter-clockwise. Sections that lie otherwise cannot be compared with this one."
        )
        findings.append(Finding("no_orientation", message))
    if not ((centre_um >= 0) & (centre_um <= size_um)).all():
        message = "The PinWheelCentre lies outside the image. It must be x and y in micrometres."
        findings.append(Finding("centre_outside", message))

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
    return Anatomy(
        layout=Layout(
            centre_um=centre_um.tolist(),
            axis_degrees=axis_degrees,
            clockwise=handedness == "clockwise",
            barrels_um=barrels_um,
        ),
        is_centred=centre_key is not None,
        core_um=core_um or 0.0,
        polygons_um=[
            sidecar.numbers("ExclusionPolygons", *outline, one or []) - origin_um
            for one in polygons
        ],
        depth_um=depth_um,
        findings=findings,
    )


def _fit_vessels(sidecar: Sidecar, outline: tuple[Any, str], findings: list[Finding]) -> Array:
    """The turn, mirror, scale and shift (3, 2) from the barrels' image to the section."""
    if not {"VesselLandmarks", "BarrelVessels"} & set(sidecar.keys):
        return np.eye(3, 2)
    own, other = (sidecar.numbers(key, *outline) for key in ("VesselLandmarks", "BarrelVessels"))
    centred = [one - one.mean(axis=0) for one in (own, other)]
    if own.shape != other.shape or any(np.linalg.cond(one) > 20 for one in centred):
        raise sidecar.fault(
            "VesselLandmarks and BarrelVessels must be the same points, not in line"
        )
    left, sizes, right = np.linalg.svd(centred[1].T @ centred[0])
    linear = left @ right * sizes.sum() / (centred[1] ** 2).sum()
    if (worst_um := np.linalg.norm(centred[1] @ linear - centred[0], axis=1).max()) > _WORST_FIT_UM:
        message = f"The vessels match only to {worst_um:.0f} µm. Check their order."
        findings.append(Finding("vessels_mismatch", message))
    return np.vstack([linear, own.mean(axis=0) - other.mean(axis=0) @ linear])
