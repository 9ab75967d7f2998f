"""Axon length and its distribution, from micrographs of any size."""

from bidsapp.methods.axons._measures.arbor import Sholl as Sholl
from bidsapp.methods.axons._measures.arbor import sholl_profile as sholl_profile
from bidsapp.methods.axons._measures.arbor import stem_body as stem_body
from bidsapp.methods.axons._measures.pinwheel import (
    Layout,
    PinWheel,
    half_contour_um,
    measure_pinwheel,
)
from bidsapp.methods.axons._pipeline import trace_axons
from bidsapp.methods.axons._result import AxonResult, Traces
from bidsapp.methods.axons._settings import AxonSettings

__all__ = [
    "AxonResult",
    "AxonSettings",
    "Layout",
    "PinWheel",
    "Traces",
    "half_contour_um",
    "measure_pinwheel",
    "trace_axons",
]
