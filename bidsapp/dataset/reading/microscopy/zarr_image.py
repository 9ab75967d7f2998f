"""A micrograph in an OME-Zarr folder, of which only the chunks that a band needs are read."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.checks.micrographs import READ_AS_STACK
from bidsapp.dataset.reading.microscopy.calibration import from_axes
from bidsapp.dataset.reading.microscopy.stored_image import (
    MOST_DECODED_BYTES,
    RefusedImageError,
    StoredImage,
    require_one_time,
)
from bidsapp.volume.arrays import Array

_RGB = ["FF0000", "00FF00", "0000FF"]
# Versions before 0.3 name no axes, and always have these.
_FIXED_AXES = "tczyx"
_BY_TYPE = {"time": "t", "channel": "c"}
# Each chunk that is being decoded takes its own memory.
_AT_ONCE = 2


def open_zarr(path: Path, has_plane_step: bool) -> StoredImage:
    # Loading the library takes a second, which other formats need not wait for.
    zarr = import_module("zarr")
    zarr.config.set({"async.concurrency": _AT_ONCE})
    group, attributes = _image_group(zarr.open_group(path, mode="r"))
    scales = attributes["multiscales"][0]
    finest, axes = scales["datasets"][0], _axes(scales)
    array = group[finest["path"]]
    names = [_BY_TYPE.get(one.get("type", ""), str(one["name"]).lower()) for one in axes]
    if len(names) != array.ndim or len(set(names)) < len(names) or not {"y", "x"} <= set(names):
        raise RefusedImageError(
            f"has the axes {names} for {array.ndim} dimensions. Export it again"
        )
    sizes = dict(zip(names, array.shape, strict=True))
    stacked = [name for name in names if name not in ("c", "y", "x") and sizes[name] > 1]
    if stacked not in ([], ["z"], ["t"]):
        raise RefusedImageError(
            f"extends along {' and '.join(stacked)}. Store one stack, with the axes z, y and x"
        )
    if array.dtype.kind not in "buif":
        raise RefusedImageError(f"holds values of the type {array.dtype}. Store intensities")
    if np.prod(array.chunks, dtype=float) * array.dtype.itemsize > MOST_DECODED_BYTES:
        raise RefusedImageError(
            f"has chunks of {array.chunks}, too large to read. Use smaller ones"
        )
    planes = sizes[stacked[0]] if stacked else 1
    if stacked == ["t"]:
        require_one_time(planes, has_plane_step)
    kept = [name for name in names if name in (*stacked, "y", "x")]
    order = [kept.index(name) for name in (*stacked, "y", "x")]

    def read(top: int, bottom: int, channel: int) -> Array:
        wanted = dict.fromkeys(kept, slice(None)) | {"y": slice(top, bottom), "c": channel}
        band = array[tuple(wanted.get(name, 0) for name in names)].transpose(order)
        return np.asarray(band if stacked else band[None], band.dtype.newbyteorder("="))

    steps = _scale(finest, len(axes)) * _scale(scales, len(axes))
    channels = attributes.get("omero", {}).get("channels", [])
    colours = [str(one.get("color")).upper() for one in channels]
    return StoredImage(
        shape=(planes, sizes["y"], sizes["x"]),
        channels=sizes.get("c", 1),
        read=read,
        is_rgb=colours == _RGB and sizes.get("c") == len(_RGB),
        calibration=from_axes(
            {name: (steps[n], axes[n].get("unit")) for n, name in enumerate(names)}
        ),
        findings=[READ_AS_STACK.found(planes=planes, stored_as="frames in time")]
        if stacked == ["t"]
        else [],
    )


def _image_group(group: Any) -> tuple[Any, Mapping[str, Any]]:
    """From version 0.5, the attributes lie under "ome". Converters put the image into "0"."""
    attributes = group.attrs.get("ome", group.attrs)
    if attributes.get("multiscales"):
        return group, attributes
    if "plate" in attributes or "well" in attributes or "1" in group:
        raise RefusedImageError(
            "holds several images. Store each in a folder of its own, as a sample or a chunk"
        )
    if "bioformats2raw.layout" in attributes and "0" in group:
        return _image_group(group["0"])
    raise RefusedImageError('has no "multiscales" in its attributes. Export it as OME-Zarr')


def _axes(scales: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Version 0.3 lists only names, and 0.6 lists the axes by coordinate system."""
    systems = scales.get("coordinateSystems") or [scales]
    axes = systems[0].get("axes", _FIXED_AXES)
    return [{"name": one} if isinstance(one, str) else one for one in axes]


def _scale(holder: Mapping[str, Any], count: int) -> Array:
    scale = np.ones(count)
    for one in holder.get("coordinateTransformations") or holder.get("transformations") or []:
        scale *= one.get("scale", 1) * _scale(one, count)
    return scale
