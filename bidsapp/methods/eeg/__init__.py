"""Electrodes on the scalp, and what the cortex shows there."""

from bidsapp.methods.eeg._pipeline import model_eeg
from bidsapp.methods.eeg._positions import SYSTEMS as SYSTEMS
from bidsapp.methods.eeg._result import Cap, EegResult
from bidsapp.methods.eeg._sampling import GYRAL_DEGREES as GYRAL_DEGREES
from bidsapp.methods.eeg._settings import EegSettings

__all__ = ["Cap", "EegResult", "EegSettings", "model_eeg"]
