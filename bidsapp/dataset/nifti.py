"""The one NIfTI reader, which checks and repairs."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Grid, Volume

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and micrometres
_READ_ERRORS: tuple[Any, ...] = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    OverflowError,
    isal_zlib.error,
    HeaderDataError,
    WrapStructError,
)
_HEADER_BYTES = {nib.Nifti1Header: 348, nib.Nifti2Header: 540}
_PIECE_BYTES = 2**26
# A head at 0.3 mm has 400 million voxels, and 288 volumes at 1.25 mm a billion values.
_MOST_VOXELS, _MOST_VOLUMES, _MOST_VALUES = 600_000_000, 2000, 4_000_000_000
# nibabel mends small faults of a header, and would print each.
_QUIET = logging.Logger("nifti", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class Frame:
    """What an output header needs in order to lie exactly on an image."""

    voxel_to_world: Array
    code: int
    voxel_size_mm: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class LoadedImage:
    volume: Volume
    frame: Frame
    findings: tuple[Finding, ...]


def read_volume(scan: Scan, *, brightest_echo: bool = False) -> LoadedImage:
    """Read a 3-D image as float32, with its affine in millimetres. Missing voxels are NaN.

    With `brightest_echo`, a file of two volumes gives its brighter one.
    """
    return _read(scan, is_series=False, brightest_echo=brightest_echo)


def read_series(scan: Scan) -> LoadedImage:
    """As `read_volume`, with the volumes along a fourth axis."""
    return _read(scan, is_series=True, brightest_echo=False)


def read_header(scan: Scan, *, is_series: bool = False) -> tuple[tuple[int, ...], Frame]:
    """The shape and place of an image that passes every check for which no voxel is needed."""
    with _opened(scan) as (_, header):
        _require_scalars(scan, header, 4 if is_series else 3)
        return header.get_data_shape(), _choose_frame(scan, header)[0]


@contextmanager
def _opened(scan: Scan) -> Iterator[tuple[Any, nib.Nifti1Header]]:
    try:
        with scan.path.open("rb") as raw:
            is_packed = raw.peek(2)[:2] == b"\x1f\x8b"
            file: Any = igzip.IGzipFile(fileobj=raw) if is_packed else raw
            start = file.read(_HEADER_BYTES[nib.Nifti1Header])
            kind: Any = nib.Nifti2Header if start[4:7] == b"n+2" else nib.Nifti1Header
            if kind is nib.Nifti1Header and start[344:347] != b"n+1":
                raise ValueError("it does not begin as one" if start else "the file is empty")
            start += file.read(_HEADER_BYTES[kind] - len(start))
            header = kind(start, check=False)
            header.check_fix(logger=_QUIET)
            yield file, header
    except _READ_ERRORS as error:
        cause = " ".join(str(error).replace(str(scan.path), "it").split())
        raise UserError(
            f"{scan.relative} is not a readable NIfTI image ({cause}). "
            "It may be damaged or incomplete; copy or convert it again.",
            ExitCode.UNREADABLE_INPUT,
        ) from error


def _voxels(file: Any, header: nib.Nifti1Header) -> Array:
    """Memory grows only with what the file really holds, whatever its header claims."""
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    skipped = max(int(header["vox_offset"]) - len(header.binaryblock), 4)
    if skipped > _PIECE_BYTES:
        raise ValueError(f"its header claims {skipped:,} bytes of extensions")
    file.read(skipped)
    content, size = bytearray(), math.prod(shape) * dtype.itemsize
    while len(content) < size:
        if not (piece := file.read(min(size - len(content), _PIECE_BYTES))):
            raise EOFError(f"it ends after {len(content):,} of {size:,} bytes")
        content += piece
    file.read(1)  # A compressed file's checksum is tested at its end.
    stored, (slope, offset) = np.frombuffer(content, dtype), header.get_slope_inter()
    with np.errstate(over="ignore", invalid="ignore"):
        data = stored.astype(np.float32, copy=False)
        if slope is not None and (slope, offset) != (1, 0):
            data *= np.float32(slope)
            data += np.float32(offset or 0)
    return data.reshape(shape, order="F")


def _read(scan: Scan, *, is_series: bool, brightest_echo: bool) -> LoadedImage:
    with _opened(scan) as (file, header):
        has_echoes = brightest_echo and header.get_data_shape()[3:] == (2,)
        _require_scalars(scan, header, 4 if is_series or has_echoes else 3)
        frame, findings = _choose_frame(scan, header)
        data = _voxels(file, header)
    if has_echoes:
        data = data[..., np.nansum(data, axis=(0, 1, 2)).argmax()]
    data = data.reshape((*data.shape[:3], -1) if is_series else data.shape[:3], order="F")
    missing = ~np.isfinite(data)
    if count := int(missing.sum()):
        data[missing] = np.nan
        message = f"{count:,} voxels hold no finite number and count as background."
        findings.append(Finding("missing_voxels", message, is_warning=False))
    return LoadedImage(
        Volume(data, Grid(data.shape[:3], frame.voxel_to_world)), frame, tuple(findings)
    )


def _require_scalars(scan: Scan, header: nib.Nifti1Header, axes: int) -> None:
    sizes = header.get_data_shape()
    shape, voxels, volumes = " x ".join(map(str, sizes)), math.prod(sizes[:3]), math.prod(sizes[3:])
    if any(size != 1 for size in sizes[axes:]) or volumes < 1:
        problem = f"is a {len(sizes)}-D series ({shape}), not one {axes}-D image. Split it"
    elif len(sizes) < 3 or min(sizes[:3]) < 2:
        problem = f"is a single slice ({shape}), not a 3-D image. Convert the whole series"
    elif header.get_data_dtype().kind not in "uif":
        problem = "holds colour or complex values. Store the magnitude image"
    elif voxels > _MOST_VOXELS or volumes > _MOST_VOLUMES or voxels * volumes > _MOST_VALUES:
        problem = (
            f"claims {shape} voxels. The limits are {_MOST_VOXELS:,} voxels, {_MOST_VOLUMES:,} "
            f"volumes and {_MOST_VALUES:,} values in all. Crop it if the header is right"
        )
    else:
        return
    raise UserError(f"{scan.relative} {problem}, or leave it out.", ExitCode.BAD_DATA)


def _choose_frame(scan: Scan, header: nib.Nifti1Header) -> tuple[Frame, list[Finding]]:
    """A valid sform, else the qform."""
    forms = {}
    for name in ("sform", "qform"):
        try:
            affine, code = getattr(header, f"get_{name}")(coded=True)
        except (ValueError, HeaderDataError):  # an impossible quaternion
            continue
        if code and np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3:
            forms[name] = affine, int(code)
    if not forms:
        raise UserError(
            f"{scan.relative} does not say how it lies in the scanner: its sform and qform are "
            "both unset or singular, so left cannot be told from right. Convert it again.",
            ExitCode.BAD_DATA,
        )
    affine, code = next(iter(forms.values()))
    unit_mm = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    in_mm = np.diag([unit_mm, unit_mm, unit_mm, 1.0]) @ affine
    sizes = np.linalg.norm(in_mm[:3, :3], axis=0)
    stated = np.array(header.get_zooms()[:3]) * unit_mm
    frame = Frame(in_mm, code, tuple(stated if np.allclose(stated, sizes, rtol=1e-4) else sizes))

    other = forms.get("qform", (affine,))[0]
    if np.linalg.det(other) * np.linalg.det(affine) < 0:
        message = (
            "The header's sform and qform disagree about left and right. The sform was used; "
            "confirm the sides before you use any result by hemisphere."
        )
        return frame, [Finding("handedness_conflict", message)]
    if not np.allclose(other, affine, atol=0.01 / unit_mm):
        message = "The header's sform and qform differ. The sform was used."
        return frame, [Finding("form_conflict", message, is_warning=False)]
    return frame, []
