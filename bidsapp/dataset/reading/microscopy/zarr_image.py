"""A micrograph in an OME-Zarr folder, of which only the chunks that a band needs are read.

The format is described at https://ngff.openmicroscopy.org.
"""

import json
import re
from collections.abc import Mapping
from importlib import import_module
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.checks.micrographs import READ_AS_STACK
from bidsapp.compute.arrays import Array
from bidsapp.dataset.reading.microscopy.calibration import from_axes
from bidsapp.dataset.reading.microscopy.stored_image import (
    MOST_DECODED_BYTES,
    PREVIEW_NAME,
    THUMBNAIL_SHARE,
    RefusedImageError,
    StoredImage,
    require_one_time,
)

_RGB = ["FF0000", "00FF00", "0000FF"]
# Each chunk that is being decoded takes its own memory.
_AT_ONCE = 2
_APART = "Store each in a folder of its own, as a sample or a chunk"
# Versions before 0.3 name no axes, and always have these.
_FIXED_AXES = "tczyx"
_BY_TYPE = {"time": "t", "channel": "c"}


def open_zarr(path: Path, has_plane_step: bool) -> StoredImage:
    """Open the one micrograph in a store. Thumbnails and pictures of the slide are passed over."""
    # Loading the library takes a second, which other formats need not wait for.
    zarr = import_module("zarr")
    zarr.config.set({"async.concurrency": _AT_ONCE})
    series = _series(zarr.open_group(path, mode="r", use_consolidated=False))
    named = [group for group in series if not PREVIEW_NAME.fullmatch(_name(group))] or series
    images = [_open_image(path / group.path, group, has_plane_step) for group in named]
    largest = max(images, key=_area)
    if others := sum(
        image is not largest and not _is_thumbnail(image, largest) for image in images
    ):
        raise RefusedImageError(f"holds several images ({others + 1}). {_APART}")
    return largest


def _attributes(group: Any) -> Mapping[str, Any]:
    """Give a group's attributes. From version 0.5, they lie under "ome"."""
    return dict(group.attrs.get("ome", group.attrs))


def _name(group: Any) -> str:
    return str(_attributes(group)["multiscales"][0].get("name"))


def _series(root: Any) -> list[Any]:
    """List the groups that hold an image. Converters list theirs, or number them from 0."""
    attributes, groups = _attributes(root), [root]
    if "plate" in attributes or "well" in attributes:
        raise RefusedImageError(f"holds several images. {_APART}")
    if "bioformats2raw.layout" in attributes and not attributes.get("multiscales"):
        listed = _attributes(root["OME"]).get("series") if "OME" in root else None
        groups = [root[key] for key in listed or takewhile(root.__contains__, map(str, count()))]
    if not groups or not all(_attributes(group).get("multiscales") for group in groups):
        raise RefusedImageError('has no "multiscales" in its attributes. Export it as OME-Zarr')
    return groups


def _area(image: StoredImage) -> int:
    return image.shape[1] * image.shape[2]


def _is_thumbnail(image: StoredImage, largest: StoredImage) -> bool:
    """Tell whether an image is a thumbnail of the largest.

    A small image with the largest one's pixel size is another field.
    """
    size_um, largest_um = (
        stored.calibration and stored.calibration.sizes_um.get("X") for stored in (image, largest)
    )
    return _area(image) < THUMBNAIL_SHARE * _area(largest) and not (
        size_um and size_um == largest_um
    )


def _open_image(folder: Path, group: Any, has_plane_step: bool) -> StoredImage:
    attributes = _attributes(group)
    scales = attributes["multiscales"][0]
    level = str((scales.get("datasets") or [{}])[0].get("path"))
    array = _open_array(folder, group, level)
    units = _read_axes(scales, array.ndim)
    names = list(units)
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

    steps, shifts = _read_placement(scales, len(names))
    offsets = dict(zip(names, shifts / np.where(steps > 0, steps, np.nan), strict=True))
    channels = attributes.get("omero", {}).get("channels", [])
    colours = [str(channel.get("color")).upper() for channel in channels]
    return StoredImage(
        shape=(planes, sizes["y"], sizes["x"]),
        channels=sizes.get("c", 1),
        read=read,
        is_rgb=colours == _RGB and sizes.get("c") == len(_RGB),
        is_unwritten=not _has_chunks(folder / level, array),
        calibration=from_axes({name: (steps[n], units[name]) for n, name in enumerate(names)}),
        offset_pixels=np.nan_to_num([offsets.get(axis, 0.0) for axis in "xyz"], posinf=0, neginf=0),
        findings=[READ_AS_STACK.finding(planes=planes, stored_as="frames in time")]
        if stacked == ["t"]
        else [],
    )


def _open_array(folder: Path, group: Any, level: str) -> Any:
    place = group.store_path / level
    header = folder / level / (".zarray" if group.metadata.zarr_format == 2 else "zarr.json")
    if not header.is_file():
        raise RefusedImageError(
            f'has no array at the "path" {level!r:.40} of its first entry under "datasets". Copy '
            "or export it again"
        )
    keys = json.loads(header.read_bytes())
    # The format lets single bytes have an order, and the library does not.
    if single := re.fullmatch("[<>]([bui]1)", str(keys.get("dtype"))):
        return import_module("zarr").Array.from_dict(place, keys | {"dtype": f"|{single[1]}"})
    return group[level]


def _has_chunks(folder: Path, array: Any) -> bool:
    """Tell whether any chunk was written. One without a file counts as empty, so files that are
    named otherwise than the array's header says would pass for an empty image."""
    first = array.metadata.encode_chunk_key((0,) * array.ndim)
    if any(not file.is_dir() for file in folder.glob(first.replace("0", "[0-9]*"))):
        return True
    if stray := next((file for file in folder.rglob("*[0-9]") if not file.is_dir()), None):
        key = "dimension_separator" if array.metadata.zarr_format == 2 else "chunk_key_encoding"
        raise RefusedImageError(
            f"has no chunk with a name like {first}, as its header asks for, but files like "
            f'{stray.relative_to(folder)}. Correct "{key}", or export it again'
        )
    return False


def _read_axes(scales: Mapping[str, Any], dimensions: int) -> dict[str, Any]:
    """Give each axis's unit by its role: t, c, z, y, x, or else its name. `scales` is an entry of
    "multiscales".

    Names are free, so the type decides. Axes in space are z, y and x in this order, unless two of
    them are called y and x.
    """
    # Version 0.3 lists only names, and 0.6 lists the axes by coordinate system.
    listed = (scales.get("coordinateSystems") or [scales])[0].get("axes", _FIXED_AXES)
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    names = [str(axis.get("name")) for axis in axes]
    roles = [_BY_TYPE.get(axis.get("type", ""), names[n].lower()) for n, axis in enumerate(axes)]
    in_space = [n for n, axis in enumerate(axes) if axis.get("type") == "space"]
    is_named = {"y", "x"} <= set(roles)
    for n, role in zip(reversed(in_space), "xyz", strict=False):
        if not is_named:
            roles[n] = role
        elif roles[n] not in ("y", "x"):
            roles[n] = "z"
    if len(roles) != dimensions or len(set(roles)) < len(roles) or not {"y", "x"} <= set(roles):
        raise RefusedImageError(
            f'has the "axes" {names} for {dimensions} dimensions. OME-Zarr needs one for each, '
            'and two or three of the type "space". Export it again'
        )
    return {role: axis.get("unit") for role, axis in zip(roles, axes, strict=True)}


def _read_placement(scales: Mapping[str, Any], count: int) -> tuple[Array, Array]:
    """Give the finest level's scale and translation along its `count` axes, in their units."""
    scale, translation = np.ones(count), np.zeros(count)
    for step in (*_steps(scales["datasets"][0]), *_steps(scales)):
        if step.get("type") == "scale":
            factors = _vector(step, "scale", count)
            scale, translation = scale * factors, translation * factors
        elif step.get("type") == "translation":
            translation = translation + _vector(step, "translation", count)
    return scale, translation


def _steps(holder: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """List the transformations in their order. From version 0.6 they may lie in a sequence."""
    listed = holder.get("coordinateTransformations") or holder.get("transformations") or []
    return [step for entry in listed for step in (entry, *_steps(entry))]


def _vector(step: Mapping[str, Any], key: str, count: int) -> Array:
    """Check a transformation's numbers. Those that lie in a file of their own are NaN."""
    values = step.get(key)
    if values is None and "path" in step:
        return np.full(count, np.nan)
    is_numbers = isinstance(values, list) and all(type(value) in (int, float) for value in values)
    if not is_numbers or len(step[key]) != count:
        raise RefusedImageError(
            f'has the "{key}" {values!r:.80} under "coordinateTransformations", but OME-Zarr '
            f"needs one number for each of its {count} axes. Correct it, or export it again"
        )
    return np.array(values, float)
