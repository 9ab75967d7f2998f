"""What the tracing gives. Positions are in micrometres from the image's top left corner."""

from dataclasses import dataclass

import numpy as np

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array
from bidsapp.methods.axons._measures.arbor import Arbor
from bidsapp.methods.axons._tracing.cell_bodies import CellBody


@dataclass(frozen=True, eq=False)
class Traces:
    """A graph of centre lines.

    Attributes
    ----------
    points_um : (N, 3) ndarray
        x to the right, y down, and z along the stack.
    steps : (E, 2) ndarray
        The points that each step joins. The steps of one unbranched chain follow each other.
    lengths_um, chains : (E,) ndarray
        What each step adds to the length, and the number of its chain.
    """

    points_um: Array
    steps: Array
    lengths_um: Array
    chains: Array

    @property
    def length_um(self) -> float:
        return float(self.lengths_um.sum(dtype=np.float64))


@dataclass(frozen=True, eq=False)
class Annotation:
    """Something that was drawn into the image.

    Attributes
    ----------
    kind : {"scale bar", "lettering", "possible scale bar"}
    box : tuple of int
        Its top, left, bottom and right in the image's own pixels, whose size is `pixel_um`.
    picture : tuple or None
        The box of its surroundings, and their values. Only the first few have one.
    """

    kind: str
    box: tuple[int, int, int, int]
    pixel_um: tuple[float, float]
    picture: tuple[tuple[int, int, int, int], Array] | None

    @property
    def is_left_out(self) -> bool:
        return self.kind != "possible scale bar"

    @property
    def corner_um(self) -> tuple[float, float]:
        return self.box[1] * self.pixel_um[1], self.box[0] * self.pixel_um[0]

    @property
    def size_um(self) -> tuple[float, float]:
        top, left, bottom, right = self.box
        return (right - left) * self.pixel_um[1], (bottom - top) * self.pixel_um[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class AxonResult:
    """The traces of one section.

    Attributes
    ----------
    traces, traces_3d : Traces
        In the image plane, and for a stack with a known step, in depth too; else None.
    area_um2 : float
        What was analysed: the image without gaps, exclusions and masked background.
    pixel_um, shape
        The square pixels in which the work was done, and their rows and columns.
    mask_bits : ndarray
        The traced axons in those pixels, for `numpy.unpackbits` along the rows.
    covered_um2, block_um
        The analysed area in each square block of that edge.
    overview : ndarray
        The fused image with bright axons, in blocks of `overview_um`. NaN is not analysed.
    crops : tuple
        Parts of that image in full resolution, each after its corner's x and y.
    polarity : {"dark", "bright"}
    checks : dict
        The measurements behind the findings.
    annotations : tuple
        Scale bars and lettering, each with its `kind`, `corner_um`, `size_um` and `is_left_out`.
    fusion : {"maximum", "focus", None}
        How a stack's planes were fused.
    is_projected : bool
        Whether `traces` are `traces_3d` seen from above, and not those of the fused image.
    length_range_um, length_3d_range_um : pair of float, or None
        The least and the greatest length that a small change of the threshold gives.
    cell_bodies : tuple, or None if they were not looked for
        Each has its `centre_um` and `diameter_um`.
    arbor
        Branch points, tips and segments: of `traces_3d` if there are any, and else of `traces`.
    """

    traces: Traces
    traces_3d: Traces | None
    area_um2: float
    pixel_um: float
    shape: tuple[int, int]
    mask_bits: Array
    covered_um2: Array
    block_um: float
    overview: Array
    overview_um: float
    crops: tuple[tuple[float, float, Array], ...]
    polarity: str
    checks: dict[str, float]
    findings: tuple[Finding, ...]
    annotations: tuple[Annotation, ...]
    fusion: str | None
    is_projected: bool
    length_range_um: tuple[float, float] | None
    length_3d_range_um: tuple[float, float] | None
    cell_bodies: tuple[CellBody, ...] | None
    arbor: Arbor
