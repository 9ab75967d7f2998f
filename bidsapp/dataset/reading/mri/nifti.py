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
from nibabel.volumeutils import array_from_file
from nibabel.wrapstruct import WrapStructError

from bidsapp.checks.mri_files import MISSING_VOXELS, TWO_ECHOES
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.mri.acquisition import judge_acquisition
from bidsapp.dataset.reading.mri.intensities import judge_intensities, unwrap
from bidsapp.dataset.reading.mri.nifti_geometry import Frame, choose_frame
from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.volume.grid import Grid, Volume

__all__ = ["Frame", "LoadedImage", "read_header", "read_series", "read_slice_axis", "read_volume"]

# These hold no signal of a scanner, so their values are taken as they are.
_MAP_SUFFIXES = ("dseg", "mask", "probseg")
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
_MOST_EXTENSION_BYTES = 2**26
# A piece of this size stays in the processor's cache.
_VALUES_AT_ONCE = 2**17
# A head at 0.3 mm has 400 million.
_MOST_VOXELS = 600_000_000
_MOST_VOLUMES = 2000
# 288 volumes at 1.25 mm have a billion.
_MOST_VALUES = 4_000_000_000
# nibabel mends small faults of a header, and would print each.
_QUIET = logging.Logger("nifti", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class LoadedImage:
    """An image, the `frame` for outputs on its grid, and what was noticed as it was read."""

    volume: Volume
    frame: Frame
    findings: tuple[Finding, ...]


def read_volume(scan: Scan, *, brightest_echo: bool = False) -> LoadedImage:
    """Read a 3-D image as float32, with its affine in millimetres. Missing voxels are NaN.

    With `brightest_echo`, a file of two volumes gives its brighter one.
    """
    return _read(scan, is_series=False, brightest_echo=brightest_echo)


def read_series(scan: Scan) -> LoadedImage:
    """Read a series as `read_volume` reads an image, with the volumes along a fourth axis."""
    return _read(scan, is_series=True, brightest_echo=False)


def read_header(scan: Scan, *, is_series: bool = False) -> tuple[tuple[int, ...], Frame]:
    """The shape and place of an image that passes every check for which no voxel is needed."""
    with _opened(scan) as (_, header):
        _require_scalars(scan, header, 4 if is_series else 3)
        return header.get_data_shape(), choose_frame(scan, header)[0]


def read_slice_axis(scan: Scan) -> int | None:
    """Read the header's ``slice_dim``, which many files leave unset."""
    with _opened(scan) as (_, header):
        axis: int | None = header.get_dim_info()[2]
        return axis


@contextmanager
def _opened(scan: Scan) -> Iterator[tuple[Any, nib.Nifti1Header]]:
    try:
        with scan.path.open("rb") as raw:
            is_packed = raw.peek(2)[:2] == b"\x1f\x8b"
            file: Any = igzip.IGzipFile(fileobj=raw) if is_packed else raw
            header = _parsed_header(file.read(nib.Nifti2Header.sizeof_hdr))
            # Mending would hide what the geometry's checks look for, such as a voxel size of 0.
            header.copy().check_fix(logger=_QUIET)
            yield file, header
    except _READ_ERRORS as error:
        cause = " ".join(str(error).replace(str(scan.path), "it").split())
        raise UserError(
            f"{scan.relative} is not a readable NIfTI image ({cause}). "
            "It may be damaged or incomplete; copy or convert it again.",
            ExitCode.UNREADABLE_INPUT,
        ) from error


def _parsed_header(start: bytes) -> nib.Nifti1Header:
    kind: Any
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(start):
            header: nib.Nifti1Header = kind(start[: kind.sizeof_hdr], check=False)
            if header["magic"] == kind.single_magic:
                return header
    raise ValueError("it does not begin as one" if start else "the file is empty")


def _stored_bytes(file: Any, header: nib.Nifti1Header) -> bytearray:
    """Read the voxels piece by piece, so that memory grows only with what the file really holds.

    At one go, nibabel would first fill as much memory as a damaged header claims.
    """
    count, dtype = math.prod(header.get_data_shape()), header.get_data_dtype()
    skipped = max(header.get_data_offset() - header.sizeof_hdr, 4)
    if skipped > _MOST_EXTENSION_BYTES:
        raise ValueError(f"its header claims {skipped:,} bytes of extensions")
    content, offset = bytearray(), header.sizeof_hdr + skipped
    for start in range(0, count, _VALUES_AT_ONCE):
        shape = (min(_VALUES_AT_ONCE, count - start),)
        try:
            content += array_from_file(shape, dtype, file, offset + len(content), mmap=False).data
        except OSError as error:
            if type(error) is not OSError or error.errno:  # Not nibabel's own, about a short file
                raise
            held, size = max(file.tell() - offset, 0), count * dtype.itemsize
            raise EOFError(f"it ends after {held:,} of {size:,} bytes") from error
    file.read(1)  # A compressed file's checksum is tested at its end.
    return content


def _as_float32(content: bytearray, dtype: np.dtype[Any]) -> Array:
    """Widen narrower numbers where they lie, from the last: a series can fill the memory."""
    count, step = len(content) // dtype.itemsize, _VALUES_AT_ONCE
    if dtype.itemsize > 4:
        return np.frombuffer(content, dtype).astype(np.float32)
    while lacking := 4 * count - len(content):
        content += bytes(min(lacking, 4 * step))
    stored, data = np.frombuffer(content, dtype, count), np.frombuffer(content, np.float32)
    for start in reversed(range(0, count * (dtype != data.dtype), step)):
        data[start : start + step] = stored[start : start + step].astype(np.float32)
    return data


def _scaled(content: bytearray, dtype: np.dtype[Any], header: nib.Nifti1Header) -> Array:
    slope, offset = header.get_slope_inter()
    with np.errstate(over="ignore", invalid="ignore"):
        data = _as_float32(content, dtype)
        if slope is not None and (slope, offset) != (1, 0):
            data *= np.float32(slope)
            data += np.float32(offset or 0)
    return data.ravel().reshape(header.get_data_shape(), order="F")


def _read(scan: Scan, *, is_series: bool, brightest_echo: bool) -> LoadedImage:
    with _opened(scan) as (file, header):
        has_echoes = brightest_echo and header.get_data_shape()[3:] == (2,)
        _require_scalars(scan, header, 4 if is_series or has_echoes else 3)
        frame, findings = choose_frame(scan, header)
        content, is_signal = _stored_bytes(file, header), scan.suffix not in _MAP_SUFFIXES
        stored = np.frombuffer(content, header.get_data_dtype()).reshape(
            -1, header.get_data_shape()[0]
        )
        if is_signal:
            stored, repairs = unwrap(stored)
            findings += repairs
        dtype = stored.dtype
        del stored
        data = _scaled(content, dtype, header)
        del content
    if has_echoes:
        echo = int(data.sum(axis=(0, 1, 2), dtype=float, where=np.isfinite(data)).argmax())
        data = data[..., echo]
        findings.append(TWO_ECHOES.finding(number=echo + 1))
    data = data.reshape((*data.shape[:3], -1) if is_series else data.shape[:3], order="F")
    count = 0
    for volume in data.T if is_series else [data]:
        missing = ~np.isfinite(volume)
        volume[missing] = np.nan
        count += int(missing.sum())
    if count:
        findings.append(MISSING_VOXELS.finding(count))
    grid = Grid(data.shape[:3], frame.voxel_to_world)
    if is_signal:
        findings += [*judge_intensities(data, grid.spacing_mm), *judge_acquisition(scan)]
    return LoadedImage(Volume(data, grid), frame, tuple(findings))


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
