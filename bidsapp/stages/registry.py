"""All stages, by name."""

from bidsapp.stages import (
    axons,
    change,
    cortex,
    eeg,
    fibres,
    head,
    profiles,
    spectrum,
    tissue,
)

# Each stands after those that it needs.
_MODULES = (tissue, cortex, change, profiles, spectrum, head, eeg, fibres, axons)
STAGES = {module.STAGE.name: module.STAGE for module in _MODULES}
