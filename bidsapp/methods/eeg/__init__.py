"""Electrodes on the scalp, and what the cortex shows there."""

from bidsapp.methods.eeg._electrodes import SYSTEMS as SYSTEMS
from bidsapp.methods.eeg._pipeline import EegSettings, model_eeg
from bidsapp.methods.eeg._result import Cap, EegResult
from bidsapp.methods.eeg._sampling import GYRAL_DEGREES as GYRAL_DEGREES

__all__ = ["Cap", "EegResult", "EegSettings", "model_eeg"]
