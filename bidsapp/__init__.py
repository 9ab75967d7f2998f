"""Kopfwerk, a BIDS App for the whole head.

The public Python API is listed in docs/python.md. Every other module is private and may change.
"""

__version__ = "0.9.0"
