"""Tissue maps, regions and template space from a T1-weighted image."""

from bidsapp.methods.tissue._checks import ClippedImageError as ClippedImageError
from bidsapp.methods.tissue._checks import ends_of_the_data as ends_of_the_data
from bidsapp.methods.tissue._classification.repairs import GivenSegmentation
from bidsapp.methods.tissue._classification.repairs import (
    compare_with_reference as compare_with_reference,
)
from bidsapp.methods.tissue._pipeline import segment_tissue
from bidsapp.methods.tissue._preparation.mending import has_noisy_background as has_noisy_background
from bidsapp.methods.tissue._result import (
    AlignedImage,
    Lesion,
    RegionVolume,
    TemplateWarp,
    TissueResult,
)
from bidsapp.methods.tissue._settings import TissueSettings
from bidsapp.methods.tissue._spaces.template_space import TemplateMaps, warp_to_template
from bidsapp.methods.tissue._spaces.template_space import move_linearly as move_linearly

__all__ = [
    "AlignedImage",
    "GivenSegmentation",
    "Lesion",
    "RegionVolume",
    "TemplateMaps",
    "TemplateWarp",
    "TissueResult",
    "TissueSettings",
    "segment_tissue",
    "warp_to_template",
]
