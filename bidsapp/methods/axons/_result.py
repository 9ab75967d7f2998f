"""What the tracing gives. Positions are in micrometres from the image's top left corner."""

from dataclasses import dataclass

import numpy as np

from bidsapp.methods._findings import Finding
from bidsapp.volume.arrays import Array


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
