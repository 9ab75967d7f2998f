"""Skull and scalp surfaces for EEG and MEG, from a T1-weighted image and an optional PDw."""

from bidsapp.methods.head._pipeline import HeadSettings, model_head
from bidsapp.methods.head._result import HeadResult

__all__ = ["HeadResult", "HeadSettings", "model_head"]
