"""Transforms in ITK's formats, which ANTs and nitransforms read."""

import io
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from bidsapp.compute.arrays import Array
from bidsapp.dataset.writing.rounding import to_step
from bidsapp.methods.tissue import TemplateWarp

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Far below the registration's accuracy, and the field compresses to a fifth.
_STEP_MM = 1 / 32

_Transform = tuple[str, Array, Array]


def to_template_bytes(warp: TemplateWarp) -> bytes:
    """The transform that resamples a scan into the template. It maps points the other way."""
    return _composite([_affine(warp.affine), _field(warp.displacement_mm, warp.voxel_to_world)])


def from_template_bytes(warp: TemplateWarp) -> bytes:
    """The transform that resamples a template image onto the scan."""
    field = _field(warp.inverse_displacement_mm, warp.voxel_to_world)
    return _composite([field, _affine(np.linalg.inv(warp.affine))])


def _affine(matrix: Array) -> _Transform:
    lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
    return "AffineTransform_float_3_3", np.zeros(3), np.append(lps[:3, :3], lps[:3, 3])


def _field(displacement_mm: Array, voxel_to_world: Array) -> _Transform:
    lps = _RAS_TO_LPS @ voxel_to_world
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    geometry: list[Any] = [
        displacement_mm.shape[1:],
        lps[:3, 3],
        spacing,
        (lps[:3, :3] / spacing).ravel(),
    ]
    vectors = to_step(displacement_mm, _STEP_MM)
    vectors[:2] *= -1
    return "DisplacementFieldTransform_float_3_3", np.hstack(geometry), vectors.T.ravel()


def _composite(transforms: list[_Transform]) -> bytes:
    """Encode a chain of transforms, of which ITK applies the last first."""
    buffer = io.BytesIO()
    text = h5py.string_dtype("ascii")
    with h5py.File(buffer, "w") as file:
        file.create_dataset(
            "TransformGroup/0/TransformType", data=["CompositeTransform_float_3_3"], dtype=text
        )
        for number, (kind, fixed, parameters) in enumerate(transforms, 1):
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[kind], dtype=text)
            group.create_dataset("TransformFixedParameters", data=fixed, dtype="f8")
            _store_packed(group, "TransformParameters", parameters)
    return buffer.getvalue()


def _store_packed(group: h5py.Group, name: str, values: Array) -> None:
    """Shuffle and deflate here: HDF5's own filters are slower, and stall all other threads."""
    shape = values.shape
    dataset = group.create_dataset(name, shape, "<f4", chunks=shape, compression=1, shuffle=True)
    shuffled = values.astype("<f4").view(np.uint8).reshape(-1, 4).T.copy()
    dataset.id.write_direct_chunk((0,), isal_zlib.compress(shuffled.data, 2))


def affine_text(fixed_to_moving: Array) -> str:
    """An ITK text transform, from a matrix between RAS millimetres."""
    parameters = " ".join(f"{value:.10g}" for value in _affine(fixed_to_moving)[2])
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n"
    )
