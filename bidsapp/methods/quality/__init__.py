"""Noise, bias, resolution and motion ratings of a T1-weighted image."""

from bidsapp.methods.quality._errors import brain_change_error as brain_change_error
from bidsapp.methods.quality._errors import cortex_errors as cortex_errors
from bidsapp.methods.quality._errors import volume_error_ml as volume_error_ml
from bidsapp.methods.quality._rating import QualityResult, rate_quality
from bidsapp.methods.quality._scale import points_at_resolution as points_at_resolution

__all__ = ["QualityResult", "rate_quality"]
