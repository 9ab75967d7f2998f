"""Rank what shows a series' field, and read it when its turn comes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, combinations

import numpy as np

from bidsapp.checks.distortion import DISTORTION_METADATA
from bidsapp.dataset.finding.field_maps import (
    ECHO_PLANAR,
    FIELD_MAPS,
    Estimate,
    group_estimates,
    is_named_as_reverse,
    keys_of,
    lacks_its_source,
)
from bidsapp.dataset.names import NIFTI
from bidsapp.dataset.reading.mri.field_maps import read_field_map
from bidsapp.dataset.reading.mri.gradients import GradientError, read_bvals
from bidsapp.dataset.reading.mri.nifti import read_series
from bidsapp.dataset.reading.mri.phase_encoding import (
    MetadataError,
    fault,
    phase_axis,
    read_encoding,
    slice_axis,
)
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods import Finding
from bidsapp.methods.fibres import (
    Acquisition,
    EncodingPair,
    FieldMap,
    Unreadable,
    Unweighted,
)

_MOST_UNWEIGHTED = 6
_MOST_PAIRS = 3
# Of the brightest volume. A weighting of 200 s/mm² leaves less.
_LEAST_BRIGHTNESS = 0.85
_KEYS = (
    "PhaseEncodingDirection PhaseEncodingAxis SliceEncodingDirection TotalReadoutTime "
    "EffectiveEchoSpacing B0FieldSource B0FieldIdentifier IntendedFor Units EchoTime EchoTime1 "
    "EchoTime2 ReconMatrixPE"
)
_FAULTS = (MetadataError, GradientError, UserError)
# How two images are encoded by their sidecars, from the most to the least promising.
_OPPOSITE, _UNDECLARED, _CROSSWISE, _DAMAGED, _SAME = range(5)


@dataclass(frozen=True, eq=False)
class Described:
    """A series' acquisition, and the findings on its sidecar."""

    acquisition: Acquisition
    findings: Sequence[Finding] = ()


@dataclass(frozen=True)
class _Source:
    """A source of the field that is yet to be read.

    One that `is_doubtful` is tried after all others. See `EncodingPair` for `is_expected`.
    """

    read: Callable[[], EncodingPair | FieldMap]
    is_expected: bool = True
    is_doubtful: bool = False


def telling_keys(scan: Scan) -> list[object]:
    """What a correction takes from the sidecars, so that mending one repeats the stage."""
    keys = keys_of(scan)
    estimate = None if "TotalReadoutTime" in keys else keys.get("EstimatedTotalReadoutTime")
    return [*map(keys.get, _KEYS.split()), *filter(None, [estimate])]


def describe_axes(dwi: Scan) -> Acquisition:
    """Describe the axes as far as they are known, which is enough for eddy currents and dark
    slices.
    """
    slices, axis = slice_axis(dwi), None
    with suppress(MetadataError):
        axis = phase_axis(dwi)
    # Phase encoding along the third axis shows that the file was reordered.
    return Acquisition(phase_axis=axis, slice_axis=None if axis == slices else slices)


def describe(dwi: Scan, files: Sequence[Scan], b0_threshold: float, *, has_t1w: bool) -> Described:
    """Describe the series, with the sources among the `files` that `find_field_images` gave."""
    axes = describe_axes(dwi)
    images = [file for file in files if file.name.extension in NIFTI]
    try:
        encoding = read_encoding(dwi)
    except _FAULTS as error:
        needing = [
            str(x.relative) for x in images if x.suffix != "dwi" or is_named_as_reverse(dwi, x)
        ]
        message = f"{error} {needing[0]} cannot serve without it." if needing else error
        is_needed = (
            needing or has_t1w or any(keys_of(x).get("PhaseEncodingDirection") for x in images)
        )
        return Described(axes, [DISTORTION_METADATA.finding(error=message)] if is_needed else ())
    fields, ready = _read_in_turn(dwi, images, b0_threshold), []
    # A reversed series is large, so the likeliest source is read before the series fills memory.
    for field in fields:
        ready.append(field)
        if not isinstance(field, Unreadable):
            break
    sources = chain(ready, fields) if ready else ()
    return Described(replace(axes, encoding=encoding, fields=sources, may_use_t1w=True))


def _read_in_turn(
    dwi: Scan, images: list[Scan], b0_threshold: float
) -> Iterator[EncodingPair | FieldMap | Unreadable]:
    if lacks_its_source(dwi, images):
        what = "names a B0FieldSource that no other selected image has as its identifier"
        yield Unreadable(str(fault(dwi, what)))
    unweighted = cache(partial(_unweighted, b0_threshold=b0_threshold))
    sources: list[_Source] = []
    for estimate in group_estimates(dwi, images):
        sources += _pairs(dwi, estimate, unweighted)
        for first in (image for image in estimate.images if image.suffix in FIELD_MAPS):
            beside = [x for x in images if (x.folder, x.stem) == (first.folder, first.stem)]
            sources.append(_Source(partial(read_field_map, first, beside)))
    for source in sorted(sources, key=lambda source: source.is_doubtful):
        try:
            yield source.read()
        except _FAULTS as error:
            yield Unreadable(str(error), source.is_expected)


def _pairs(
    dwi: Scan, estimate: Estimate, unweighted: Callable[[Scan], Unweighted]
) -> Iterator[_Source]:
    """Rank an estimate's pairs. Two images that were made for the purpose share their contrast,
    and come before a pair with the series, unless that was made for the purpose too."""
    planar = [image for image in estimate.images if image.suffix in ECHO_PLANAR]
    apart = [image for image in planar if estimate.is_linked or image.suffix == "epi"]
    relations = {
        pair: _relation(*pair) for pair in (*combinations(apart, 2), *((dwi, x) for x in planar))
    }

    def rank(pair: tuple[Scan, Scan]) -> tuple[int, ...]:
        is_matched = pair[0].suffix == pair[1].suffix
        if pair[0] is dwi:
            return relations[pair], 0 if estimate.holds_series and is_matched else 3
        return relations[pair], 1 if is_matched else 2

    def read(first: Scan, second: Scan, is_expected: bool) -> EncodingPair:
        files = tuple(str(image.relative) for image in (first, second) if image is not dwi)
        return EncodingPair(
            None if first is dwi else unweighted(first), unweighted(second), files, is_expected
        )

    ranked = sorted(relations, key=rank)
    # If all have one polarity, a sidecar may have been copied from the other image.
    differing = [pair for pair in ranked if relations[pair] != _SAME] or [
        (a, b) for a, b in ranked if a is dwi and (estimate.is_linked or is_named_as_reverse(a, b))
    ]
    for first, second in differing[:_MOST_PAIRS]:
        relation = relations[first, second]
        is_expected = estimate.is_linked or is_named_as_reverse(first, second)
        is_expected |= relation == _OPPOSITE or second.suffix == "epi"
        is_doubtful = relation == _SAME or not is_expected
        yield _Source(partial(read, first, second, is_expected), is_expected, is_doubtful)


def _relation(first: Scan, second: Scan) -> int:
    try:
        ours, theirs = read_encoding(first), read_encoding(second)
    except _FAULTS:
        return _DAMAGED
    if ours.crosses(theirs):
        return _CROSSWISE
    if ours.has_polarity and theirs.has_polarity:
        return _OPPOSITE if ours.opposes(theirs) else _SAME
    labels = {scan.name.entities.get("dir") for scan in (first, second)}
    return _SAME if len(labels) == 1 and None not in labels else _UNDECLARED


def _unweighted(scan: Scan, b0_threshold: float) -> Unweighted:
    """Read the unweighted volumes. Without a bval file, they are the brightest."""
    encoding, series = read_encoding(scan), read_series(scan).volume
    volumes = np.moveaxis(series.data, 3, 0)
    if tables := scan.applicable(".bval"):
        is_unweighted = read_bvals(scan, tables[-1], len(volumes)) <= b0_threshold
    else:
        totals = np.array([np.nansum(volume, dtype=float) for volume in volumes])
        is_unweighted = totals >= _LEAST_BRIGHTNESS * totals.max()
    if not is_unweighted.any():
        raise GradientError(f"{scan.relative} has no unweighted volume.")
    images = [volumes[n].copy() for n in np.flatnonzero(is_unweighted)[:_MOST_UNWEIGHTED]]
    return Unweighted(images, series.grid, encoding)
