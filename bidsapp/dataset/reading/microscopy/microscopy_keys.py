"""What the sidecars say about a micrograph: its pixels, its place and its mask."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bidsapp.checks.micrographs import DEFORMED_TISSUE, OTHER_CALIBRATION, PIXEL_SIZE_ORDER
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.micrograph import Micrograph
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding

_MICROMETRES = {"mm": 1e3, "um": 1.0, "µm": 1.0, "μm": 1.0, "nm": 1e-3}
# Light microscopes lie well within these. Outside, the unit is wrong or no axon can be seen.
PIXEL_UM = (0.01, 20.0)
PLANE_STEP_UM = (0.01, 200.0)
# Pixels are made square, and more unequal edges would multiply them beyond reason.
_MOST_ASPECT = 20.0
# A metre, in the smallest unit.
_LARGEST = 1e9
# Planes lie further apart than pixels, and pixels are seldom as oblong as this.
_LONG_EDGE = 1.2


class Sidecar:
    """The inherited keys of one image file, with errors that name the sidecar."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.keys, self.names = scan, scan.sidecar(), scan.sidecar_names

    def fault(self, problem: str) -> UserError:
        return UserError(f"{' with '.join(reversed(self.names))}: {problem}.", ExitCode.BAD_DATA)

    def numbers(self, key: str, shapes: Any, example: str, value: Any = None) -> Array:
        """Read a key as an array of numbers, or refuse it.

        `shapes` are those allowed, with -1 for any count from three.
        """
        value = self.keys.get(key) if value is None else value
        try:
            array = np.array(value, float)
        except (TypeError, ValueError, OverflowError, RecursionError):
            array = np.array(np.nan)
        listed = (-1, *array.shape[1:]) if array.ndim and len(array) >= 3 else None
        is_sound = (np.abs(array) <= _LARGEST).all() and {array.shape, listed} & set(shapes)
        if not is_sound or any(isinstance(number, bool) for number in np.array(value, object).flat):
            problem = "is missing" if value is None else f"is {value!r:.60}"
            raise self.fault(f"{key} {problem}. Give it as in {example}")
        return array

    @property
    def unit_um(self) -> float:
        unit = self.keys.get("PixelSizeUnits")
        if not isinstance(unit, str) or unit not in _MICROMETRES:
            problem = "is missing" if unit is None else f"is {unit!r:.20}"
            raise self.fault(f'PixelSizeUnits {problem}. Give "mm", "um" or "nm"')
        return _MICROMETRES[unit]

    def pixel_um(self) -> Array:
        """Read the width, the height and the step between planes, which is 0 if none is given."""
        sizes = (
            self.numbers("PixelSize", [(2,), (3,)], "[0.32, 0.32], the width first") * self.unit_um
        )
        finest, coarsest = sorted(sizes[:2])
        if not (PIXEL_UM[0] <= finest <= coarsest <= PIXEL_UM[1] and sizes[-1] >= 0):
            raise self.fault(
                f"PixelSize is {sizes.tolist()} µm, outside {PIXEL_UM[0]} to {PIXEL_UM[1]:g} µm. "
                "Check it and PixelSizeUnits"
            )
        if coarsest > _MOST_ASPECT * finest:
            raise self.fault(
                f"PixelSize is {sizes.tolist()} µm, so width and height differ over "
                f"{_MOST_ASPECT:g} times. Its order is x, y, z"
            )
        return np.append(sizes, 0)[:3]

    def compare_with(self, image: Micrograph) -> Iterator[Finding]:
        """Refuse a PixelSize that the image's own header contradicts."""
        sizes, stated = self.pixel_um(), image.calibration
        is_stack = image.shape[0] > 1 and sizes[2] > 0
        if is_stack and not PLANE_STEP_UM[0] <= sizes[2] <= PLANE_STEP_UM[1]:
            raise self.fault(
                f"PixelSize gives {sizes[2]:g} µm between planes, outside {PLANE_STEP_UM[0]} to "
                f"{PLANE_STEP_UM[1]:g} µm. Check it and PixelSizeUnits"
            )
        for axis, size in zip("XYZ" if is_stack else "XY", sizes, strict=False):
            if (
                stated
                and abs(stated.sizes_um.get(axis, size) - size) > OTHER_CALIBRATION.high * size
            ):
                problem = (
                    f"PixelSize gives {size:g} µm for {axis}, but {stated.source} of "
                    f"{self.scan.relative.name} gives {stated.sizes_um[axis]:g} µm"
                )
                if stated.is_certain:
                    raise self.fault(f"{problem}. Correct one of them")
                yield OTHER_CALIBRATION.finding(problem=problem)
                return
        if is_stack and sizes[1] == sizes[2] and sizes[0] > _LONG_EDGE * sizes[1]:
            yield PIXEL_SIZE_ORDER.finding(sizes=sizes.tolist())

    def remarks(self) -> Iterator[Finding]:
        percent = self.keys.get("TissueDeformationScaling", 100)
        if percent != 100:
            yield DEFORMED_TISSUE.finding(percent=percent)

    def placement(self, pixel_um: Array) -> Array:
        """The affine (4, 4) from x, y and z within a chunk to the sample's, in micrometres."""
        key, example = "ChunkTransformationMatrix", "[[1, 0, 300], [0, 1, 0], [0, 0, 1]]"
        if key not in self.keys:
            raise self.fault(
                f"{key} is missing. Give it as in {example}, which places this chunk. Fields "
                "whose places are not known need a sample or run label each"
            )
        given = self.numbers(key, [(3, 3), (4, 4)], f"{example}, which places this chunk")
        if not np.allclose(given[-1], np.eye(len(given))[-1]):
            raise self.fault(
                f"the last row of {key} is {given[-1].tolist()}. The shift belongs in the last "
                f"column, as in {example}"
            )
        axes = self.keys.get(f"{key}Axis")
        names = list("XYZ"[: len(given) - 1])
        if not isinstance(axes, list) or sorted(str(axis).upper() for axis in axes) != names:
            raise self.fault(f"{key}Axis is {axes!r:.40}. It must give the order of {names}")
        order, matrix = [*("XYZ".index(axis.upper()) for axis in axes), 3], np.eye(4)
        matrix[np.ix_(order, order)] = given
        matrix[:3, 3] *= self.unit_um
        # Some writers map pixel indices, so that their matrix repeats the pixel size.
        scales, sizes = np.linalg.norm(matrix[:3, :3], axis=0), pixel_um / self.unit_um
        repeats = np.isclose(scales, sizes, rtol=OTHER_CALIBRATION.high, atol=0) & (sizes > 0)
        if repeats[:2].all():
            matrix[:3, :3] /= np.where(repeats, scales, 1)
        return matrix
