"""The one NIfTI reader, which checks and repairs, and the one writer."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from bidsapp.dataset.scan import Scan
from bidsapp.errors import ExitCode, UserError
from bidsapp.methods import Finding
from bidsapp.volume.arrays import Array
from bidsapp.volume.grid import Grid, Volume

MNI_CODE = 4
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and micrometres
_READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)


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


def _read(scan: Scan, *, is_series: bool, brightest_echo: bool) -> LoadedImage:
    try:
        image = nib.load(scan.path, mmap=False)
        if not isinstance(image, nib.Nifti1Image):
            raise ImageFileError("it holds another format")
        if brightest_echo and image.shape[3:] == (2,):
            image = image.slicer[..., int(np.nansum(image.get_fdata(), axis=(0, 1, 2)).argmax())]
        _require_scalars(scan, image, 4 if is_series else 3)
        frame, findings = _choose_frame(scan, image.header)
        data = image.get_fdata(dtype=np.float32)
        data = data.reshape((*image.shape[:3], -1) if is_series else image.shape[:3])
    except _READ_ERRORS as error:
        cause = " ".join(str(error).replace(str(scan.path), "it").split())
        cause = "the file is empty" if scan.path.stat().st_size == 0 else cause
        raise UserError(
            f"{scan.relative} is not a readable NIfTI image ({cause}). "
            "It may be damaged or incomplete; copy or convert it again.",
            ExitCode.UNREADABLE_INPUT,
        ) from error
    missing = ~np.isfinite(data)
    if count := int(missing.sum()):
        data[missing] = np.nan
        message = f"{count:,} voxels hold no finite number and count as background."
        findings.append(Finding("missing_voxels", message, is_warning=False))
    return LoadedImage(
        Volume(data, Grid(data.shape[:3], frame.voxel_to_world)), frame, tuple(findings)
    )


def nifti_bytes(data: Array, frame: Frame) -> bytes:
    """A gzipped NIfTI-1 file. Masks and labels stay unscaled integers; the rest is float32."""
    dtype = np.uint8 if data.dtype == bool else np.float32 if data.dtype.kind == "f" else data.dtype
    voxels = np.array(data, dtype, order="F")
    if dtype == np.float32:
        # Rounding off the lowest byte keeps five digits, and the file shrinks by a quarter.
        bits = voxels.view(np.uint32)
        bits += 0x80
        bits &= 0xFFFFFF00
    content = b"".join([_header(data.shape, dtype, frame), voxels.T.data])
    return igzip.compress(content, compresslevel=2, mtime=0)


def streamed_nifti(
    slices: Iterable[Array], shape: tuple[int, ...], frame: Frame, is_rgb: bool
) -> Iterator[bytes]:
    """A gzipped file, piece by piece, from slices of bytes (X, Y) or (X, Y, 3)."""
    packer = isal_zlib.compressobj(2, wbits=31)
    yield packer.compress(_header(shape, "RGB" if is_rgb else np.uint8, frame))
    for one in slices:
        yield packer.compress(one.swapaxes(0, 1).tobytes())
    yield packer.flush()


def _header(shape: tuple[int, ...], dtype: Any, frame: Frame) -> bytes:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_sform(frame.voxel_to_world, frame.code)
    header.set_qform(frame.voxel_to_world, frame.code)
    if not np.allclose(header.get_qform(), frame.voxel_to_world, atol=1e-3):
        header["qform_code"] = 0  # A qform cannot hold shear.
    header.set_zooms((*frame.voxel_size_mm, 1.0)[: len(shape)])
    header.set_data_offset(352)
    return bytes(header.binaryblock) + bytes(4)


def _require_scalars(scan: Scan, image: nib.Nifti1Image, axes: int) -> None:
    shape = " x ".join(map(str, image.shape))
    if any(size != 1 for size in image.shape[axes:]):
        problem = f"is a {len(image.shape)}-D series ({shape}), not one {axes}-D image. Split it"
    elif len(image.shape) < 3 or min(image.shape[:3]) < 2:
        problem = f"is a single slice ({shape}), not a 3-D image. Convert the whole series"
    elif image.get_data_dtype().kind not in "uif":
        problem = "holds colour or complex values. Store the magnitude image"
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
