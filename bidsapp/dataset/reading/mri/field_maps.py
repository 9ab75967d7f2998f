"""Read what shows a series' field: images of opposite phase encoding, or a field map."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.checks.distortion import DISTORTION_METADATA
from bidsapp.dataset.finding.field_maps import (
    ECHO_PLANAR,
    FIELD_MAPS,
    is_linked,
    keys_of,
    names_a_field,
)
from bidsapp.dataset.names import NIFTI
from bidsapp.dataset.reading.mri.gradients import GradientError, read_bvals
from bidsapp.dataset.reading.mri.nifti import read_series, read_volume
from bidsapp.dataset.reading.mri.phase_encoding import (
    MetadataError,
    fault,
    mm_per_hz,
    number,
    phase_axis,
    slice_axis,
)
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.fibres._acquisition import Acquisition, FieldMap, Pair, Unweighted
from bidsapp.surface.vectors import unit_rows
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Volume

# Two encodings are opposite if their directions are so to within 10°.
_OPPOSITE = -float(np.cos(np.radians(10)))
_MOST_UNWEIGHTED = 6
_HZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
# The values that scanners spread over one turn: radians, degrees, milliradians, 12 and 13 bits.
_TURNS = (2 * np.pi, 360, 2000 * np.pi, 4096, 8192)
# In seconds, between a field map's echoes. A value beyond these is in other units.
_ECHO_GAP_S = 0.0002, 0.02
_KEYS = (
    "PhaseEncodingDirection PhaseEncodingAxis SliceEncodingDirection TotalReadoutTime "
    "EffectiveEchoSpacing B0FieldSource B0FieldIdentifier IntendedFor Units EchoTime EchoTime1 "
    "EchoTime2 ReconMatrixPE"
)


@dataclass(frozen=True, eq=False)
class Described:
    """`used` are the images from which the acquisition's field comes."""

    acquisition: Acquisition
    used: Sequence[Scan] = ()
    findings: Sequence[Finding] = ()


def telling_keys(scan: Scan) -> list[object]:
    """What a correction takes from the sidecars, so that mending one repeats the stage."""
    return list(map(keys_of(scan).get, _KEYS.split()))


def describe_axes(dwi: Scan) -> Acquisition:
    """As far as they are known. That is enough for eddy currents and dark slices."""
    slices, axis = slice_axis(dwi), None
    with suppress(MetadataError):
        axis = phase_axis(dwi)
    # Phase encoding along the third axis shows that the file was reordered.
    return Acquisition(phase_axis=axis, slice_axis=None if axis == slices else slices)


def describe(dwi: Scan, files: Sequence[Scan], b0_threshold: float, *, has_t1w: bool) -> Described:
    """`files` are those that `find_field_images` gave. What is amiss becomes a warning."""
    axes = describe_axes(dwi)
    images = [one for one in files if one.name.extension in NIFTI]
    try:
        if found := _field(dwi, images, b0_threshold):
            return Described(replace(axes, mm_per_hz=mm_per_hz(dwi), field=found[0]), found[1])
        if has_t1w:
            phase_axis(dwi)
    except (MetadataError, GradientError, UserError) as error:
        return Described(axes, (), [DISTORTION_METADATA.found(error=error)])
    return Described(replace(axes, may_use_t1w=True))


def _field(
    dwi: Scan, images: list[Scan], b0_threshold: float
) -> tuple[Pair | FieldMap, list[Scan]] | None:
    if not images and names_a_field(dwi):
        raise fault(dwi, "names a B0FieldSource that no other selected image has as its identifier")
    planar = [one for one in images if one.suffix in ECHO_PLANAR]
    mapped = next((one for one in images if one.suffix in FIELD_MAPS), None)
    if pair := _opposites(dwi, planar, must=not mapped):
        first = None if pair[0] is dwi else _unweighted(pair[0], b0_threshold)
        return Pair(first, _unweighted(pair[1], b0_threshold)), [x for x in pair if x is not dwi]
    if mapped:
        own = {one.suffix: one for one in images if one.stem == mapped.stem}
        return _field_map(mapped, own), list(own.values())
    return None


def _opposites(dwi: Scan, images: list[Scan], *, must: bool) -> tuple[Scan, Scan] | None:
    """Two that were made for the purpose have one contrast, and come before the series itself."""
    expected = [one for one in images if is_linked(dwi, one) or _is_named_as_reverse(dwi, one)]
    promising, ways = expected + [one for one in images if _is_declared_reverse(dwi, one)], {}
    for scan in (dwi, *images):
        try:
            ways[scan] = unit_rows(mm_per_hz(scan)[None])[0]
        except (MetadataError, UserError):
            if must and promising and scan in (dwi, *promising):
                raise
    maps = [one for one in images if one.suffix == "epi"]
    pairs = [(a, b) for a in maps for b in maps] + [(dwi, b) for b in images]
    opposite = [(a, b) for a, b in pairs if {a, b} <= ways.keys() and ways[a] @ ways[b] < _OPPOSITE]
    if must and expected and not opposite:
        raise MetadataError(
            f"{expected[0].relative} is meant as the reverse of the series, but by their "
            "PhaseEncodingDirection and their affines the two are not encoded in opposite ways."
        )
    return opposite[0] if opposite else None


def _is_named_as_reverse(dwi: Scan, other: Scan) -> bool:
    own, theirs = (one.name.entities.get("dir", "").upper() for one in (dwi, other))
    return len(own) == 2 and own == theirs[::-1] != theirs


def _is_declared_reverse(dwi: Scan, other: Scan) -> bool:
    own, theirs = (str(keys_of(one).get("PhaseEncodingDirection")) for one in (dwi, other))
    return own != theirs and own.rstrip("-") == theirs.rstrip("-")


def _unweighted(scan: Scan, b0_threshold: float) -> Unweighted:
    loaded = read_series(scan).volume
    numbers = np.arange(loaded.data.shape[3])
    if tables := scan.applicable(".bval"):
        numbers = numbers[read_bvals(scan, tables[-1], len(numbers)) <= b0_threshold]
    elif scan.suffix == "dwi" and len(numbers) > 1:
        raise GradientError(f"{scan.relative} has no bval file that tells its unweighted volumes.")
    if not len(numbers):
        raise GradientError(f"{scan.relative} has no unweighted volume.")
    images = [loaded.data[..., n].copy() for n in numbers[:_MOST_UNWEIGHTED]]
    return Unweighted(images, loaded.grid, mm_per_hz(scan))


def _field_map(first: Scan, files: dict[str, Scan]) -> FieldMap:
    def beside(*suffixes: str) -> Scan:
        if not (found := [files[one] for one in suffixes if one in files]):
            raise MetadataError(f"{first.relative} has no {suffixes[0]} image of the same name.")
        return found[0]

    magnitude = read_volume(
        beside(*(one for one in FIELD_MAPS[first.suffix] if one != "phase2")), brightest_echo=True
    ).volume
    if first.suffix == "fieldmap":
        if (units := str(keys_of(first).get("Units"))) not in _HZ_PER_UNIT:
            raise fault(first, f"gives none of {', '.join(_HZ_PER_UNIT)} as Units")
        image = read_volume(first).volume
        return FieldMap(replace(image, data=image.data * _HZ_PER_UNIT[units]), magnitude)
    image = _turns(first)
    if first.suffix == "phasediff":
        gap_s = number(first, "EchoTime2") - number(first, "EchoTime1")
    else:
        gap_s = number(beside("phase2"), "EchoTime") - number(first, "EchoTime")
        if (later := _turns(beside("phase2")).data).shape != image.data.shape:
            raise MetadataError(f"{first.relative} lies on another grid than its phase2 image.")
        image = replace(image, data=later - image.data)
    if not _ECHO_GAP_S[0] <= gap_s <= _ECHO_GAP_S[1]:
        raise fault(first, f"puts the second echo {gap_s:g} s after the first; 0.0025 is usual")
    return FieldMap(replace(image, data=image.data / gap_s), magnitude, 1 / gap_s)


def _turns(scan: Scan) -> Volume:
    """The noise around a head takes every phase, so the range of the values tells their unit."""
    image = read_volume(scan).volume
    values: Array = image.data[np.isfinite(image.data)]
    span = float(np.ptp(values)) if values.size else 0.0
    turn = next((one for one in _TURNS if 0.97 * one < span < 1.001 * one), None)
    if turn is None and keys_of(scan).get("Units") == "rad" and span < _TURNS[1] / 4:
        turn = _TURNS[0]
    if turn is None:
        raise MetadataError(
            f"The values of {scan.relative} span {span:g}, which is no known scale for a phase. "
            'Store it in radians, with "Units": "rad".'
        )
    # An unsigned scale has the phase 0 in its middle.
    middle = turn / 2 if turn > _TURNS[1] and values.min() >= 0 else 0
    return replace(image, data=(image.data - middle) / turn)
