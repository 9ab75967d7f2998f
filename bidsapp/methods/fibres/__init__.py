"""Fibre directions from diffusion MRI, and pictures of them by A-Glyph LIC."""

from bidsapp.methods.fibres._anatomy import register_anatomy
from bidsapp.methods.fibres._lic.painter import FibrePainter, Slab
from bidsapp.methods.fibres._pipeline import model_fibres
from bidsapp.methods.fibres._result import FibreResult
from bidsapp.methods.fibres._settings import FibreSettings
from bidsapp.methods.fibres._table.gradients import NoTensorError, world_directions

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
