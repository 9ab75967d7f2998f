"""Cortical surfaces, thickness, folding and regions from a tissue segmentation."""

from bidsapp.methods.cortex._follow import SessionFitter as SessionFitter
from bidsapp.methods.cortex._follow import TissueGain as TissueGain
from bidsapp.methods.cortex._pipeline import reconstruct_cortex
from bidsapp.methods.cortex._result import CortexResult, Hemisphere
from bidsapp.methods.cortex._settings import CortexSettings
from bidsapp.methods.cortex._thickness import ThicknessMaps, measure_thickness

__all__ = [
    "CortexResult",
    "CortexSettings",
    "Hemisphere",
    "ThicknessMaps",
    "measure_thickness",
    "reconstruct_cortex",
]
