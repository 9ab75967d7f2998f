"""What is known about how a series was acquired, and what else shows its field."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.compute.arrays import Array
from bidsapp.volume.grid import Grid, Volume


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
        """Whether the sidecars say so."""
        return self.has_polarity and other.has_polarity and self.cosine(other) <= -0.5


@dataclass(frozen=True, eq=False)
class Unweighted:
    """Echo-planar images on one grid."""

    images: Sequence[Array]
    grid: Grid
    encoding: Encoding


@dataclass(frozen=True, eq=False)
class Pair:
    """Images of different phase encoding. Without `first`, the series itself is one of the two.

    Unless it `is_expected`, nothing says that they are a pair, and they are only tried.
    """

    first: Unweighted | None
    second: Unweighted
    files: tuple[str, ...] = ()
    is_expected: bool = True


@dataclass(frozen=True, eq=False)
class FieldMap:
    """`hz` is known only up to multiples of `wraps_at_hz`. If that is None, the values tell.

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
    """The axes are those of the series as it is stored, and None where unknown.

    The `fields` come best first, can be gone through only once, and need the series' `encoding`.
    If none serves, the T1w does if it `may_use_t1w`.
    """

    phase_axis: int | None = None
    slice_axis: int | None = 2
    encoding: Encoding | None = None
    fields: Iterable[Pair | FieldMap | Unreadable] = ()
    may_use_t1w: bool = False
