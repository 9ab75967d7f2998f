"""What the model of EEG returns."""

from dataclasses import dataclass

from bidsapp.checks import Finding
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods.eeg._electrodes import Beneath
from bidsapp.methods.eeg._landmarks import Landmarks
from bidsapp.methods.eeg._sampling import Sampling
from bidsapp.methods.eeg._sources import Sources


@dataclass(frozen=True, eq=False)
class Cap:
    """The 345 electrodes of the 10-05 system, on one scalp.

    Attributes
    ----------
    landmarks
        Its ``points_mm`` and ``origins`` are by "NAS", "LPA", "RPA" and "INI".
    names, systems : list of str
        Each electrode's name, and the sparsest of "10-20", "10-10" and "10-05" that has it.
    places_mm : (345, 3) ndarray
        In the T1w's RAS millimetres.
    beneath
        For each electrode, the nearest cortex: ``distances_mm``, ``hemispheres`` and ``labels``,
        and the ``scalp_thickness_mm`` and ``skull_thickness_mm`` on the way there.
    is_on_skin : (345,) ndarray of bool
        False where the scan does not show the scalp.
    is_over_vault : (345,) ndarray of bool
        False where the line to the cortex passes the skull's base.
    regions_mm : dict
        By hemisphere and label, the region's mean distance to each electrode.
    """

    landmarks: Landmarks
    names: list[str]
    systems: list[str]
    places_mm: Array
    beneath: Beneath
    is_on_skin: Mask
    is_over_vault: Mask
    regions_mm: dict[str, dict[int, Array]]


@dataclass(frozen=True, eq=False, kw_only=True)
class EegResult:
    """The electrodes, the cortex's dipoles, and what these show on the scalp.

    Attributes
    ----------
    cap : Cap
    sources
        S dipoles, with their ``hemispheres``, fsaverage5's ``vertices``, and ``places_mm`` and
        ``normals`` (S, 3).
    sampling
        Its ``summary`` has the spacings and the electrodes needed, and ``sensitivity_uv`` (S,) is
        each dipole's RMS potential on the cap at 10 nAm. If the settings ask for it,
        ``lead_field`` is (345, S) or (345, S, 3), in volts per ampere-metre.
    cortical_cycles_per_cm : dict of ndarray
        By hemisphere, the spatial frequency along the cortex of each of the sampling's ``gains``.
    """

    cap: Cap
    sources: Sources
    sampling: Sampling
    cortical_cycles_per_cm: dict[str, Array]
    findings: tuple[Finding, ...]
