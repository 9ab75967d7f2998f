"""Fibre directions from diffusion MRI, and pictures of them by A-Glyph LIC.

`__all__` is public. The other names serve the stage, its readers and the phantoms.
"""

from bidsapp.methods.fibres._anatomy import TissueMaps as TissueMaps
from bidsapp.methods.fibres._anatomy import align_t1w as align_t1w
from bidsapp.methods.fibres._anatomy import has_contrast as has_contrast
from bidsapp.methods.fibres._anatomy import register_anatomy
from bidsapp.methods.fibres._distortion.acquisition import ENCODING_AXES as ENCODING_AXES
from bidsapp.methods.fibres._distortion.acquisition import READOUT_RANGE_S as READOUT_RANGE_S
from bidsapp.methods.fibres._distortion.acquisition import USUAL_READOUT_S as USUAL_READOUT_S
from bidsapp.methods.fibres._distortion.acquisition import Acquisition as Acquisition
from bidsapp.methods.fibres._distortion.acquisition import Encoding as Encoding
from bidsapp.methods.fibres._distortion.acquisition import EncodingPair as EncodingPair
from bidsapp.methods.fibres._distortion.acquisition import FieldMap as FieldMap
from bidsapp.methods.fibres._distortion.acquisition import Unreadable as Unreadable
from bidsapp.methods.fibres._distortion.acquisition import Unweighted as Unweighted
from bidsapp.methods.fibres._distortion.field_map import is_circular as is_circular
from bidsapp.methods.fibres._distortion.field_map import padding_of as padding_of
from bidsapp.methods.fibres._lic.painter import FibrePainter, Slab
from bidsapp.methods.fibres._models.harmonics import spread_directions as spread_directions
from bidsapp.methods.fibres._pipeline import model_fibres
from bidsapp.methods.fibres._regions import Regions as Regions
from bidsapp.methods.fibres._regions import find_regions as find_regions
from bidsapp.methods.fibres._regions import regional_rows as regional_rows
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.methods.fibres._table.gradients import NoTensorError, world_directions
from bidsapp.methods.fibres._table.gradients import bvec_to_world as bvec_to_world
from bidsapp.methods.fibres._table.gradients import checked_gradients as checked_gradients

__all__ = [
    "FibrePainter",
    "FibreResult",
    "FibreSettings",
    "NoTensorError",
    "Slab",
    "model_fibres",
    "register_anatomy",
    "world_directions",
]
