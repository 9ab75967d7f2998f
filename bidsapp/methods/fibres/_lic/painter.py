"""A-Glyph line integral convolution of a field of peaks, slab by slab and in colour."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.methods._errors import UnusableImageError
from bidsapp.methods.fibres._lic.convolution import convolve, with_halo
from bidsapp.methods.fibres._lic.field import UNIT, interpolate_peaks
from bidsapp.methods.fibres._lic.glyphs import draw_glyphs, draw_noise, place_glyphs
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.volume.grid import Box, Grid, Volume, upright_grid
from bidsapp.volume.orientation import PLANES, to_ras_order

_SUBDIVISION = 10
_CELLS_PER_VOXEL = 3
# These bound time and memory for small voxels.
_USUAL_FINE_VOXELS = 5e8
_MOST_FINE_VOXELS = 5e9
_MOST_CELLS = 3e7
_BLOCK_VOXELS = 1e7
_MARGIN_MM = 8.0
# A single outlier must not darken the whole picture.
_WHITE_PERCENTILE = 97
# The convolution's values that are drawn black and white, and the power between them, which
# lets weak bundles show. Noise averages to a half.
_WINDOWS = {"glyphs": (0.005, 0.55, 0.62), "noise": (0.38, 0.7, 1.0)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Slab:
    """One picture, with its top row first. Left is at the left, and in sagittal slabs the back.

    Attributes
    ----------
    brightness : (rows, columns) ndarray
        From 0 to 1.
    colours : (rows, columns, 3) ndarray
        The colour of each pixel's direction at full brightness, from 0 to 1.
    pixel_to_world : (4, 4) ndarray
        From (0, row, column) to the slab's middle in RAS millimetres.
    """

    brightness: Array
    colours: Array
    pixel_to_world: Array

    def picture(self, anatomy: Array | None = None, fusion: str = "weighted") -> Array:
        """Render the slab, alone or fused with anatomy.

        Parameters
        ----------
        anatomy : (rows, columns) ndarray, optional
            From 0 to 1. It shows between the fibres.
        fusion : {"weighted", "bright"}
            As in `FibreSettings`.

        Returns
        -------
        (rows, columns, 3) ndarray of uint8
            Red, green and blue.
        """
        if anatomy is None:
            return _as_bytes(self.brightness[..., None] * self.colours)
        return _as_bytes(_fuse(self.brightness, self.colours, anatomy, fusion))


class FibrePainter:
    """Draws any slab of a field of peaks. All slabs and the volume share one texture.

    Parameters
    ----------
    peaks : (X, Y, Z, 2, 3) ndarray
        As in `FibreResult`, from any model.
    voxel_to_world : (4, 4) ndarray
    extent : (X, Y, Z) ndarray of bool, optional
        What the pictures must cover. By default, the peaks.
    settings : FibreSettings, optional

    Attributes
    ----------
    shape, fine_to_world
        The fine grid, which is isotropic and lies along the world's axes.
    white_amplitude : float
        Peaks of this length or more get the brightest glyphs.
    """

    def __init__(
        self,
        peaks: Array,
        voxel_to_world: Array,
        *,
        extent: Array | None = None,
        settings: FibreSettings | None = None,
    ) -> None:
        self._settings = settings or FibreSettings()
        if peaks.shape[3:] != (2, 3):
            raise ValueError(f"peaks must have the shape (X, Y, Z, 2, 3), got {peaks.shape}.")
        source = Grid(peaks.shape[:3], np.asarray(voxel_to_world, float))
        amplitudes = np.linalg.norm(peaks[..., 0, :], axis=-1)
        if not amplitudes.any():
            raise UnusableImageError(
                "No voxel has a fibre direction. Lower fa_stop under [fibres]."
            )
        self.white_amplitude = float(np.percentile(amplitudes[amplitudes > 0], _WHITE_PERCENTILE))
        points_mm = source.points_mm(amplitudes > 0 if extent is None else extent)
        # Rounded, so that the way in which the scan is stored cannot change the grid.
        fine, cells = _grids(
            points_mm.round(2), round(float(source.spacing_mm.min()), 3), self._settings.subdivision
        )
        self.shape, self.fine_to_world = fine.shape, fine.voxel_to_world
        self._ratio = np.array(cells.shape) / fine.shape
        upright = to_ras_order(Volume(peaks / self.white_amplitude, source))
        cell_to_voxel = upright.grid.world_to_voxel @ cells.voxel_to_world
        self._field = interpolate_peaks(upright.data, cells.shape, cell_to_voxel)
        self._cylinders = None
        if self._settings.texture == "glyphs":
            self._cylinders = place_glyphs(self._field, fine.shape, self._ratio)

    def slab(self, plane: str, position_mm: float) -> Slab:
        """Draw the maximum across a slab around a world coordinate.

        Parameters
        ----------
        plane : {"axial", "coronal", "sagittal"}
        position_mm : float
            The slab's middle, in RAS millimetres across the plane.

        Raises
        ------
        ValueError
            If the position lies outside the grid.
        """
        if plane not in PLANES:
            raise ValueError(f"plane must be one of {', '.join(PLANES)}, got {plane!r}.")
        through, across, up = PLANES[plane]
        pixel_mm, origin_mm = self.fine_to_world[0, 0], self.fine_to_world[through, 3]
        size, centre = self.shape[through], (position_mm - origin_mm) / pixel_mm
        if not 0 <= centre <= size - 1:
            raise ValueError(
                f"The {plane} slab at {position_mm:g} mm lies outside the brain, which spans "
                f"{origin_mm:.0f} to {origin_mm + (size - 1) * pixel_mm:.0f} mm."
            )
        count = max(1, round(self._settings.slab_mm / pixel_mm))
        first = int(np.floor(centre - (count - 1) / 2 + 0.501))
        part = slice(max(first, 0), min(first + count, size))
        values, directions = (
            np.moveaxis(block, (through, up, across), (0, 1, 2))[:, ::-1]
            for block in self._block(through, part)
        )
        # A direction's bytes move as one number.
        brightest, direction = values[0].copy(), directions.view(np.int32)[0, ..., 0].copy()
        for layer, layer_direction in zip(
            values[1:], directions.view(np.int32)[1:, ..., 0], strict=True
        ):
            direction = np.where(layer > brightest, layer_direction, direction)
            np.maximum(brightest, layer, out=brightest)
        units = as_float32(np.ascontiguousarray(direction)[..., None].view(np.int8)[..., :3]) / UNIT
        to_fine = np.eye(4)
        to_fine[:3, :3] = np.eye(3)[:, [through, up, across]] * (1, -1, 1)
        to_fine[[through, up], 3] = (part.start + part.stop - 1) / 2, self.shape[up] - 1
        return Slab(
            brightness=self._brightness(brightest),
            colours=direction_colours(units, self._settings.colour, through),
            pixel_to_world=self.fine_to_world @ to_fine,
        )

    def slices(self, *, coloured: bool = False) -> Iterator[Array]:
        """Draw the whole fine volume from the bottom up.

        Yields
        ------
        (X, Y) or (X, Y, 3) ndarray of uint8
            An axial slice, in RGB if `coloured`.
        """
        count = max(1, int(_BLOCK_VOXELS / (self.shape[0] * self.shape[1])))
        for first in range(0, self.shape[2], count):
            values, directions = self._block(2, slice(first, min(first + count, self.shape[2])))
            for k in range(values.shape[2]):
                picture = self._brightness(values[:, :, k])
                if coloured:
                    units = as_float32(directions[:, :, k, :3]) / UNIT
                    picture = picture[..., None] * direction_colours(
                        units, self._settings.colour, 2
                    )
                yield _as_bytes(picture)

    def _block(self, axis: int, part: slice) -> tuple[Array, Array]:
        box: Box = tuple(part if n == axis else slice(0, size) for n, size in enumerate(self.shape))
        halo = with_halo(box)
        texture = (
            draw_noise(halo) if self._cylinders is None else draw_glyphs(self._cylinders, halo)
        )
        return convolve(self._field, self._ratio, texture, box, self._settings.kernels)

    def _brightness(self, values: Array) -> Array:
        black, white, power = _WINDOWS[self._settings.texture]
        shares = (np.arange(256, dtype=np.float32) / 255 - black) / (white - black)
        return np.asarray((np.clip(shares, 0, 1) ** power)[values])


def _grids(points_mm: Array, voxel_mm: float, subdivision: int) -> tuple[Grid, Grid]:
    """The fine voxels, and the field's cells over the same box."""
    box_mm3 = float(np.prod(np.ptp(points_mm, axis=0) + 2 * _MARGIN_MM))
    pixel_mm = voxel_mm / (subdivision or _SUBDIVISION)
    if not subdivision:
        pixel_mm = max(pixel_mm, round(float(np.cbrt(box_mm3 / _USUAL_FINE_VOXELS)), 2))
    elif box_mm3 / pixel_mm**3 > _MOST_FINE_VOXELS:
        raise UnusableImageError(
            f"A subdivision of {subdivision} gives over {_MOST_FINE_VOXELS:.0e} fine voxels. "
            "Lower it under [fibres]."
        )
    fine = upright_grid(points_mm, pixel_mm, _MARGIN_MM)
    cell_mm = max(voxel_mm / _CELLS_PER_VOXEL, float(np.cbrt(box_mm3 / _MOST_CELLS)))
    return fine, fine.with_spacing(cell_mm)


def direction_colours(directions: Array, scheme: str, normal_axis: int) -> Array:
    """The full colours (..., 3) of unit directions (..., 3) in world axes."""
    size = np.abs(directions)
    if scheme == "rgb":
        return np.asarray(size)
    # The hue runs from green in the plane, through cyan, to blue across it.
    steepness = np.arcsin(np.minimum(size[..., normal_axis], 1)) / (np.pi / 2)
    green, blue = np.minimum(2 - 2 * steepness, 1), np.minimum(2 * steepness, 1)
    return np.stack([np.zeros_like(green), green, blue], axis=-1)


def _fuse(brightness: Array, colours: Array, anatomy: Array, fusion: str) -> Array:
    share = brightness[..., None]
    fibres = share * colours if fusion == "weighted" else colours
    return np.asarray((1 - share) * anatomy[..., None] + share * fibres)


def _as_bytes(values: Array) -> Array:
    return np.asarray((255 * np.clip(values, 0, 1) + 0.5).astype(np.uint8))
