"""The science: arrays in, frozen dataclasses out."""

from bidsapp.checks import Finding
from bidsapp.methods._errors import UnusableImageError

__all__ = ["Finding", "UnusableImageError"]
