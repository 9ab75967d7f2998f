"""The one NIfTI writer."""

from collections.abc import Iterable, Iterator
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from bidsapp.dataset.nifti import Frame
from bidsapp.volume.arrays import Array

MNI_CODE = 4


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
