"""Tissue maps, regions and template space from a T1-weighted image."""

from bidsapp.methods.tissue._pipeline import segment_tissue
from bidsapp.methods.tissue._result import (
    AlignedImage,
    Lesion,
    RegionVolume,
    TemplateWarp,
    TissueResult,
)
from bidsapp.methods.tissue._settings import TissueSettings
from bidsapp.methods.tissue._spaces.template_space import TemplateMaps, warp_to_template

__all__ = [
    "AlignedImage",
    "Lesion",
    "RegionVolume",
    "TemplateMaps",
    "TemplateWarp",
    "TissueResult",
    "TissueSettings",
    "segment_tissue",
    "warp_to_template",
]
