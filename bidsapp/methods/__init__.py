"""The science: arrays in, frozen dataclasses out."""

from bidsapp.methods._findings import Finding, UnusableImageError

__all__ = ["Finding", "UnusableImageError"]
