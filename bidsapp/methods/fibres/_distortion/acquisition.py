"""What is known about how a series was acquired, and what else shows its field."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.compute.arrays import Array, as_float32
from bidsapp.volume.grid import Grid, Volume

# By BIDS's PhaseEncodingDirection.
ENCODING_AXES = {f"{letter}{sign}": axis for axis, letter in enumerate("ijk") for sign in ("", "-")}
# A total readout time beyond these is in other units.
READOUT_RANGE_S = 0.002, 0.3
USUAL_READOUT_S = 0.05


@dataclass(frozen=True, eq=False)
class Encoding:
    """The world vector by which 1 Hz moves an echo-planar image's signal.

    Its sign is arbitrary unless it `has_polarity`, and its length unless it `has_readout`. `gaps`
    are sentences that say what the sidecar lacks.
    """

    mm_per_hz: Array
    has_polarity: bool = True
    has_readout: bool = True
    gaps: tuple[str, ...] = ()

    def cosine(self, other: "Encoding") -> float:
        lengths = np.linalg.norm(self.mm_per_hz) * np.linalg.norm(other.mm_per_hz)
        return float(self.mm_per_hz @ other.mm_per_hz / lengths)

    def crosses(self, other: "Encoding") -> bool:
        return abs(self.cosine(other)) < 0.5

    def opposes(self, other: "Encoding") -> bool:
        """Tell whether the sidecars give opposite polarities."""
        return self.has_polarity and other.has_polarity and self.cosine(other) <= -0.5


@dataclass(frozen=True, eq=False)
class Unweighted:
    """Echo-planar images on one grid."""

    images: Sequence[Array]
    grid: Grid
    encoding: Encoding


@dataclass(frozen=True, eq=False)
class EncodingPair:
    """Images of different phase encoding. Without `first`, the series itself is one of the two.

    Unless it `is_expected`, nothing says that they are a pair, and they are only tried.
    """

    first: Unweighted | None
    second: Unweighted
    files: tuple[str, ...] = ()
    is_expected: bool = True


@dataclass(frozen=True, eq=False)
class FieldMap:
    """A measured field and its magnitude image.

    `hz` is known only up to multiples of `wraps_at_hz`. If that is None, the values tell.

    With `gaps`, which say what its files lack, it is also known only up to a factor.
    """

    hz: Volume
    magnitude: Volume
    wraps_at_hz: float | None = None
    files: tuple[str, ...] = ("The field map",)
    gaps: tuple[str, ...] = ()


@dataclass(frozen=True)
class Unreadable:
    """A source of the field whose files or sidecars are at fault, and a message that names them."""

    error: str
    is_expected: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Acquisition:
    """How a series was acquired, and what else shows its field.

    The axes are those of the series as it is stored, and None where unknown.

    The `fields` come best first, can be gone through only once, and need the series' `encoding`.
    If none serves, the T1w does if it `may_use_t1w`.
    """

    phase_axis: int | None = None
    slice_axis: int | None = 2
    encoding: Encoding | None = None
    fields: Iterable[EncodingPair | FieldMap | Unreadable] = ()
    may_use_t1w: bool = False


def state_acquisition(
    grid: Grid,
    phase_encoding: str | None,
    readout_s: float | None,
    reversed_b0: tuple[Array, Array] | None,
    field_map: tuple[Array, Array, Array] | None,
    *,
    has_t1w: bool,
) -> Acquisition:
    """Check the arguments of `model_fibres`, and describe the series on `grid` by them."""
    if phase_encoding is None:
        if has_t1w or any(argument is not None for argument in (readout_s, reversed_b0, field_map)):
            raise ValueError(
                'readout_s, reversed_b0, field_map and t1w need phase_encoding, such as "j-".'
            )
        return Acquisition()
    if (axis := ENCODING_AXES.get(phase_encoding)) is None:
        raise ValueError(
            f"phase_encoding must be one of {', '.join(ENCODING_AXES)}, got {phase_encoding!r}."
        )
    shortest_s, longest_s = READOUT_RANGE_S
    if readout_s is not None and not shortest_s <= readout_s <= longest_s:
        raise ValueError(f"readout_s must be {shortest_s} to {longest_s} seconds, got {readout_s}.")
    sign = -1 if phase_encoding.endswith("-") else 1
    encoding = Encoding(
        grid.voxel_to_world[:3, axis] * (sign * (readout_s or USUAL_READOUT_S)),
        has_readout=readout_s is not None,
        gaps=() if readout_s else ("No readout_s was given.",),
    )
    fields: list[EncodingPair | FieldMap] = []
    if reversed_b0 is not None:
        image, voxel_to_world = reversed_b0
        images = list(np.moveaxis(image, 3, 0)) if np.ndim(image) == 4 else [image]
        volumes = [as_volume("reversed_b0", b0, voxel_to_world) for b0 in images]
        opposite = replace(encoding, mm_per_hz=-encoding.mm_per_hz)
        second = Unweighted([as_float32(b0.data) for b0 in volumes], volumes[0].grid, opposite)
        fields.append(EncodingPair(None, second, ("reversed_b0",)))
    if field_map is not None:
        hz, magnitude, voxel_to_world = field_map
        if np.shape(hz) != np.shape(magnitude):
            raise ValueError(
                f"The images of field_map must have one shape, got {np.shape(hz)} and "
                f"{np.shape(magnitude)}."
            )
        volumes = [
            as_volume("field_map", as_float32(part), voxel_to_world) for part in (hz, magnitude)
        ]
        fields.append(FieldMap(volumes[0], volumes[1], files=("field_map",)))
    return Acquisition(
        phase_axis=axis,
        slice_axis=None if axis == 2 else 2,
        encoding=encoding,
        fields=fields,
        may_use_t1w=True,
    )


def as_volume(name: str, image: Array, voxel_to_world: Array) -> Volume:
    """Put the image of the argument `name` on its grid."""
    if np.ndim(image) != 3 or np.shape(voxel_to_world) != (4, 4):
        raise ValueError(
            f"{name} must hold a 3-D image and a matrix (4, 4), got the shapes {np.shape(image)} "
            f"and {np.shape(voxel_to_world)}."
        )
    return Volume(image, Grid(image.shape, np.asarray(voxel_to_world, float)))
