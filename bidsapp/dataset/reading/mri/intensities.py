"""What storage does to an MRI image's values: integers that wrap around, and clipping."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from bidsapp.checks.mri_files import (
    CLIPPED_INTENSITIES,
    NEGATIVE_VALUES,
    PERHAPS_WRAPPED,
    READ_AS_SIGNED,
    UNWRAPPED_INTEGERS,
    WRAPPED_INTENSITIES,
)
from bidsapp.compute.arrays import Array, Mask
from bidsapp.methods import Finding
from bidsapp.volume.histogram import ceiling_of

_MOST_SAMPLES = 2_000_000
# Neighbours in an image are alike, so those of opposite signs vote for the reading that brings
# them closer. The unsigned one gets nearly no votes in a signed image, and half in pure noise.
_SURELY_WRAPPED = 0.75
_PERHAPS_WRAPPED = 0.4
# Of the type's range. A vote falls off with the step, since real edges are steep either way.
_USUAL_STEP = 1 / 16
_SAMPLE_MM = 3.0
# In fewer samples, the few brightest voxels alone would make up that share.
_FEWEST_SAMPLES = 500


def unwrap(stored: Array) -> tuple[Array, list[Finding]]:
    """Read integers with the other signedness where the image shows that it was meant.

    `stored` holds the file's own numbers, before scaling, as rows (N, X) of neighbouring voxels.
    """
    if stored.dtype.kind not in "iu":
        return stored, []
    is_signed, bits = stored.dtype.kind == "i", 8 * stored.dtype.itemsize
    other = stored.view(stored.dtype.str.replace(*("iu" if is_signed else "ui")))
    if not is_signed:
        if not _has_wrapped_negatives(stored, other):
            return stored, []
        return other, [READ_AS_SIGNED.finding(bits=bits)]
    evidence = _evidence_of_unsigned(stored)
    if evidence >= _SURELY_WRAPPED:
        return other, [UNWRAPPED_INTEGERS.finding(bits=bits)]
    if evidence >= _PERHAPS_WRAPPED:
        return stored, [PERHAPS_WRAPPED.finding(bits=bits)]
    return stored, []


def _has_wrapped_negatives(unsigned: Array, signed: Array) -> bool:
    """Whether the range's upper half is empty but for several values at its very end."""
    lowest, span = int(signed.min()), 2 ** (8 * signed.dtype.itemsize)
    # Eight bits are too few for a gap to be sure, and one value alone may mean "saturated".
    if unsigned.dtype.itemsize == 1 or not -span // 8 < lowest < -1:
        return False
    return bool(np.ptp(signed[signed < 0]) > 0)


def _evidence_of_unsigned(signed: Array) -> float:
    limits: Any = np.iinfo(signed.dtype)
    if signed.max() < limits.max // 2 or signed.min() > limits.min // 4:
        return 0.0
    # A magnitude image's background lies just above zero; a rescaled one's does not.
    sample, near = _some(signed), limits.max // 8
    if ((sample >= 0) & (sample < near)).sum() < 3 * ((sample < -1) & (sample > -near)).sum():
        return 0.0
    rows = signed[_some(np.flatnonzero(signed.min(axis=1) < 0), signed.shape[1])].astype(float)
    low, high = np.minimum(rows[:, 1:], rows[:, :-1]), np.maximum(rows[:, 1:], rows[:, :-1])
    # The lowest value of all is a common padding, and -1 is a saturated voxel when read unsigned.
    opposite = (low < -1) & (low > limits.min) & (high >= 0)
    # One value that borders on the image in many places is a padding too.
    if not opposite.any() or (opposite.sum() > 2 and not np.ptp(low[opposite])):
        return 0.0
    steps = (high - low)[opposite] / 2.0**limits.bits
    as_signed, as_unsigned = (np.exp(-step / _USUAL_STEP).sum() for step in (steps, 1 - steps))
    return float(as_unsigned / (as_signed + as_unsigned))


def _some(rows: Array, row_size: int = 0) -> Array:
    """Pick rows that are evenly spread, and few enough for any image."""
    count = min(len(rows), _MOST_SAMPLES // (row_size or rows.shape[1]) + 1)
    return np.asarray(rows[np.linspace(0, len(rows) - 1, count).astype(int)])


def judge_intensities(data: Array, spacing_mm: Array) -> Iterator[Finding]:
    """Warn of clipped, wrapped or negative values.

    `data` is an image (X, Y, Z), or a series (X, Y, Z, N) whose brightest volume is judged.
    """
    steps = np.maximum(np.round(_SAMPLE_MM / spacing_mm), 1).astype(int)
    series = data[..., None] if data.ndim == 3 else data
    # Each sample has its neighbour along the first axis.
    sample, beside = (
        series[start : len(series) - 1 + start : steps[0], :: steps[1], :: steps[2]]
        for start in (0, 1)
    )
    above, below = (
        np.array([side(volume, 0).sum(dtype=float) for volume in np.moveaxis(sample, 3, 0)])
        for side in (np.fmax, np.fmin)
    )
    if data.ndim == 4 and -below.sum() > NEGATIVE_VALUES.high * above.sum():
        yield NEGATIVE_VALUES.finding()
    brightest = int((above + below).argmax())
    yield from _judge_ends(sample[..., brightest], beside[..., brightest], spacing_mm * steps)


def _judge_ends(image: Array, beside: Array, spacing_mm: Array) -> Iterator[Finding]:
    ceiling = ceiling_of(image)
    if not np.isfinite(ceiling):
        return
    floor = float(np.nanquantile(image, 0.01))
    if not ceiling > floor:
        return
    level, next_level = (
        (values.astype(float) - floor) / (ceiling - floor) for values in (image, beside)
    )
    clipped = image >= ceiling
    leaps = (np.maximum(level, next_level) > 0.9) & (np.minimum(level, next_level) < 0.1)
    inner = _inner_head(np.nan_to_num(level), spacing_mm)
    if inner.sum() < _FEWEST_SAMPLES:
        return
    if CLIPPED_INTENSITIES.fails(share := clipped[inner].mean()):
        yield CLIPPED_INTENSITIES.finding(share, ceiling=ceiling)
    # Where the background is noise over the whole range, as in MP2RAGE, leaps mean nothing.
    elif WRAPPED_INTENSITIES.fails(share := leaps[inner].mean()) and (
        inner.all() or share > leaps[~inner].mean()
    ):
        yield WRAPPED_INTENSITIES.finding()


def _inner_head(level: Array, spacing_mm: Array) -> Mask:
    """Mask brain and neck, in any contrast and without a template.

    A slab keeps its outer slices.
    """
    head = level > 0.5 * level.mean()
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[::2] = False
        head = ndimage.binary_fill_holes(head, in_plane)
    if head.all():
        return np.asarray(head)
    return np.asarray(
        ndimage.distance_transform_edt(head, spacing_mm) > CLIPPED_INTENSITIES.limits["scalp_mm"]
    )
