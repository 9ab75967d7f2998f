"""The one NIfTI writer."""

from collections.abc import Iterable, Iterator
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib

from bidsapp.compute.arrays import Array, in_c_order
from bidsapp.dataset.reading.mri.nifti import Frame
from bidsapp.dataset.writing.rounding import to_bits

# NIfTI's code for a space that is aligned with something else
ALIGNED_CODE = 2
MNI_CODE = 4
# Few enough to spare a copy of the image, and enough to wait seldom for Python's lock
_PLANES_AT_ONCE = 32


def nifti_bytes(data: Array, frame: Frame) -> bytes:
    """A gzipped NIfTI-1 file. Masks and labels stay unscaled integers; the rest is float32."""
    dtype = np.uint8 if data.dtype == bool else np.float32 if data.dtype.kind == "f" else data.dtype
    slabs = (
        in_c_order(data.T[start : start + _PLANES_AT_ONCE], dtype)
        for start in range(0, data.shape[-1], _PLANES_AT_ONCE)
    )
    pieces = map(_rounded, slabs) if dtype == np.float32 else slabs
    return b"".join(_packed(_header(data.shape, dtype, frame), pieces))


def streamed_series(
    volumes: Iterable[Array], shape: tuple[int, ...], frame: Frame
) -> Iterator[bytes]:
    """A gzipped file of float32, piece by piece, from its volumes (X, Y, Z)."""
    pieces = (_rounded(in_c_order(volume.T, np.float32)) for volume in volumes)
    return _packed(_header(shape, np.float32, frame), pieces)


def streamed_nifti(
    slices: Iterable[Array], shape: tuple[int, ...], frame: Frame, is_rgb: bool
) -> Iterator[bytes]:
    """A gzipped file, piece by piece, from slices of bytes (X, Y) or (X, Y, 3)."""
    header = _header(shape, "RGB" if is_rgb else np.uint8, frame)
    return _packed(header, (plane.swapaxes(0, 1) for plane in slices))


def _rounded(values: Array) -> Array:
    """Rounding off the lowest byte keeps five digits, and the file shrinks by a quarter."""
    return to_bits(values, 16)


def _packed(header: bytes, pieces: Iterable[Array]) -> Iterator[bytes]:
    packer = isal_zlib.compressobj(2, wbits=31)
    yield packer.compress(header)
    for piece in pieces:
        yield packer.compress(np.ascontiguousarray(piece).data)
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
