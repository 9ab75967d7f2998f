"""Skull and scalp surfaces for EEG and MEG, from a T1-weighted image and an optional PDw."""

from bidsapp.methods.head._pipeline import model_head
from bidsapp.methods.head._result import HeadResult
from bidsapp.methods.head._settings import HeadSettings

__all__ = ["HeadResult", "HeadSettings", "model_head"]
