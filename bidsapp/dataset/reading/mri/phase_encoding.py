"""Read which way, and how far, the field moves an echo-planar image's signal."""

import math
from contextlib import suppress
from typing import Any

from bidsapp.dataset.finding.field_maps import keys_of
from bidsapp.dataset.reading.mri.nifti import read_header, read_slice_axis
from bidsapp.dataset.scan import Scan
from bidsapp.errors import UserError
from bidsapp.methods.fibres import ENCODING_AXES, READOUT_RANGE_S, USUAL_READOUT_S, Encoding

# Converters differ in whether they count the lines or the gaps between them.
_READOUTS_AGREE = 0.1


class MetadataError(Exception):
    """A sidecar lacks what a correction needs, or contradicts itself. The message names it."""


def phase_axis(scan: Scan) -> int:
    """Read the axis of the phase encoding.

    Converters that cannot tell the polarity give ``PhaseEncodingAxis``.
    """
    keys = keys_of(scan)
    has_direction = "PhaseEncodingDirection" in keys or "PhaseEncodingAxis" not in keys
    axis = _axis(scan, "PhaseEncodingDirection" if has_direction else "PhaseEncodingAxis")
    if "SliceEncodingDirection" in keys and slice_axis(scan) == axis:
        raise fault(scan, "gives one axis for phase encoding and for slices")
    return axis


def slice_axis(scan: Scan) -> int:
    """Read the slices' axis from the sidecar, or else the header's ``slice_dim``, or else take
    the third.
    """
    if (axis := ENCODING_AXES.get(str(keys_of(scan).get("SliceEncodingDirection")))) is None:
        # The image's reader reports a damaged file.
        with suppress(UserError):
            axis = read_slice_axis(scan.files[0])
    return 2 if axis is None else axis


def read_encoding(scan: Scan) -> Encoding:
    """Read how far 1 Hz moves the signal. Only the axis is needed: the images can tell the rest."""
    axis, (shape, frame) = phase_axis(scan), read_header(scan.files[0], is_series=True)
    direction, gaps = keys_of(scan).get("PhaseEncodingDirection"), []
    if not direction:
        gaps.append(str(fault(scan, "gives the axis of the phase encoding, but not its polarity")))
    try:
        readout_s, has_readout = _readout_s(scan, shape[axis]), True
    except MetadataError as error:
        readout_s, has_readout = USUAL_READOUT_S, False
        gaps.append(str(error))
    sign = -1 if str(direction).endswith("-") else 1
    mm_per_hz = frame.voxel_to_world[:3, axis] * (sign * readout_s)
    return Encoding(mm_per_hz, bool(direction), has_readout, tuple(gaps))


def _readout_s(scan: Scan, lines: float) -> float:
    """Read the total readout time.

    For Philips, dcm2niix gives only an estimate.
    """
    keys, times = keys_of(scan), []
    if "TotalReadoutTime" in keys:
        times.append(number(scan, "TotalReadoutTime"))
    if "EffectiveEchoSpacing" in keys and (not times or "ReconMatrixPE" in keys):
        lines = number(scan, "ReconMatrixPE") if "ReconMatrixPE" in keys else lines
        times.append(number(scan, "EffectiveEchoSpacing") * (lines - 1))
    if not times:
        if "EstimatedTotalReadoutTime" not in keys:
            raise fault(scan, "gives no TotalReadoutTime")
        times.append(number(scan, "EstimatedTotalReadoutTime"))
    if not READOUT_RANGE_S[0] <= times[0] <= READOUT_RANGE_S[1]:
        usual = f"about {USUAL_READOUT_S} is usual"
        raise fault(scan, f"gives a readout time of {times[0]:g} s, where {usual}")
    if abs(times[-1] / times[0] - 1) > _READOUTS_AGREE:
        raise fault(
            scan,
            f"gives a TotalReadoutTime of {times[0]:g} s, but its EffectiveEchoSpacing makes "
            f"{times[-1]:g} s",
        )
    return times[0]


def number(scan: Scan, key: str) -> float:
    """Read a positive number from the sidecar."""
    value = _required(scan, key)
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise fault(scan, f"gives {value!r:.40} as {key}, which is no positive number")
    return float(value)


def fault(scan: Scan, what: str) -> MetadataError:
    """Make the error that names the sidecar and says `what` it does wrong."""
    return MetadataError(f"{scan.files[0].sidecar_names[-1]} {what}.")


def _axis(scan: Scan, key: str) -> int:
    if (axis := ENCODING_AXES.get(str(value := _required(scan, key)))) is None:
        raise fault(
            scan, f"gives {value!r:.40} as {key}, which is none of {', '.join(ENCODING_AXES)}"
        )
    return axis


def _required(scan: Scan, key: str) -> Any:
    if (value := keys_of(scan).get(key)) is None:
        raise fault(scan, f"gives no {key}")
    return value
