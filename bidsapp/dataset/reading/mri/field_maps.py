"""Read a field map, or the phases that make one, in hertz."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bidsapp.dataset.finding.field_maps import MAGNITUDES, keys_of
from bidsapp.dataset.reading.mri.nifti import read_volume
from bidsapp.dataset.reading.mri.phase_encoding import MetadataError, fault, number
from bidsapp.dataset.scan import Scan
from bidsapp.methods.fibres import FieldMap, is_circular, padding_of
from bidsapp.volume.grid import Volume

_HZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
# What scanners spread over one turn: radians, degrees and milliradians.
_TURNS = (2 * np.pi, 360.0, 2000 * np.pi)
# Others use all values of some bits.
_INTEGER_TURNS = tuple(2.0**n for n in range(8, 17))
# An unwrapped phase in radians spans less than this.
_MOST_RADIANS = 90.0
# In seconds, between a field map's echoes. A value beyond these is in other units.
_ECHO_GAP_S = (0.0002, 0.02)
_USUAL_GAP_S = 0.0025


def read_field_map(first: Scan, beside: Sequence[Scan]) -> FieldMap:
    """Read a ``fieldmap``, ``phasediff`` or ``phase1``, with the images of the same entities."""
    by_suffix = {image.suffix: image for image in reversed(beside)}

    def required(*suffixes: str) -> Scan:
        if image := next((by_suffix[x] for x in suffixes if x in by_suffix), None):
            return image
        raise MetadataError(f"{first.relative} has no {suffixes[0]} image of the same name.")

    anatomy, units = required(*MAGNITUDES), str(keys_of(first).get("Units"))
    phases = [first, required("phase2")] if first.suffix == "phase1" else [first]
    magnitude = read_volume(anatomy, brightest_echo=True).volume
    files = tuple(str(image.relative) for image in (*phases, anatomy))
    # Philips stores the difference of two phases in hertz.
    if first.suffix == "fieldmap" or (first.suffix == "phasediff" and units in _HZ_PER_UNIT):
        if units not in _HZ_PER_UNIT:
            raise fault(first, f"gives none of {', '.join(_HZ_PER_UNIT)} as Units")
        image = read_volume(first).volume
        return FieldMap(
            replace(image, data=image.data * _HZ_PER_UNIT[units]), magnitude, None, files
        )
    gaps: list[str] = []
    gap_s = _echo_gap_s(first, by_suffix, gaps)
    image, *later = (_turns(phase, gaps) for phase in phases)
    if later:
        if later[0].data.shape != image.data.shape:
            raise MetadataError(f"{first.relative} lies on another grid than its phase2 image.")
        image = replace(image, data=later[0].data - image.data)
    hz = replace(image, data=image.data / gap_s)
    return FieldMap(hz, magnitude, 1 / gap_s, files, tuple(gaps))


def _echo_gap_s(first: Scan, by_suffix: dict[str, Scan], gaps: list[str]) -> float:
    """Take the echo times from the phases, or else the magnitudes, or else add to `gaps`."""
    places: list[list[tuple[Scan | None, str]]] = [
        [(first, "EchoTime1"), (first, "EchoTime2")],
        *([(by_suffix.get(f"{x}{n}"), "EchoTime") for n in (1, 2)] for x in ("phase", "magnitude")),
    ]
    for echoes in places:
        times_s = [number(scan, key) for scan, key in echoes if scan and key in keys_of(scan)]
        if len(times_s) == 2:
            if _ECHO_GAP_S[0] <= (gap_s := times_s[1] - times_s[0]) <= _ECHO_GAP_S[1]:
                return gap_s
            what = f"puts the second echo {gap_s:g} s after the first; {_USUAL_GAP_S} is usual"
            raise fault(echoes[0][0] or first, what)
    gaps.append(str(fault(first, "does not give both echo times")))
    return _USUAL_GAP_S


def _turns(scan: Scan, gaps: list[str]) -> Volume:
    """Read a phase in turns. Add to `gaps` if the values leave their scale in doubt.

    Wraps, and the noise around a head, reach both ends of the scale. Without either, the smallest
    usual scale that holds the values is taken.
    """
    image = read_volume(scan).volume
    measured = ~padding_of(image.data)
    if not measured.any() or not np.ptp(values := image.data[measured]):
        raise MetadataError(f"{scan.relative} holds no phase: its values are all the same.")
    low, high = float(values.min()), float(values.max())
    usual = _INTEGER_TURNS if (values == values.round()).all() else (*_TURNS, *_INTEGER_TURNS[-1:])
    filled = next((x for x in (*usual, *_TURNS) if 0.97 * x < high - low < 1.001 * x), None)
    if keys_of(scan).get("Units") == "rad" and high - low < _MOST_RADIANS:
        turn, middle = _TURNS[0], 0.0
    elif filled or is_circular(image.data, measured):
        turn = filled or high - low
        middle = round((low + high) / turn, 1) * turn / 2
    else:
        needed = 2 * max(-low, high) if low < 0 else high
        turn, middle = next((x for x in usual if needed < 1.001 * x), needed), 0.0
        gaps.append(f"The values of {scan.relative} do not tell the scale of its phase.")
    return replace(image, data=(image.data - middle) / turn)
